package policy

import (
	"bytes"
	"errors"
	"slices"
	"strconv"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

var kindNames = map[unstable.Kind]string{
	unstable.Table: "a table", unstable.InlineTable: "a table", unstable.ArrayTable: "a list of tables",
	unstable.Array: "a list", unstable.String: "a string", unstable.Bool: "true or false",
	unstable.Integer: "a number", unstable.Float: "a decimal number",
	unstable.LocalDate: "a date", unstable.LocalDateTime: "a date", unstable.DateTime: "a date",
	unstable.LocalTime: "a time of day",
}

// cursor is a place and what may stand there. Its shape is nil below a mistake.
type cursor struct {
	place
	*shape
}

// surveyor walks the syntax tree, which alone knows where things stand.
type surveyor struct {
	*source
	sections map[place]int // how many of each [[section]] have begun
}

// survey checks the syntax, the version, the keys and the types of the values,
// and notes where each stands.
func (s *source) survey() {
	s.offsets = map[place]int{}
	v := surveyor{s, map[place]int{}}
	top := cursor{shape: format}
	section, inTop, written := top, true, ""
	var p unstable.Parser
	for p.Reset(s.text); p.NextExpression(); {
		e := p.Expression()
		if e.Kind != unstable.KeyValue {
			section, inTop = v.header(top, e), false
			continue
		}
		if c := v.pair(section, e); inTop && c.key == "version" && c.shape != nil {
			written = string(e.Value().Data)
		}
	}
	n, _ := strconv.ParseInt(written, 0, 64)
	at := top.child("version")
	switch e, broken := errors.AsType[*unstable.ParserError](p.Error()); {
	case n > version:
		s.mistakes = nil // a newer format has keys of its own
		s.fail(at, "format %d is newer than this mailboxd, which reads format %d: upgrade mailboxd", n, version)
	case broken:
		s.failSyntax(int(p.Range(e.Highlight).Offset), e.Message)
	case written != "" && n < 1:
		s.fail(at, "there is no format %.40s: write version = %d", written, version)
	case written == "" && !s.failed():
		s.fail(at, "missing: start the file with version = %d", version)
	}
}

// header returns the table that a [header] or a [[header]] opens.
func (v surveyor) header(top cursor, e *unstable.Node) cursor {
	c, offset := v.follow(top, e)
	if c = v.expect(c, e.Kind, offset); c.shape == nil || e.Kind == unstable.Table {
		return c
	}
	item := cursor{c.item(v.sections[c.place]), c.each}
	v.sections[c.place]++
	v.offsets[item.place] = offset
	return item
}

func (v surveyor) pair(c cursor, e *unstable.Node) cursor {
	c, offset := v.follow(c, e)
	return v.value(c, e.Value(), offset)
}

// follow goes down e's dotted key, and returns where that ends.
func (v surveyor) follow(c cursor, e *unstable.Node) (_ cursor, offset int) {
	for keys := e.Key(); c.shape != nil && keys.Next(); {
		key := string(keys.Node().Data)
		offset = int(keys.Node().Raw.Offset)
		if n := v.sections[c.place]; n > 0 { // as in [mailbox.reserve]
			c = cursor{c.item(n - 1), c.each}
		}
		if c = v.expect(c, unstable.Table, offset); c.shape == nil {
			break
		}
		next := cursor{c.child(key), c.each}
		if c.keys != nil {
			next.shape = c.keys[key]
		}
		if next.shape == nil {
			v.failAt(offset, next.key, "unknown key: %s", c.remedyFor(key))
		}
		if _, seen := v.offsets[next.place]; !seen {
			v.offsets[next.place] = offset
		}
		c = next
	}
	return c, offset
}

func (v surveyor) value(c cursor, n *unstable.Node, offset int) cursor {
	if c = v.expect(c, n.Kind, offset); c.shape == nil {
		return c
	}
	for i, children := 0, n.Children(); children.Next(); i++ {
		child := children.Node()
		if n.Kind == unstable.InlineTable {
			v.pair(c, child)
			continue
		}
		if child.Raw.Length > 0 {
			offset = int(child.Raw.Offset)
		}
		v.offsets[c.item(i)] = offset
		v.value(cursor{c.item(i), c.each}, child, offset)
	}
	return c
}

func (v surveyor) expect(c cursor, kind unstable.Kind, offset int) cursor {
	if c.shape != nil && !slices.Contains(c.kinds, kind) {
		v.failAt(offset, c.key, "cannot be %s: write %s", kindNames[kind], c.want)
		c.shape = nil
	}
	return c
}

// decode reads a surveyed file. What is left to go wrong is a key that stands
// twice, or a number that is too large.
func (s *source) decode() (f file) {
	err := toml.NewDecoder(bytes.NewReader(s.text)).DisallowUnknownFields().Decode(&f)
	if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		s.failDecode(e)
	} else if err != nil {
		s.failAt(0, "", "%v", err)
	}
	return f
}
