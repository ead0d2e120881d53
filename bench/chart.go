package main

import (
	"fmt"
	"html"
	"slices"
	"strings"

	"github.com/mailboxd/mailboxd/internal/bench"
)

// panel is one headline figure, and the rows that hold it.
type panel struct {
	title, unit, scenario, key   string
	ours, floor, iceoryx, socket string
}

var panels = []panel{
	{"One way, reader spinning", "ns", "spin", "p50", "mailboxd 64 B", "bare C", "iceoryx 64 B", ""},
	{"One way, reader asleep", "ns", "sleep", "p50", "mailboxd", "bare futex", "iceoryx WaitSet", "Unix socket"},
	{"Publishing to 8 readers", "ns", "publish", "p50", "mailboxd to 8", "bare C to 8", "iceoryx to 8", ""},
	{"A read with nothing new", "ns", "poll", "p50", "mailboxd", "bare C", "iceoryx", ""},
	{"A message through a queue", "ns", "queue", "a message", "mailboxd 1 to 1", "", "iceoryx 1 to 1", "Unix socket 1 to 1"},
	{"A channel's round trip", "ns", "channel", "p50", "mailboxd direct", "bare C", "iceoryx", ""},
}

// The chart's measures, in pixels.
const (
	panelWidth, panelHeight = 440, 140
	labelWidth, barsWidth   = 96, 250
	barPitch, margin, top   = 24, 20, 64
)

// chart draws the panels in two columns, each on a linear scale of its own.
func chart(r *bench.Result) string {
	shown := slices.DeleteFunc(slices.Clone(panels), func(p panel) bool { return r.Table(p.scenario).Rows == nil })
	var svg strings.Builder
	width, height := 2*panelWidth+margin, top+(len(shown)+1)/2*panelHeight+margin
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%d" y="28" font-size="16" font-weight="bold">64 B between two processes: shorter is better</text>
<text x="%[3]d" y="%d" font-size="11" fill="#59636e">%s Lines span the rounds.</text>
`, width, height, margin, height-12, html.EscapeString(r.Method()))
	for i, p := range shown {
		fmt.Fprintf(&svg, "<g transform=\"translate(%d %d)\">\n", margin+i%2*panelWidth, top+i/2*panelHeight)
		p.draw(&svg, r.Table(p.scenario))
		svg.WriteString("</g>\n")
	}
	return svg.String() + "</svg>\n"
}

func (p panel) draw(svg *strings.Builder, table bench.Table) {
	var rows []bench.Row
	var most float64
	for _, name := range []string{p.ours, p.floor, p.iceoryx, p.socket} {
		if row := table.Row(name); row.Sorted(p.key) != nil {
			rows, most = append(rows, row), max(most, slices.Max(row.Sorted(p.key)))
		}
	}
	fmt.Fprintf(svg, "<text font-weight=\"bold\">%s</text>\n", html.EscapeString(p.title))
	x := func(v float64) float64 { return labelWidth + v/most*barsWidth }
	for i, row := range rows {
		y, v, all, colour := 12+i*barPitch, row.Median[p.key], row.Sorted(p.key), "#afb8c1"
		if row.Peer == bench.Ours {
			colour = "#2f81f7"
		}
		fmt.Fprintf(svg, `<text y="%d">%s</text><rect x="%d" y="%d" width="%.1f" height="17" fill="%s"/>`,
			y+13, labels[row.Peer], labelWidth, y, max(x(v)-labelWidth, 1), colour)
		fmt.Fprintf(svg, `<path d="M%.1f %d.5H%.1f" stroke="#1f2328"/><text x="%.1[3]f" dx="6" y="%d">%s %s</text>`+"\n",
			x(all[0]), y+8, x(slices.Max(all)), y+13, bench.Number(v), p.unit)
	}
}

var labels = map[string]string{
	bench.Ours: "mailboxd", bench.Bare: "bare C", bench.Futex: "bare futex", bench.Iceoryx: "iceoryx", bench.Socket: "Unix socket",
}
