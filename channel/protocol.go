package channel

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// ErrProtocol is for a malformed protocol, two that do not fit, and a step that
// the protocol does not allow.
var ErrProtocol = errors.New("protocol error")

// The limits of a protocol.
const (
	MaxLabel  = 31   // bytes in a label
	maxText   = 4096 // bytes in a protocol
	maxStates = 256  // sends, receives and choices, with end
	maxDepth  = 32   // choices and recursions inside each other
)

// Protocol is a session type as an automaton. State 0 is end.
//
//	P = "end" | X | "rec" X "." P | ("!" | "?") (B | "{" B {"," B} "}")
//	B = label "." P
type Protocol struct {
	text   string
	states []state
	start  int
}

type state struct {
	sends    bool
	branches []branch // none at the end
}

type branch struct {
	label string
	next  int
}

func (s state) follow(label string) (next int, ok bool) {
	for _, b := range s.branches {
		if b.label == label {
			return b.next, true
		}
	}
	return 0, false
}

var mirror = strings.NewReplacer("!", "?", "?", "!")

// Dual returns the text of the protocol that the other end follows.
func Dual(text string) string { return mirror.Replace(text) }

// Describe names what is expected in a state, such as "send add or stop".
func (p *Protocol) Describe(at int) string {
	if at <= 0 || at >= len(p.states) {
		return "end"
	}
	var labels []string
	for _, b := range p.states[at].branches {
		labels = append(labels, b.label)
	}
	if p.states[at].sends {
		return "send " + strings.Join(labels, " or ")
	}
	return "receive " + strings.Join(labels, " or ")
}

// Parse reads a protocol. An error gives the line, the column and the cause.
func Parse(text string) (*Protocol, error) {
	p := &parser{Protocol: Protocol{text: text, states: []state{{}}}}
	if len(text) > maxText {
		return nil, fmt.Errorf("%w: it has %d bytes, and the limit is %d", ErrProtocol, len(text), maxText)
	}
	p.start = p.protocol(0)
	if p.token() != "" {
		p.failf("want nothing more, got %s", p.got())
	}
	if p.err != nil {
		return nil, p.err
	}
	return &p.Protocol, nil
}

type parser struct {
	Protocol
	at    int // the start of the next token, once token has run
	scope []binding
	err   error
}

// binding is a recursion variable, and the state that it leads back to.
type binding struct {
	name  string
	state int
}

func isName(c byte) bool {
	return c == '_' || c >= '0' && c <= '9' || c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z'
}

// token returns the next token without taking it; "" at the end or after an error.
func (p *parser) token() string {
	p.at = len(p.text) - len(strings.TrimLeft(p.text[p.at:], " \t\r\n"))
	if p.err != nil || p.at == len(p.text) {
		return ""
	}
	_, width := utf8.DecodeRuneInString(p.text[p.at:])
	end := p.at + width
	for isName(p.text[p.at]) && end < len(p.text) && isName(p.text[end]) {
		end++
	}
	return p.text[p.at:end]
}

func (p *parser) take(token string) bool {
	if p.token() != token {
		return false
	}
	p.at += len(token)
	return true
}

func (p *parser) got() string {
	if t := p.token(); t != "" {
		return fmt.Sprintf("%q", t)
	}
	return "the end of the text"
}

func (p *parser) failf(format string, args ...any) {
	if p.err == nil {
		before := p.text[:p.at]
		p.err = fmt.Errorf("%w at line %d, column %d: %s", ErrProtocol,
			strings.Count(before, "\n")+1, p.at-strings.LastIndex(before, "\n"), fmt.Sprintf(format, args...))
	}
}

func (p *parser) expect(token string) {
	if !p.take(token) {
		p.failf("want %q, got %s", token, p.got())
	}
}

// name returns the next token if it can be a label or a variable.
func (p *parser) name(what string) string {
	t := p.token()
	switch {
	case t == "" || !isName(t[0]) || t == "end" || t == "rec":
		p.failf("want %s, got %s", what, p.got())
	case len(t) > MaxLabel:
		p.failf("%q is longer than %d bytes", t, MaxLabel)
	}
	return t
}

// protocol parses P, and returns its first state.
func (p *parser) protocol(depth int) int {
	switch t := p.token(); {
	case depth > maxDepth:
		p.failf("choices and recursions are nested more than %d deep", maxDepth)
	case p.take("end"):
	case p.take("rec"):
		name := p.name("a variable")
		p.take(name)
		p.expect(".")
		p.scope = append(p.scope, binding{name, len(p.states)})
		first := p.protocol(depth + 1)
		p.scope = p.scope[:len(p.scope)-1]
		return first
	case t == "!" || t == "?":
		return p.step(t, depth)
	default:
		return p.variable()
	}
	return 0
}

func (p *parser) variable() int {
	name := p.name(`"!", "?", "rec", "end" or a variable`)
	for _, b := range slices.Backward(p.scope) {
		if b.name != name {
			continue
		}
		if b.state == len(p.states) {
			p.failf("%s repeats with no send or receive in between", name)
		}
		p.take(name)
		return b.state
	}
	p.failf(`%s is not bound: write "rec %[1]s." before it, or "!%[1]s" or "?%[1]s" for a message`, name)
	return 0
}

func (p *parser) step(direction string, depth int) int {
	at := len(p.states)
	if at == maxStates {
		p.failf("there are more than %d steps", maxStates-1)
		return 0
	}
	p.take(direction)
	p.states = append(p.states, state{sends: direction == "!"})
	choice := p.take("{")
	if choice {
		depth++
	}
	for more := true; more; more = choice && p.take(",") {
		label := p.name("a label")
		if _, twice := p.states[at].follow(label); twice {
			p.failf("%s is offered twice", label)
		}
		p.take(label)
		p.expect(".")
		next := p.protocol(depth)
		p.states[at].branches = append(p.states[at].branches, branch{label, next})
	}
	if choice {
		p.expect("}")
	}
	return at
}
