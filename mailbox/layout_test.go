package mailbox

import (
	"reflect"
	"testing"
	"unsafe"

	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/shm"
)

// Other processes depend on these numbers. A change needs a new Format version.
func TestLayout(t *testing.T) {
	var h header
	got := []int{
		int(Format().Version), int(unsafe.Offsetof(h.latest)), int(unsafe.Offsetof(h.counts)),
		int(unsafe.Sizeof(label{})), int(unsafe.Offsetof(location{}.evicted)), Geometry{Size: 65, Readers: 2}.Bytes(),
	}
	if want := []int{1, 128, 192, 24, 4, 1024 + 4*192}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if unsafe.Offsetof(h.counts)+stats.Size > headerSize {
		t.Error("the counters reach into the buffers")
	}
}

func TestBuffersAreAligned(t *testing.T) {
	for _, size := range []int{1, 63, 64, 65, 1000} {
		g := newGeneration(Geometry{Size: size, Readers: 3})
		if err := Format().Check(g.data.Bytes()); err != nil {
			t.Error(err)
		}
		for range 3 {
			if b := g.w.Buffer(); len(b) != size || cap(b) != size || uintptr(unsafe.Pointer(&b[0]))%shm.Line != 0 {
				t.Errorf("size %d: %d of %d bytes at %p", size, len(b), cap(b), b)
			}
			g.publish("x")
		}
	}
}

func TestWordsSpreadAndMissTheCounters(t *testing.T) {
	page := shm.Aligned(PageSize)
	offset := func(p unsafe.Pointer) uintptr { return uintptr(p) - uintptr(unsafe.Pointer(&page[0])) }
	words := map[uintptr]bool{}
	for line := range uint(200) {
		at, counts := locate(page, line)
		word, block := offset(unsafe.Pointer(at)), offset(unsafe.Pointer(counts))
		if words[word] = true; word+shm.Line > block && block+stats.Size > word || block+stats.Size > PageSize {
			t.Errorf("line %d: word at %d, counters at %d", line, word, block)
		}
	}
	if len(words) != PageSize/shm.Line {
		t.Errorf("words are on %d lines", len(words))
	}
}

func TestInspect(t *testing.T) {
	g, r := newGeneration(small), new(Reader)
	s, mem := g.join(r, 0), g.data.Bytes()
	if _, _, ok := Peek(mem, small, 4); ok {
		t.Error("peeked at nothing")
	}
	for _, text := range []string{"a", "bc", "defgh"} {
		if g.publish(text); text != "bc" {
			r.Take()
		}
	}
	if v, length, ok := Peek(mem, small, 4); !ok || string(v.Data) != "defg" || v.Seq != 3 || length != 5 {
		t.Errorf("peeked %+v of %d, %v", v, length, ok)
	}
	seq, id := Latest(mem)
	wrote, read := WriterCounts(mem), ReaderCounts(s.page.Bytes(), g.pages)
	got := []uint64{
		seq, wrote.Position.Get(), wrote.Messages.Get(), wrote.Bytes.Get(),
		read.Position.Get(), read.Messages.Get(), read.Bytes.Get(), read.Skipped.Get(), read.Holding.Get(),
	}
	if want := []uint64{3, 3, 3, 8, 3, 2, 6, 1, uint64(id + 1)}; !reflect.DeepEqual(got, want) {
		t.Errorf("counted %v, want %v", got, want)
	}
}
