// Package show turns figures, payloads and tables into text that is safe to
// print. Whatever a client chose stays text: it cannot steer a terminal.
package show

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Escape spells out, as Go does, invalid UTF-8 and all that is not graphic:
// control characters, C1 too, and marks that reorder or hide text.
func Escape(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, n := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || n > 1) {
			b.WriteString(text[:n])
		} else {
			quoted := strconv.QuoteToASCII(text[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[n:]
	}
	return b.String()
}

// Clip shortens text to at most width characters, and marks the cut.
func Clip(text string, width int) string {
	switch {
	case utf8.RuneCountInString(text) <= width:
		return text
	case width < 1:
		return ""
	}
	return string([]rune(text)[:width-1]) + "…"
}

// Wrap breaks text at spaces into lines of at most width characters, where its
// words allow. Lines after the first are indented.
func Wrap(text string, width int) (lines []string) {
	for _, word := range strings.Fields(text) {
		switch last := len(lines) - 1; {
		case last < 0:
			lines = append(lines, word)
		case utf8.RuneCountInString(lines[last]+word) < width:
			lines[last] += " " + word
		default:
			lines = append(lines, "  "+word)
		}
	}
	return lines
}

// JSON writes v and a newline in one call: on one line, or indented. It also
// escapes the characters that JSON allows and a terminal obeys.
func JSON[T any](w io.Writer, v T, indent bool) error {
	var plain bytes.Buffer
	enc := json.NewEncoder(&plain)
	if enc.SetEscapeHTML(false); indent {
		enc.SetIndent("", "  ")
	}
	if err := enc.Encode(v); err != nil {
		return err
	}
	safe := make([]byte, 0, plain.Len())
	for _, r := range plain.String() {
		if r == '\n' || unicode.IsGraphic(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) { // only a string can hold it
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	_, err := w.Write(safe)
	return err
}

// scaled shows n to three figures, in the first unit that keeps it below 1000.
func scaled(n, step float64, units ...string) string {
	for n >= 999.5 && len(units) > 1 {
		n, units = n/step, units[1:]
	}
	if n >= 999.5 {
		return strconv.FormatFloat(n, 'f', 0, 64) + units[0]
	}
	return strconv.FormatFloat(n, 'g', 3, 64) + units[0]
}

// Duration shows a time to three figures, or in whole units from a minute on.
func Duration(d time.Duration) string {
	switch {
	case d >= time.Hour:
		return strings.TrimSuffix(d.Truncate(time.Minute).String(), "0s")
	case d >= time.Minute:
		return d.Truncate(time.Second).String()
	}
	return scaled(float64(d), 1000, "ns", "µs", "ms", "s")
}

// Bytes shows a size to three figures.
func Bytes(n int64) string { return scaled(float64(n), 1024, "B", "KiB", "MiB", "GiB", "TiB") }

// Rate shows a number a second to three figures.
func Rate(perSecond float64) string { return scaled(perSecond, 1000, "/s", "k/s", "M/s", "G/s") }

// Count shows a number with its noun, whose plural ends in s.
func Count[N int | int64 | uint64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
