package policy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2"
)

// maxMistakes is how many one error lists.
const maxMistakes = 10

// place names something in the file.
type place struct {
	key   string // as in messages: "allow.users"
	items string // which item of each list on the way: "[2][0]"
}

var bareKey = regexp.MustCompile(`^[\w-]+$`)

func (p place) child(key string) place {
	if !bareKey.MatchString(key) {
		key = strconv.Quote(key)
	}
	if p.key != "" {
		key = p.key + "." + key
	}
	return place{key, p.items}
}

func (p place) item(i int) place { return place{p.key, fmt.Sprintf("%s[%d]", p.items, i)} }

// source is a policy's text, and the mistakes found in it so far.
type source struct {
	path     string
	text     []byte
	offsets  map[place]int
	mistakes []mistake
}

type mistake struct {
	offset    int
	key, text string
}

func (s *source) failed() bool { return len(s.mistakes) > 0 }

func (s *source) fail(at place, format string, args ...any) {
	s.failAt(s.offsets[at], at.key, format, args...)
}

func (s *source) failAt(offset int, key, format string, args ...any) {
	s.mistakes = append(s.mistakes, mistake{offset, key, fmt.Sprintf(format, args...)})
}

func (s *source) line(offset int) int { return 1 + bytes.Count(s.text[:offset], []byte("\n")) }

// err lists the mistakes in the file's order.
func (s *source) err() error {
	slices.SortStableFunc(s.mistakes, func(a, b mistake) int { return cmp.Compare(a.offset, b.offset) })
	var lines []string
	for i, m := range s.mistakes {
		if i == maxMistakes {
			lines = append(lines, fmt.Sprintf("%s:%d: and %d more from here on", s.path, s.line(m.offset), len(s.mistakes)-i))
			break
		}
		if m.key != "" {
			m.text = fmt.Sprintf("%.200s: %s", m.key, m.text)
		}
		lines = append(lines, fmt.Sprintf("%s:%d: %s", s.path, s.line(m.offset), printable(m.text)))
	}
	return errors.New(strings.Join(lines, "\n"))
}

// printable keeps the file's bytes, which the parser quotes, from steering a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}

var leadingKey = regexp.MustCompile(`^\s*([\w.-]+)\s*[=:]`)

// failSyntax reports what the parser stopped at, with the likely reason.
func (s *source) failSyntax(offset int, cause string) {
	start := bytes.LastIndexByte(s.text[:offset], '\n') + 1
	rest, _, _ := strings.Cut(string(s.text[offset:]), "\n")
	line := string(s.text[start:offset]) + rest
	code, _, _ := strings.Cut(line, "#")
	key := ""
	if m := leadingKey.FindStringSubmatch(code); m != nil {
		key = m[1]
	}
	odd := strings.IndexFunc(code, func(r rune) bool { return r > unicode.MaxASCII && !unicode.IsPrint(r) })
	switch {
	case strings.ContainsRune(line, 0):
		cause = "not text: save the policy as UTF-8"
	case strings.ContainsAny(code, "“”„‟‘’‚‛«»"):
		cause = `smart quotes: write straight ones (")`
	case strings.Contains(code, "\uFFFD"):
		cause = `a character that is not UTF-8: save the file as UTF-8, with straight quotes (")`
	case strings.HasPrefix(line, "```"):
		cause = "a Markdown fence: delete this line"
	case odd >= 0:
		cause = fmt.Sprintf("invisible character %U: delete it, or type a plain space", []rune(code[odd:])[0])
	case strings.Contains(strings.TrimSuffix(line, "\r"), "\r"):
		cause = "a carriage return without a line feed: save the file with LF or CRLF line ends"
	case strings.HasPrefix(cause, "expected ','") && strings.TrimSpace(line) == strings.TrimSpace(rest):
		key, cause = "", cause+": add it at the end of the value above this line"
	default:
		cause += `: write key = value, with text and sizes in "quotes", commas between a list's items and every bracket closed`
	}
	s.failAt(offset, key, "%s", cause)
}

func (s *source) failDecode(e *toml.DecodeError) {
	row, _ := e.Position()
	offset := 0
	for range row - 1 {
		offset += bytes.IndexByte(s.text[offset:], '\n') + 1
	}
	cause, remedy := strings.TrimPrefix(e.Error(), "toml: "), "write each key and each [section] once"
	if strings.Contains(cause, "number") {
		remedy = "write a smaller one"
	}
	s.failAt(offset, strings.Join(e.Key(), "."), "%.200s: %s", cause, remedy)
}

// choose is the remedy for a word that is not among the known ones.
func choose(word string, known []string) string {
	if near, ok := nearest(word, known); ok {
		return fmt.Sprintf("did you mean %q?", near)
	}
	return "use one of " + strings.Join(known, ", ")
}

// nearest returns the known word that word is a likely slip for.
func nearest(word string, known []string) (near string, ok bool) {
	least := min(2, len(word)/2) + 1
	for _, k := range known {
		if d := distance(strings.ToLower(word), k); d < least {
			near, least = k, d
		}
	}
	return near, near != ""
}

// distance counts the bytes to add, drop or change to make b of a.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
