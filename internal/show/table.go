package show

import (
	"cmp"
	"slices"
	"strings"
	"unicode/utf8"
)

// Column is a heading, and how the cells under it are laid out.
type Column struct {
	Title string
	Right bool
	// Spare orders the columns that a narrow table does without, highest first.
	// A column with 0 always stays.
	Spare int
}

// Table is rows of text under headings.
type Table struct {
	Columns []Column
	rows    [][]string
}

const (
	gap = "  "
	// minFirst is as far as a narrow table squeezes its first column.
	minFirst = 12
)

// Add adds a row with one cell for each column, and escapes them. An empty cell
// shows as a dash, so that scripts can count columns.
func (t *Table) Add(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = cmp.Or(Escape(cell), "-")
	}
	t.rows = append(t.rows, row)
}

// String returns the whole table.
func (t *Table) String() string { return strings.Join(t.Lines(0), "\n") + "\n" }

// Lines returns the headings and the rows, fitted to width unless that is 0.
func (t *Table) Lines(width int) []string {
	var titles []string
	for _, c := range t.Columns {
		titles = append(titles, c.Title)
	}
	rows := append([][]string{titles}, t.rows...)
	widths := make([]int, len(t.Columns))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	if width > 0 {
		t.fit(widths, width)
	}
	lines := make([]string, len(rows))
	for i, row := range rows {
		if lines[i] = t.line(row, widths); width > 0 {
			lines[i] = Clip(lines[i], width)
		}
	}
	return lines
}

// fit narrows the first column, and sets the widths of spare ones to 0.
func (t *Table) fit(widths []int, width int) {
	excess := func() int {
		total := -len(gap)
		for _, w := range widths {
			total += w + min(w, 1)*len(gap)
		}
		return total - width
	}
	whole := widths[0]
	widths[0] = min(whole, max(width/3, minFirst)) // one long name must not cost every figure
	var spare []int
	for i, c := range t.Columns {
		if c.Spare > 0 {
			spare = append(spare, i)
		}
	}
	slices.SortStableFunc(spare, func(a, b int) int { return t.Columns[b].Spare - t.Columns[a].Spare })
	for _, i := range spare {
		if excess() > 0 {
			widths[i] = 0
		}
	}
	widths[0] = min(whole, max(widths[0]-excess(), minFirst))
}

func (t *Table) line(row []string, widths []int) string {
	var cells []string
	for i, cell := range row {
		cell = Clip(cell, widths[i])
		switch pad := strings.Repeat(" ", widths[i]-utf8.RuneCountInString(cell)); {
		case widths[i] == 0:
		case t.Columns[i].Right:
			cells = append(cells, pad+cell)
		default:
			cells = append(cells, cell+pad)
		}
	}
	return strings.TrimRight(strings.Join(cells, gap), " ")
}
