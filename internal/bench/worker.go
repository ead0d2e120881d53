package bench

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"runtime"
	"runtime/pprof"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/shm"
)

// Args is what a worker is told. Trial.Start fills in Index, CPU and Duration.
type Args struct {
	Index, CPU int
	Size       int // of a message
	Count      int // of readers, links or whatever the role has many of
	Batch      int // calls between two reads of the clock
	Sleep      int // 1 to wait in the kernel, 0 to spin
	Duration   time.Duration
}

const (
	argsFormat = "%d %d %d %d %d %d %d"
	profileEnv = "MAILBOXD_BENCH_PROFILE"
	boardFD    = 3
)

// Role is the main function of a worker. It sets up, calls Ready, works, and may
// Report. The process then waits to be killed, with all its handles open.
type Role func(w *Worker)

// Worker is a child process of a trial.
type Worker struct {
	Args
	*Board
	Context context.Context // can be cancelled, as a user's can

	orders *bufio.Reader
}

// Work plays the role that args name. It is the main function of a worker.
func Work(roles map[string]Role, args []string) error {
	if len(args) != 2 || roles[args[0]] == nil {
		return fmt.Errorf("%q is no worker's job; only the benchmark starts workers", args)
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	w := &Worker{Context: ctx, orders: bufio.NewReader(os.Stdin)}
	_, err := fmt.Sscanf(args[1], argsFormat, &w.Index, &w.CPU, &w.Size, &w.Count, &w.Batch, &w.Sleep, &w.Duration)
	if err != nil {
		return fmt.Errorf("a worker's arguments: %w", err)
	}
	if w.Board, _, err = mapBoard(os.NewFile(boardFD, "board")); err != nil {
		return err
	}
	roles[args[0]](w)
	for {
		w.Await()
	}
}

// Check ends a worker on an error, which its trial then reports.
func Check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// Must is Check for a call with a result.
func Must[T any](v T, err error) T {
	Check(err)
	return v
}

// Connect reaches the trial's registrar. The client lasts as long as the process.
func (w *Worker) Connect() *client.Client {
	c := Must(client.Connect(w.Context))
	context.AfterFunc(w.Context, func() { _ = c.Close() })
	return c
}

// Ready pins the calling thread, tells the trial, and waits for its word. The
// other threads stay free, so GOMAXPROCS is what it is for any user.
func (w *Worker) Ready() {
	runtime.LockOSThread()
	var set unix.CPUSet
	set.Set(w.CPU)
	Check(unix.SchedSetaffinity(0, &set))
	w.Report(Figures{"thread": float64(unix.Gettid())})
	w.Await()
	if path := os.Getenv(profileEnv); path != "" {
		Check(pprof.StartCPUProfile(Must(os.Create(path))))
	}
}

// Await waits for the trial's next word.
func (w *Worker) Await() {
	if _, err := w.orders.ReadString('\n'); err != nil {
		os.Exit(0)
	}
}

// Report sends figures to the trial.
func (w *Worker) Report(f Figures) {
	pprof.StopCPUProfile()
	fmt.Printf("%s\n", Must(json.Marshal(f)))
}

// Window returns when warming up ends, and when measuring does.
func (w *Worker) Window() (warm, end int64) {
	warm = shm.Now() + int64(w.Duration)/10
	return warm, warm + int64(w.Duration)
}

// Time records how long each call of batch takes, and reports.
func (w *Worker) Time(batch func()) {
	warm, end := w.Window()
	for before := shm.Now(); before < end; {
		batch()
		after := shm.Now()
		if after >= warm {
			w.Histogram.Record(after - before)
		}
		before = after
	}
	w.Report(nil)
}

// Touched is how many bytes of a message every peer writes and reads.
const Touched = 64

// Put writes v at both ends of those bytes.
func Put(buf []byte, v uint64) {
	binary.NativeEndian.PutUint64(buf[Touched-8:], v)
	binary.NativeEndian.PutUint64(buf, v)
}

// Get reads what Put wrote.
func Get(buf []byte) uint64 {
	v := binary.NativeEndian.Uint64(buf)
	if v != binary.NativeEndian.Uint64(buf[Touched-8:]) {
		panic("a torn message")
	}
	return v
}

// ThreadUsage returns the kernel's counts for the calling thread.
func ThreadUsage() (u unix.Rusage) {
	Check(unix.Getrusage(unix.RUSAGE_THREAD, &u))
	return u
}
