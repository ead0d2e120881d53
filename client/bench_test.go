package client_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/registrar"
	"github.com/mailboxd/mailboxd/shm"
)

const benchSize = 64

// alone is a rig that does not run in parallel, and that benchmarks can use.
func alone(tb testing.TB) (c *client.Client, socket string) {
	socket = filepath.Join(testkit.Dir(tb), "s")
	r := must(registrar.Start(registrar.Config{Socket: socket}))
	tb.Cleanup(func() { _ = r.Close() })
	c = must(client.Connect(tb.Context(), client.WithSocket(socket)))
	tb.Cleanup(func() { _ = c.Close() })
	return c, socket
}

func sure(ok bool) {
	if !ok {
		panic("a hot path failed")
	}
}

func writeValue(w *client.Writer, v uint64) {
	binary.NativeEndian.PutUint64(w.StartWrite(), v)
	sure(w.FinishWrite(benchSize) == nil)
}

func readValue(r *client.Reader) (v uint64, fresh bool) {
	if m, ok := r.StartRead(); ok {
		v, fresh = binary.NativeEndian.Uint64(m.Data), m.Fresh
	}
	r.FinishRead()
	return v, fresh
}

func openBox(ctx context.Context, c *client.Client) (*client.Writer, *client.Reader) {
	return must(c.OpenWriter(ctx, "box", client.Spec{Size: benchSize})), must(c.OpenReader(ctx, "box"))
}

type (
	startSender interface {
		StartSend(context.Context) ([]byte, error)
		FinishSend(int) error
	}
	startReceiver interface {
		StartReceive(context.Context) (client.Message, error)
		FinishReceive() error
	}
)

func sendAndReceive(ctx context.Context, out startSender, in startReceiver) func() {
	var v byte
	return func() {
		v++
		must(out.StartSend(ctx))[0] = v
		sure(out.FinishSend(benchSize) == nil)
		sure(must(in.StartReceive(ctx)).Data[0] == v)
		sure(in.FinishReceive() == nil)
	}
}

// hotPaths each open their handles, and return one turn of their calls.
var hotPaths = []struct {
	name string
	open func(ctx context.Context, c *client.Client) func()
}{
	{"Write", func(ctx context.Context, c *client.Client) func() {
		w, _ := openBox(ctx, c)
		return func() { writeValue(w, 1) }
	}},
	{"ReadNothingNew", func(ctx context.Context, c *client.Client) func() {
		w, r := openBox(ctx, c)
		writeValue(w, 1)
		readValue(r)
		return func() { v, fresh := readValue(r); sure(v == 1 && !fresh) }
	}},
	{"WriteAndRead", func(ctx context.Context, c *client.Client) func() {
		w, r := openBox(ctx, c)
		var n uint64
		return func() { n++; writeValue(w, n); v, _ := readValue(r); sure(v == n) }
	}},
	{"TypedWriteWaitAndRead", func(ctx context.Context, c *client.Client) func() {
		w := must(client.OpenTypedWriter[[8]uint64](ctx, c, "box", client.Spec{}))
		r := must(client.OpenTypedReader[[8]uint64](ctx, c, "box"))
		var n uint64
		return func() {
			n++
			w.StartWrite()[0] = n
			sure(w.FinishWrite() == nil && r.Wait(ctx) == nil)
			m, ok := r.StartRead()
			sure(ok && m.Value[0] == n)
			r.FinishRead()
		}
	}},
	{"QueueSendAndReceive", func(ctx context.Context, c *client.Client) func() {
		spec := client.QueueSpec{Size: benchSize}
		return sendAndReceive(ctx, must(c.OpenProducer(ctx, "queue", spec)), must(c.OpenConsumer(ctx, "queue", spec)))
	}},
	{"ChannelSendAndReceive", func(ctx context.Context, c *client.Client) func() {
		a, b, err := c.Pair(ctx, client.ChannelSpec{Size: benchSize})
		return sendAndReceive(ctx, must(a, err), b)
	}},
	{"ChannelWithProtocol", func(ctx context.Context, c *client.Client) func() {
		a, b, err := c.Pair(ctx, client.ChannelSpec{Size: benchSize, Protocol: "rec X. !value. X"})
		return sendAndReceive(ctx, must(a, err), b)
	}},
}

func BenchmarkHotPaths(b *testing.B) {
	for _, path := range hotPaths {
		b.Run(path.name, func(b *testing.B) {
			c, _ := alone(b)
			turn := path.open(b.Context(), c)
			b.ReportAllocs()
			for b.Loop() {
				turn()
			}
		})
	}
}

