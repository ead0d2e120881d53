package channel_test

import "fmt"

const (
	// summing is the protocol of the service in section 2.1. Its last number, which
	// is not positive, goes as stop.
	summing = adding
	// sorting is that of section 2.3, and popping that of 2.4, where each none
	// gets only the least element.
	sorting = "rec X. !{some. X, none. rec Y. ?{some. Y, none. end}}"
	popping = "rec X. !{some. X, none. ?{some. X, none. end}}"
)

var programs = map[string]func(p *process, input []int64) string{
	"prog1": func(p *process, _ []int64) string {
		c := p.start("successor", "!int. ?int. end")
		d := p.start("sendTwoAndLink", "!chan. ?int. end")
		d.give(c)
		return fmt.Sprint(d.recv())
	},
	"prog2": func(p *process, _ []int64) string {
		c := p.start("service", summing)
		c.send("add", 20)
		c.send("add", 22)
		c.send("stop", 0)
		return fmt.Sprint(c.recv())
	},
	"prog3": func(p *process, _ []int64) string {
		c := p.start("service", summing)
		d := p.start("sendTwentyAndLink", "!chan. "+summing)
		d.give(c)
		d.send("add", 22)
		d.send("stop", 0)
		return fmt.Sprint(d.recv())
	},
	"sort": func(p *process, input []int64) string {
		c := sorter{"", sorting}.empty(p)
		for _, n := range input {
			c.send("some", n)
		}
		c.send("none", 0)
		var sorted []int64
		for c.next() == "some" {
			sorted = append(sorted, c.recv())
		}
		c.recv()
		return fmt.Sprint(sorted)
	},
	"sortAhead": func(p *process, _ []int64) string {
		c := sorter{"Popping", popping}.empty(p)
		c.send("some", 5)
		c.send("some", 2)
		c.send("some", 3)
		c.send("none", 0)
		c.send("none", 0) // ahead of the answer to the first
		sorted := []int64{c.recv(), c.recv()}
		c.send("none", 0)
		sorted = append(sorted, c.recv())
		if c.send("none", 0); c.next() != "none" {
			return "too many elements"
		}
		c.recv()
		return fmt.Sprint(sorted)
	},
	// Section 7: c gets a value and a channel, sends the one over the other, and
	// from then on is that channel.
	"higherOrder": func(p *process, _ []int64) string {
		c := p.start("sendOnAndLink", "!add. !chan. "+summing)
		c.send("add", 20)
		c.give(p.start("service", summing))
		c.send("add", 22)
		c.send("stop", 0)
		return fmt.Sprint(c.recv())
	},
}

var threads = map[string]func(p *process, c end){
	"successor": func(_ *process, c end) { c.send("int", c.recv()+1) },
	"service": func(_ *process, c end) {
		var sum int64
		for n := c.recv(); n > 0; n = c.recv() {
			sum += n
		}
		c.send("sum", sum)
	},
	"sendTwoAndLink": func(_ *process, d end) {
		c := d.take()
		c.send("int", 2)
		d.link(c)
	},
	"sendTwentyAndLink": func(_ *process, d end) {
		c := d.take()
		c.send("add", 20)
		d.link(c)
	},
	"sendOnAndLink": func(_ *process, c end) {
		x := c.recv()
		d := c.take()
		d.send("add", x)
		c.link(d)
	},
	"empty":        sorter{"", sorting}.runEmpty,
	"elem":         sorter{"", sorting}.runElem,
	"emptyPopping": sorter{"Popping", popping}.runEmpty,
	"elemPopping":  sorter{"Popping", popping}.runElem,
}

// sorter is one of the two insertion sorts. Each process takes one message, and
// recurses by linking its caller to new processes.
type sorter struct{ suffix, protocol string }

func (s sorter) empty(p *process) end { return p.start("empty"+s.suffix, s.protocol) }

func (s sorter) elem(p *process, x int64, tail end) end {
	c := p.start("elem"+s.suffix, "!int. !chan. "+s.protocol)
	c.send("int", x)
	c.give(tail)
	return c
}

func (s sorter) runEmpty(p *process, c end) {
	if label, x := c.next(), c.recv(); label == "some" {
		c.link(s.elem(p, x, s.empty(p)))
	} else {
		c.send("none", 0)
	}
}

func (s sorter) runElem(p *process, c end) {
	x, tail := c.recv(), c.take()
	switch label, y := c.next(), c.recv(); {
	case label == "none":
		if s.protocol == sorting {
			tail.send("none", 0)
		}
		c.send("some", x)
		c.link(tail)
	case y <= x:
		c.link(s.elem(p, y, s.elem(p, x, tail)))
	default:
		tail.send("some", y)
		c.link(s.elem(p, x, tail))
	}
}
