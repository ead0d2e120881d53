package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

// Figures are what one trial measured, by key.
type Figures map[string]float64

// Result is a whole run.
type Result struct {
	Machine  Machine       `json:"machine"`
	Rounds   int           `json:"rounds"`
	Duration time.Duration `json:"duration_ns"`
	Tables   []Table       `json:"scenarios"`
}

// Table is a scenario's result.
type Table struct {
	Name    string   `json:"name"`
	Title   string   `json:"title"`
	Columns []Column `json:"columns"`
	Rows    []Row    `json:"cases"`
}

// Column is one figure of a table.
type Column struct {
	Key  string `json:"key"`
	Unit string `json:"unit,omitempty"`
}

// Row is a case's result.
type Row struct {
	Name    string    `json:"name"`
	Peer    string    `json:"peer"`
	Against string    `json:"against,omitempty"`
	Skipped string    `json:"skipped,omitempty"`
	Median  Figures   `json:"median,omitempty"`
	Rounds  []Figures `json:"rounds,omitempty"`
}

func (r *Row) add(f Figures) {
	r.Rounds = append(r.Rounds, f)
	if r.Median == nil {
		r.Median = Figures{}
	}
	for key := range f {
		v := r.Sorted(key)
		r.Median[key] = (v[(len(v)-1)/2] + v[len(v)/2]) / 2
	}
}

// Sorted returns a figure of every round, least first.
func (r Row) Sorted(key string) (values []float64) {
	for _, f := range r.Rounds {
		if v, ok := f[key]; ok {
			values = append(values, v)
		}
	}
	slices.Sort(values)
	return values
}

// Table returns a scenario's table, or an empty one.
func (r *Result) Table(name string) Table {
	if i := slices.IndexFunc(r.Tables, func(t Table) bool { return t.Name == name }); i >= 0 {
		return r.Tables[i]
	}
	return Table{}
}

// Row returns a case's row, or an empty one.
func (t Table) Row(name string) Row {
	if i := slices.IndexFunc(t.Rows, func(r Row) bool { return r.Name == name }); i >= 0 {
		return t.Rows[i]
	}
	return Row{}
}

// Cells returns the table as text, headings first. The range and the ratio are
// of the first column.
func (t Table) Cells() [][]string {
	lead, head := t.Columns[0].Key, []string{""}
	for _, c := range t.Columns {
		head = append(head, strings.TrimSuffix(c.Key+", "+c.Unit, ", "))
	}
	cells := [][]string{append(head, "range of "+lead, "ratio")}
	for _, r := range t.Rows {
		line := []string{r.Name}
		for _, c := range t.Columns {
			text := "-"
			if v, ok := r.Median[c.Key]; ok {
				text = Number(v)
			}
			line = append(line, text)
		}
		spread, ratio := "-", r.Skipped
		if v := r.Sorted(lead); v != nil {
			spread = Number(v[0]) + " to " + Number(v[len(v)-1])
			if base := t.Row(r.Against).Median[lead]; base != 0 {
				ratio = Number(r.Median[lead]/base) + " × " + r.Against
			}
		}
		cells = append(cells, append(line, spread, ratio))
	}
	if !slices.ContainsFunc(cells[1:], func(line []string) bool { return line[len(line)-1] != "" }) {
		for i, line := range cells {
			cells[i] = line[:len(line)-1]
		}
	}
	return cells
}

// Method says in one line how the figures were taken.
func (r *Result) Method() string {
	return fmt.Sprintf("%v. Medians of %d shuffled rounds of %v.", r.Machine, r.Rounds, r.Duration)
}

// Print writes all tables for a terminal.
func (r *Result) Print(w io.Writer) {
	fmt.Fprintln(w, r.Method())
	if len(r.Machine.CPUs) < 2 {
		fmt.Fprintln(w, "With one CPU, spinning processes take turns: those figures show the scheduler.")
	}
	for _, t := range r.Tables {
		fmt.Fprintf(w, "\n%s: %s\n", t.Name, t.Title)
		PrintCells(w, t.Cells())
	}
}

// PrintCells writes text in columns.
func PrintCells(w io.Writer, cells [][]string) {
	columns := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	for _, line := range cells {
		fmt.Fprintln(columns, "  "+strings.Join(line, "\t"))
	}
	_ = columns.Flush()
}

// Number writes v with three digits or more, and with commas.
func Number(v float64) string {
	if math.Abs(v) < 999.5 {
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
		return strconv.FormatFloat(rounded, 'f', -1, 64)
	}
	text := strconv.FormatFloat(math.Round(v), 'f', 0, 64)
	for i := len(text) - 3; i > 0 && text[i-1] != '-'; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
