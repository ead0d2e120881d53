package show

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/mailboxd/mailboxd/internal/layout"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestText(t *testing.T) {
	for _, c := range [][2]string{
		{Escape("é 火 \ufffd a\\b"), "é 火 \ufffd a\\b"},
		{Escape("\x1b[2J\r\n\x7f\u009b\x9b\u202e\u2066\u2028"), `\x1b[2J\r\n\x7f\u009b\x9b\u202e\u2066\u2028`},
		{Clip("µµµµ", 3), "µµ…"}, {Clip("abc", 3), "abc"}, {Clip("abc", 0), ""},
		{strings.Join(Wrap("one two three four", 7), "|"), "one two|  three|  four"},
		{Duration(0), "0ns"}, {Duration(999), "999ns"}, {Duration(999_600), "1ms"}, {Duration(52_640), "52.6µs"},
		{Duration(61500 * time.Millisecond), "1m1s"}, {Duration(150 * time.Minute), "2h30m"},
		{Bytes(1000), "0.977KiB"}, {Bytes(4096), "4KiB"}, {Rate(5000), "5k/s"}, {Rate(0.5), "0.5/s"}, {Rate(2e13), "20000G/s"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func FuzzTextStaysText(f *testing.F) {
	f.Add("\x1b]0;x\a\x7f\u0085\u202e\U000e0041<\"\\\n")
	f.Add("\xff\x9b")
	f.Fuzz(func(t *testing.T, text string) {
		var encoded bytes.Buffer
		testkit.OK(t, JSON(&encoded, text, false))
		for _, shown := range []string{Escape(text), strings.TrimSuffix(encoded.String(), "\n")} {
			if !utf8.ValidString(shown) || strings.ContainsFunc(shown, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Cf) }) {
				t.Errorf("%q shows as %q", text, shown)
			}
		}
		var back string
		if err := json.Unmarshal(encoded.Bytes(), &back); err != nil || utf8.ValidString(text) && back != text {
			t.Errorf("%q comes back as %q, %v", text, back, err)
		}
	})
}

func TestTypedValues(t *testing.T) {
	type point struct{ X, Y float32 }
	type all struct {
		Big  uint64
		Odd  [3]float64
		Pos  point
		C    complex64
		Tiny int8
		On   bool
		_    [2]byte
		Mid  int32
	}
	v := all{Big: math.MaxUint64, Odd: [3]float64{math.NaN(), math.Inf(-1), 1e-9}, Pos: point{0.1, 2e6}, C: 1 - 2i, Tiny: -3, On: true, Mid: -70000}
	data, err := binary.Append(nil, binary.NativeEndian, v)
	testkit.OK(t, err)
	typ, err := layout.Of(reflect.TypeOf(v))
	testkit.OK(t, err)
	if !Fits(typ, len(data)) || Fits(typ, len(data)-1) || Fits(nil, 0) {
		t.Fatal("Fits is wrong")
	}
	for _, c := range [][2]string{
		{Fields(typ, data, 0), "Big=18446744073709551615 Odd=[NaN -Inf 1e-09] Pos={X=0.1 Y=2000000} C=[1 -2] Tiny=-3 On=true Mid=-70000"},
		{Fields(typ, data[:36], 1), "Big=18446744073709551615 Odd=[NaN …] Pos={X=0.1 Y=…} C=… Tiny=… On=… Mid=…"},
		{string(Value(typ, data)), `{"Big":18446744073709551615,"Odd":["NaN","-Inf",1e-09],"Pos":{"X":0.1,"Y":2000000},"C":[1,-2],"Tiny":-3,"On":true,"Mid":-70000}`},
	} {
		if c[0] != c[1] {
			t.Errorf("got  %s\nwant %s", c[0], c[1])
		}
	}
}

func TestTableFits(t *testing.T) {
	table := Table{Columns: []Column{{Title: "NAME"}, {Title: "KIND", Spare: 2}, {Title: "N", Right: true, Spare: 1}, {Title: "IS"}}}
	table.Add("a-name-of-20-letters", "queue", "100", "ok")
	table.Add("b\a", "", "7", "no")
	for width, want := range map[int][]string{
		0:  {"NAME                  KIND     N  IS", "a-name-of-20-letters  queue  100  ok", `b\a                   -        7  no`},
		22: {"NAME             N  IS", "a-name-of-20…  100  ok", `b\a              7  no`},
		3:  {"NA…", "a-…", `b\…`},
	} {
		if got := table.Lines(width); !slices.Equal(got, want) {
			t.Errorf("width %d: got %q", width, got)
		}
	}
}
