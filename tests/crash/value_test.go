package crash

import (
	"flag"
	"fmt"
	"testing"
)

var huge = flag.Bool("huge", false, "also try the largest mailbox, which takes 4 GiB of memory")

func TestValuesAreWholeAtFullSpeed(t *testing.T) {
	r := newRig(t)
	writer, holder, followers := r.puppet(), r.puppet(), []*party{r.puppet(), r.puppet()}
	for _, size := range []int{8, 61, 4096, 64<<10 + 1, 1 << 20, 8 << 20} {
		name := fmt.Sprint("size", size)
		writer.do("open writer %s %d 3", name, size) // no buffer to spare
		holder.do("open reader %s", name)
		for _, f := range followers {
			f.do("open reader %s", name)
			f.do("follow")
		}
		writer.do("flood")
		held := holder.number("hold")
		for _, f := range followers {
			f.advances(min(2000, 128<<20/size))
		}
		holder.says("held", held)
		last := writer.number("halt")
		for _, f := range followers {
			f.do("halt")
			f.says("latest", last)
			f.says("length", size)
			f.do("close")
		}
		holder.do("release")
		holder.says("get", last)
		holder.do("close")
		writer.do("close")
	}
}

func TestLateReaderGetsTheLastValue(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		name  string
		fate  func(*party)
		alive bool
	}{
		{"idle", func(*party) {}, true},
		{"stopped", func(p *party) { p.Stop() }, true},
		{"killed", func(p *party) { p.Kill() }, false},
		{"closed", func(p *party) { p.do("close") }, false},
	} {
		writer := r.puppet("open writer "+c.name+" 100000", "put 1", "put 2", "put 3", "begin")
		c.fate(writer)
		reader := r.local("open reader " + c.name)
		reader.says("latest", 3)
		reader.says("alive", c.alive)
		if c.alive {
			writer.Continue()
			writer.do("finish 4")
			reader.says("get", 4)
		}
	}
}

func TestLargestMailbox(t *testing.T) {
	if !*huge {
		t.Skip("needs -huge")
	}
	r := newRig(t)
	writer := r.puppet(fmt.Sprint("open writer huge ", 1<<30, " 1"), "put 1")
	reader := r.puppet("open reader huge")
	reader.says("get", 1)
	writer.do("put 2")
	reader.says("hold", 2)
	writer.after([]string{"put 3", "put 4", "put 5"})
	reader.says("held", 2)
	reader.do("release")
	writer.Kill()
	reader.says("get", 5)
	reader.says("length", 1<<30)
}