// AllocsPerRun counts the whole process, so this test is not parallel. It takes
// the least of some tries, as an open leaves work in the background, and one run
// is many turns, as an average is rounded down.
func TestHotPathsAllocateNothing(t *testing.T) {
	for _, path := range hotPaths {
		t.Run(path.name, func(t *testing.T) {
			c, _ := alone(t)
			turn := path.open(t.Context(), c)
			var counts []float64
			for len(counts) < 20 && !slices.Contains(counts, 0) {
				counts = append(counts, testing.AllocsPerRun(1, func() {
					for range 5000 { // more than a lap of any ring
						turn()
					}
				}))
			}
			if !slices.Contains(counts, 0) {
				t.Fatalf("5,000 turns made %v allocations", counts)
			}
		})
	}
}

// bareBox is the exchange protocol alone, for one reader.
type bareBox struct {
	word    shm.Word32 // 0, or a buffer's number plus 1
	_       [2*shm.Line - 4]byte
	buffers [3]struct {
		value shm.Cell
		_     [2*shm.Line - 8]byte
	}
}

// side is one process's end of two mailboxes, and of two bare ones.
type side struct {
	w             *client.Writer
	r             *client.Reader
	out, in       *bareBox
	latest, taken uint32
}

const bareBytes = 4096

func openSide(ctx context.Context, c *client.Client, mem []byte, n int) *side {
	return &side{
		w:   must(c.OpenWriter(ctx, fmt.Sprint("ping", n), client.Spec{Size: benchSize})),
		r:   must(c.OpenReader(ctx, fmt.Sprint("ping", 1-n))),
		out: shm.At[bareBox](mem, n*bareBytes/2), in: shm.At[bareBox](mem, (1-n)*bareBytes/2),
	}
}

func (s *side) send(bare bool, v uint64) {
	if !bare {
		writeValue(s.w, v)
		return
	}
	var id uint32
	for id == s.latest || id == s.taken {
		id++
	}
	s.out.buffers[id].value.Set(v)
	if s.out.word.Swap(id+1) == 0 {
		s.taken = s.latest
	}
	s.latest = id
}

func (s *side) receive(bare bool) uint64 {
	for bare {
		if s.in.word.Load() != 0 {
			return s.in.buffers[s.in.word.Swap(0)-1].value.Get()
		}
	}
	for {
		if v, fresh := readValue(s.r); fresh {
			return v
		}
	}
}

// burst is how many round trips one kind makes before the other has its turn.
const burst = 100

func pin(cpu int) (unpin func()) {
	var old, set unix.CPUSet
	set.Set(cpu)
	runtime.LockOSThread()
	sure(unix.SchedGetaffinity(0, &old) == nil && unix.SchedSetaffinity(0, &set) == nil)
	return func() { sure(unix.SchedSetaffinity(0, &old) == nil); runtime.UnlockOSThread() }
}

func mapBare(f *os.File) []byte {
	return must(unix.Mmap(int(f.Fd()), 0, bareBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
}

func init() {
	roles["pong"] = func(args []string) error {
		ctx := context.Background()
		s := openSide(ctx, must(client.Connect(ctx, client.WithSocket(args[0]))), mapBare(os.NewFile(3, "bare")), 1)
		pin(must(strconv.Atoi(args[1])))
		fmt.Println("ready")
		for bare := false; ; bare = !bare {
			for range burst {
				s.send(bare, s.receive(bare))
			}
		}
	}
}

// BenchmarkPingPong reports the median one-way latency between two pinned
// processes, beside that of the bare exchange. The two take turns in short bursts.
func BenchmarkPingPong(b *testing.B) {
	cpus := bench.DefaultCPUs()
	testkit.Need(b, len(cpus) > 1, "two CPUs")
	file := os.NewFile(uintptr(must(unix.MemfdCreate("bare", unix.MFD_CLOEXEC))), "bare")
	defer file.Close()
	testkit.OK(b, file.Truncate(bareBytes))
	mem := mapBare(file)
	defer func() { testkit.OK(b, unix.Munmap(mem)) }()
	c, socket := alone(b)
	s := openSide(b.Context(), c, mem, 0)
	cmd := testkit.Command("pong", socket, strconv.Itoa(cpus[1]))
	cmd.ExtraFiles = []*os.File{file}
	testkit.Run(b, cmd).Expect("ready")
	defer pin(cpus[0])()

	var times [2]bench.Histogram
	var v uint64
	b.ReportAllocs()
	for b.Loop() {
		for kind, bare := range [...]bool{false, true} {
			began := shm.Now()
			for range burst {
				v++
				s.send(bare, v)
				sure(s.receive(bare) == v)
			}
			times[kind].Record(shm.Now() - began)
		}
	}
	ours, bare := times[0].Figures(2 * burst)["p50"], times[1].Figures(2 * burst)["p50"]
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours, "ns/way")
	b.ReportMetric(bare, "bare-ns/way")
	b.ReportMetric(ours/bare, "times-bare")
}
