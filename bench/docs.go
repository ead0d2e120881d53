package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"github.com/mailboxd/mailboxd/internal/bench"
)

// place is where a page holds generated text. Its name is a scenario's, or one
// of machine, targets, headline and chart.
var place = regexp.MustCompile(`(?s)<!-- bench:(\w+) -->\n.*?<!-- /bench -->`)

// rewriteDocs fills every place in the pages under root, or changes nothing.
func (r report) rewriteDocs(root string) error {
	if _, err := os.Stat(filepath.Join(root, "docs", "benchmarks.md")); err != nil {
		return fmt.Errorf("-docs works in the top folder of the module: %w", err)
	}
	for _, v := range r.Targets {
		if v.Outcome == unmeasured {
			return fmt.Errorf("the docs take a full run, and this lacks %s: %s", v.Scenario, v.Target)
		}
	}
	pages, _ := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	readme, _ := filepath.Glob(filepath.Join(root, "README.md"))
	changed := map[string]string{filepath.Join(root, "docs", "benchmarks.svg"): chart(r.Result)}
	for _, page := range append(pages, readme...) {
		old, err := os.ReadFile(page)
		text := place.ReplaceAllStringFunc(string(old), func(found string) string {
			name := place.FindStringSubmatch(found)[1]
			filling := r.fill(name)
			if filling == "" {
				err = fmt.Errorf("the docs take a full run, and this has no %q for %s", name, page)
			}
			return "<!-- bench:" + name + " -->\n" + filling + "<!-- /bench -->"
		})
		if err != nil {
			return err
		}
		if text != string(old) {
			changed[page] = text
		}
	}
	var err error
	for path, text := range changed {
		err = errors.Join(err, os.WriteFile(path, []byte(text), 0o644))
	}
	return err
}

func (r report) fill(name string) string {
	switch name {
	case "machine":
		return r.Method() + "\n"
	case "targets":
		return r.score() + ".\n\n" + markdownTable(r.targetCells(), 0)
	case "chart":
		return "![Latency and throughput of mailboxd beside its peers](benchmarks.svg)\n"
	case "headline":
		return markdownTable(headline(r.Result), 3)
	}
	if t := r.Table(name); t.Rows != nil {
		return markdownTable(t.Cells(), len(t.Columns)+1)
	}
	return ""
}

func headline(r *bench.Result) [][]string {
	cells := [][]string{{"64 B, median", "mailboxd", "iceoryx", "bare C"}}
	for _, p := range panels {
		table, line := r.Table(p.scenario), []string{p.title + ", " + p.unit}
		for _, name := range []string{p.ours, p.iceoryx, p.floor} {
			text := "-"
			if v, ok := table.Row(name).Median[p.key]; ok {
				text = bench.Number(v)
			}
			line = append(line, text)
		}
		cells = append(cells, line)
	}
	return cells
}
