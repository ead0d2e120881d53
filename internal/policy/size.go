package policy

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// units has no bare K, M or G: tools disagree on whether those count in 1000s or 1024s.
var units = map[string]float64{
	"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

var sizeWithUnit = regexp.MustCompile(`^(\d+(?:\.\d+)?)\pZ*([a-z]+)$`)

// parseSize returns a whole number of bytes. A float64 is exact up to
// maxMemory, and does not wrap round beyond it.
func parseSize(text string) (bytes float64, ok bool) {
	text = strings.TrimSpace(text)
	if n, ok := parseInteger(text); ok {
		return float64(n), true
	}
	m := sizeWithUnit.FindStringSubmatch(strings.ToLower(text))
	if m == nil || units[m[2]] == 0 || m[2] == "b" && strings.Contains(m[1], ".") {
		return 0, false
	}
	n, err := strconv.ParseFloat(m[1], 64)
	return math.Round(n * units[m[2]]), err == nil
}

// parseInteger reads TOML's spellings. A leading zero does not mean octal.
func parseInteger(text string) (n int64, ok bool) {
	base := 10
	if len(text) > 2 && text[0] == '0' && strings.ContainsAny(text[1:2], "xob") {
		base = 0
	}
	n, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), base, 64)
	return n, err == nil
}

func formatSize(bytes int64) string {
	if bytes >= 1<<40 {
		return fmt.Sprintf("%dTiB", bytes>>40)
	}
	return fmt.Sprintf("%dGiB", bytes>>30)
}
