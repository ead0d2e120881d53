package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/mailboxd/mailboxd/internal/bench"
)

// report is a result with its verdicts.
type report struct {
	*bench.Result
	Targets []verdict `json:"targets"`
}

func load(o options) (*bench.Result, error) {
	text, err := os.ReadFile(o.from)
	if err != nil {
		return nil, err
	}
	result := new(bench.Result)
	err = json.Unmarshal(text, result)
	if err == nil && (result.Tables == nil || slices.ContainsFunc(result.Tables, func(t bench.Table) bool { return len(t.Columns) == 0 })) {
		err = errors.New("it lacks tables or their columns")
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not what -json writes: %w", o.from, err)
	}
	return result, nil
}

func (r report) print(w io.Writer) {
	r.Print(w)
	if len(r.Targets) > 0 {
		fmt.Fprintf(w, "\ntargets: %s\n", r.score())
		bench.PrintCells(w, r.targetCells())
	}
}

func (r report) score() string {
	n := map[string]int{}
	for _, v := range r.Targets {
		n[v.Outcome]++
	}
	return fmt.Sprintf("%d met, %d missed, %d not measured", n[met], n[missed], n[unmeasured])
}

func (r report) targetCells() [][]string {
	cells := [][]string{{"scenario", "figure", "target", "measured", "outcome"}}
	for _, v := range r.Targets {
		measured := "-"
		if v.Measured != nil {
			measured = bench.Number(*v.Measured)
		}
		cells = append(cells, []string{v.Scenario, v.Target, v.Bound, measured, v.Outcome})
	}
	return cells
}

// save writes what the flags ask for. The JSON comes first: the rest follows from it.
func (r report) save(o options) error {
	write := func(path, text string) error {
		if path == "" {
			return nil
		}
		return os.WriteFile(path, []byte(text), 0o644)
	}
	text, err := json.MarshalIndent(r, "", " ")
	if err == nil {
		err = errors.Join(write(o.json, string(text)+"\n"), write(o.markdown, r.markdown()), write(o.draw, chart(r.Result)))
	}
	if err == nil && o.docs {
		err = r.rewriteDocs(".")
	}
	return err
}

func (r report) markdown() string {
	text := r.Method() + "\n"
	for _, t := range r.Tables {
		text += fmt.Sprintf("\n## %s: %s\n\n%s", t.Name, t.Title, markdownTable(t.Cells(), len(t.Columns)+1))
	}
	return text + "\n## Targets\n\n" + markdownTable(r.targetCells(), 0)
}

// markdownTable aligns some columns after the first to the right.
func markdownTable(cells [][]string, numbers int) string {
	rule := slices.Repeat([]string{"---"}, len(cells[0]))
	for i := range numbers {
		rule[i+1] = "--:"
	}
	var text strings.Builder
	for _, line := range slices.Insert(cells, 1, rule) {
		text.WriteString("| " + strings.Join(line, " | ") + " |\n")
	}
	return text.String()
}
