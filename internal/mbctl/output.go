package mbctl

import (
	"encoding/hex"
	"encoding/json"
	"io"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/show"
	pb "github.com/mailboxd/mailboxd/proto"
)

// shownElements is how much of a typed array a person is shown.
const shownElements = 32

// content is a payload in JSON. Exactly one of Value, Text and Hex is there.
type content struct {
	Length int64           `json:"length"`
	Value  json.RawMessage `json:"value,omitempty"`
	Text   *string         `json:"text,omitempty"`
	Hex    *string         `json:"hex,omitempty"`
}

// contentOf describes data, which is a t unless t is nil.
func contentOf(data []byte, t *pb.Type, asHex bool) content {
	c := content{Length: int64(len(data))}
	switch {
	case t != nil:
		c.Value = show.Value(t, data)
	case asHex || !utf8.Valid(data):
		c.Hex = new(hex.EncodeToString(data))
	default:
		c.Text = new(string(data))
	}
	return c
}

// record is a message in JSON.
type record struct {
	Seq     uint64 `json:"seq"`
	Skipped uint64 `json:"skipped"`
	AgeNs   int64  `json:"age_ns"`
	content
}

// printer prints each message as one line, in one write and at once: nothing
// waits in a buffer, and several processes can share one output.
type printer struct {
	hex, json, raw bool
	out            io.Writer
	terminal       bool
	line           []byte
}

func (p *printer) addFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&p.hex, "hex", false, "print each payload as hex digits")
	cmd.Flags().BoolVar(&p.json, "json", false, "print one JSON object for each message")
	cmd.Flags().BoolVar(&p.raw, "raw", false, "print each payload's bytes as they are, with no newline")
	cmd.MarkFlagsMutuallyExclusive("raw", "hex")
	cmd.MarkFlagsMutuallyExclusive("raw", "json")
}

// wantsTypes reports whether a payload's type makes a difference.
func (p *printer) wantsTypes() bool { return !p.hex && !p.raw }

func (p *printer) print(m client.Message, t *pb.Type) error {
	if !p.wantsTypes() || !show.Fits(t, len(m.Data)) {
		t = nil
	}
	line := p.line[:0]
	switch {
	case p.json:
		return show.JSON(p.out, record{m.Seq, m.Skipped, int64(m.Age()), contentOf(m.Data, t, p.hex)}, false)
	case p.hex:
		line = hex.AppendEncode(line, m.Data)
	case t != nil && p.terminal:
		line = append(line, show.Fields(t, m.Data, shownElements)...)
	case t != nil:
		line = append(line, show.Fields(t, m.Data, 0)...)
	case p.terminal:
		line = append(line, show.Escape(string(m.Data))...)
	default:
		line = append(line, m.Data...)
	}
	if !p.raw || p.terminal {
		line = append(line, '\n')
	}
	p.line = line
	_, err := p.out.Write(line)
	return err
}
