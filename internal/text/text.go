// Package text reads text as people save it.
package text

import (
	"bytes"
	"encoding/binary"
	"io"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// sample is the most bytes that the encoding is judged by.
const sample = 64

var (
	utf16LE = utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	utf16BE = utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
)

// marks are the byte-order marks. UTF-32 stands first, as its mark begins with UTF-16's.
var marks = []struct {
	bytes    string
	encoding encoding.Encoding // nil for none
}{
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", utf16LE},
	{"\xfe\xff", utf16BE},
	{"\xef\xbb\xbf", nil},
}

// NewReader returns r's text as UTF-8. It drops a byte-order mark and decodes
// the UTF-16 or UTF-32 that one announces. It also decodes UTF-16 that has no
// mark, if it starts with Latin text. Other bytes pass untouched, valid or not,
// and so do line ends.
//
// It reads nothing before the first Read, and never waits for more than the
// first line to tell the encoding.
func NewReader(r io.Reader) io.Reader { return &reader{source: r} }

type reader struct {
	source  io.Reader
	decoded io.Reader // nil until the first Read
}

func (r *reader) Read(p []byte) (int, error) {
	if r.decoded == nil {
		r.decoded = decode(r.source)
	}
	return r.decoded.Read(p)
}

func decode(source io.Reader) io.Reader {
	head := make([]byte, 0, sample)
	for undecided(head) {
		n, err := source.Read(head[len(head):sample])
		head = head[:len(head)+n]
		if err != nil {
			// Asked again, a terminal would wait for a second end of input.
			source = ended{err}
			break
		}
	}
	enc, skip := detect(head)
	whole := io.MultiReader(bytes.NewReader(head[skip:]), source)
	if enc == nil {
		return whole
	}
	return enc.NewDecoder().Reader(whole)
}

type ended struct{ err error }

func (e ended) Read([]byte) (int, error) { return 0, e.err }

// undecided reports whether to wait for more than head.
func undecided(head []byte) bool {
	for _, m := range marks {
		if len(head) < len(m.bytes) && strings.HasPrefix(m.bytes, string(head)) {
			return true
		}
	}
	if len(head) == sample || bytes.IndexByte(head, '\n') >= 0 {
		return false
	}
	return len(head) < 2 || head[0] == 0 || head[1] == 0
}

// detect returns the encoding, or nil to pass bytes on, and the length of its mark.
func detect(head []byte) (encoding.Encoding, int) {
	for _, m := range marks {
		if bytes.HasPrefix(head, []byte(m.bytes)) {
			return m.encoding, len(m.bytes)
		}
	}
	switch {
	case isLatin16(head, binary.LittleEndian):
		return utf16LE, 0
	case isLatin16(head, binary.BigEndian):
		return utf16BE, 0
	default:
		return nil, 0
	}
}

// isLatin16 reports whether head, read as UTF-16, is text without control
// characters, of which the first two and three in four are Latin-1. Each of
// those has a zero byte, which text in UTF-8 or a code page does not.
func isLatin16(head []byte, order binary.ByteOrder) bool {
	units, latin := len(head)/2, 0
	for i := range units {
		switch r := rune(order.Uint16(head[2*i:])); {
		case unicode.IsControl(r) && !unicode.IsSpace(r):
			return false
		case r <= unicode.MaxLatin1:
			latin++
		case i < 2:
			return false
		}
	}
	return units >= 2 && 4*latin >= 3*units
}
