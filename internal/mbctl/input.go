package mbctl

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"unicode"

	"github.com/mailboxd/mailboxd/internal/text"
	"github.com/mailboxd/mailboxd/internal/wire"
)

// format is how input is divided into messages.
type format struct{ hex, binary bool }

// payload is one message of the input. Its data is valid until the next.
type payload struct {
	data []byte
	line int // 0 for a whole file
}

func (p payload) String() string {
	if p.line == 0 {
		return "the input"
	}
	return fmt.Sprint("line ", p.line)
}

var errHuge = errors.New("is longer than the 1 GiB that a message can have; split it")

// scan calls each for every message in r, until either fails.
func (f format) scan(r io.Reader, each func(payload) error) error {
	if f.binary {
		data, err := io.ReadAll(io.LimitReader(r, wire.MaxSize+1))
		if err != nil {
			return err
		} else if len(data) > wire.MaxSize {
			return fmt.Errorf("the input %w", errHuge)
		}
		return each(payload{data: data})
	}
	return scanLines(text.NewReader(r), func(p payload) (err error) {
		// Joined files have a byte-order mark wherever one of them began.
		p.data = bytes.TrimPrefix(bytes.TrimRight(p.data, "\r\n"), []byte("\ufeff"))
		if len(bytes.TrimSpace(p.data)) == 0 {
			return nil
		}
		if f.hex {
			if p.data, err = decodeHex(p.data); err != nil {
				return fmt.Errorf("%v %w", p, err)
			}
		}
		return each(p)
	})
}

// scanLines passes on each line with its end. A carriage return ends a line
// only in input that has no line feed at all: elsewhere it may be data.
func scanLines(r io.Reader, each func(payload) error) error {
	buffered := bufio.NewReaderSize(r, 64<<10)
	var line []byte
	for n := 1; ; {
		part, err := buffered.ReadSlice('\n')
		switch line = append(line, part...); {
		case len(line) > wire.MaxSize+len("\r\n"):
			return fmt.Errorf("line %d %w", n, errHuge)
		case errors.Is(err, bufio.ErrBufferFull):
		case err == nil:
			if err := each(payload{line, n}); err != nil {
				return err
			}
			line, n = line[:0], n+1
		case !errors.Is(err, io.EOF):
			return err
		case n > 1:
			return each(payload{line, n})
		default:
			for line := range bytes.SplitSeq(line, []byte("\r")) {
				if err := each(payload{line, n}); err != nil {
					return err
				}
				n++
			}
			return nil
		}
	}
}

// decodeHex reads "deadbeef", "DE AD BE EF", "de:ad:be:ef" and "0xde, 0xad".
func decodeHex(line []byte) (data []byte, err error) {
	for group := range bytes.FieldsFuncSeq(line, func(r rune) bool { return unicode.IsSpace(r) || r == ':' || r == ',' || r == '-' }) {
		digits := bytes.TrimPrefix(bytes.TrimPrefix(group, []byte("0x")), []byte("0X"))
		if data, err = hex.AppendDecode(data, digits); err != nil || len(digits) == 0 {
			return nil, fmt.Errorf("has %.40q, which is not hex; write two digits for each byte, or leave out --hex", group)
		}
	}
	if len(data) == 0 {
		return nil, errors.New("has no hex digits; remove it, or leave out --hex")
	}
	return data, nil
}
