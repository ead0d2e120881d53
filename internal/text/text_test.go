package text

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
)

func in16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func le(text string) string { return in16(binary.LittleEndian, text) }
func be(text string) string { return in16(binary.BigEndian, text) }

const bom = "\uFEFF"

// read returns what comes of saved, which must not depend on how it is cut up.
func read(t *testing.T, saved string) string {
	t.Helper()
	var first []byte
	for i, cut := range []func(io.Reader) io.Reader{iotest.DataErrReader, iotest.HalfReader, iotest.OneByteReader} {
		got, err := io.ReadAll(NewReader(cut(strings.NewReader(saved))))
		if err != nil {
			t.Fatal(err)
		}
		if i == 0 {
			first = got
		} else if !bytes.Equal(got, first) {
			t.Fatalf("%.80q reads as %.80q at once, but as %.80q in pieces", saved, first, got)
		}
	}
	return string(first)
}

func TestDecodes(t *testing.T) {
	long := "t,°C – 温度 🚗\r\n" + strings.Repeat("1,2,🚗\r\n", 2000)
	latin := "time,temperature – °C\r\n" + long
	for name, c := range map[string]struct{ saved, want string }{
		"UTF-8 with a mark":    {bom + long, long},
		"a mark alone":         {bom, ""},
		"a later mark":         {bom + "a" + bom, "a" + bom},
		"a mark and bad UTF-8": {bom + "a\xff", "a\xff"},
		"LE with a mark":       {le(bom + long), long},
		"BE with a mark":       {be(bom + long), long},
		"LE mark alone":        {le(bom), ""},
		"LE":                   {le(latin), latin},
		"BE":                   {be(latin), latin},
		"short LE":             {le("42\n"), "42\n"},
		"short BE":             {be("4\n"), "4\n"},
		"LE cut short":         {le(bom+"ab") + "c", "ab\uFFFD"},
		"UTF-32 LE":            {"\xff\xfe\x00\x00a\x00\x00\x00", "a"},
		"UTF-32 BE":            {"\x00\x00\xfe\xff\x00\x00\x00a", "a"},
	} {
		if got := read(t, c.saved); got != c.want {
			t.Errorf("%s: got %.80q, want %.80q", name, got, c.want)
		}
	}
}

func TestPassesOtherBytes(t *testing.T) {
	for _, saved := range []string{
		"", "a", "\n", "a\r\nb", "M\xfcller\n", "温度\n", "\xef", "\xef\xbb", "\xef\xbbx", "\xff", "\xfe\n",
		"\x00", "a\x00", "a\x00\n", "a\x00b\x00some words\x00", "\x01\x00\x02\x00\x03\x00", "a\x00\x00\x00b\x00\x00\x00",
		strings.Repeat("\x00", 200), strings.Repeat("a", 200),
	} {
		if got := read(t, saved); got != saved {
			t.Errorf("%q became %q", saved, got)
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestDoesNotWaitForASecondLine(t *testing.T) {
	for saved, want := range map[string]string{
		"\n": "\n", "1\n": "1\n", "\x00\n": "\x00\n", "a\x00\n": "a\x00\n", "\xef\n": "\xef\n", "ok": "ok", bom + "\n": "\n",
		le(bom + "\n"): "\n", be(bom + "\n"): "\n", le("1\n"): "1\n", be("1\n"): "1\n",
	} {
		pipe := io.MultiReader(strings.NewReader(saved), readerFunc(func([]byte) (int, error) {
			t.Errorf("%q is held back", saved)
			return 0, io.EOF
		}))
		got := make([]byte, len(want))
		if _, err := io.ReadFull(NewReader(pipe), got); err != nil || string(got) != want {
			t.Errorf("%q: got %q, %v", saved, got, err)
		}
	}
}

// A terminal reports the end of input once, and then waits for more.
func TestKeepsAnEarlyError(t *testing.T) {
	for _, want := range []error{io.EOF, io.ErrClosedPipe} {
		calls := 0
		r := NewReader(readerFunc(func(p []byte) (int, error) {
			calls++
			return copy(p, "a"), want
		}))
		got := make([]byte, 2)
		n, _ := r.Read(got)
		if _, err := r.Read(got[n:]); string(got[:n]) != "a" || !errors.Is(err, want) || calls != 1 {
			t.Errorf("got %q and %v after %d reads, want \"a\" and %v after one", got[:n], err, calls, want)
		}
	}
}
