// Package chaos kills and stops real processes at random instants, and checks
// what the others see. The long form prints a report:
//
//	go test ./tests/chaos -v -timeout 30m -scale 1
//
// -run Mailboxes, Queues or Channels picks one part. -seed fixes every choice
// but the scheduler's.
package chaos

import (
	"context"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/testkit/sample"
)

var (
	scale = flag.Float64("scale", 0.02, "the size of the run, as a share of the long form")
	seed  = flag.Uint64("seed", 1, "the seed of the run's choices")
)

func TestMain(m *testing.M) {
	testkit.Main(m, map[string]testkit.Role{
		"writer":   role(write),
		"reader":   role(read),
		"producer": role(produce),
		"consumer": role(consume),
		"talker":   role(talk),
		"broker":   role(broke),
		"linker":   role(link),
	})
}

// board is a file that all processes of a run map, so what a process has noted
// there outlives it. B is what belongs to the part.
type board[B any] struct {
	// stages has what the process in each lane is doing.
	stages [maxLanes]struct {
		atomic.Uint32
		_ [124]byte
	}
	part B
}

const maxLanes = 16

func mapBoard[B any](path string) (b *board[B], mem []byte, err error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	size := int(unsafe.Sizeof(*b))
	if err := f.Truncate(int64(size)); err != nil {
		return nil, nil, err
	}
	if mem, err = unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return nil, nil, err
	}
	return (*board[B])(unsafe.Pointer(&mem[0])), mem, nil
}

// stage is what a process is doing, as the report names it.
type stage uint32

const (
	starting stage = iota
	connecting
	opening
	running
	writing
	reading
	taking
	holding
	finishing
	delegating
	adopting
	linking
	done
	stages
)

func (s stage) String() string {
	return [stages]string{
		"starting", "connecting", "opening", "between calls", "writing", "reading", "waiting or taking",
		"with a slot in hand", "finishing", "sending an endpoint", "receiving an endpoint", "linking", "when done",
	}[s]
}

// actor is a child process's view of the run.
type actor[B any] struct {
	*client.Client
	*rand.Rand
	board  *B
	ctx    context.Context
	lane   int
	doomed bool
	args   []string

	stage *atomic.Uint32
	// The fuse of a doomed actor is lit when it enters this stage, if not before.
	fatal stage
	lit   bool
}

// role wraps a part's process. Its arguments are the socket, the board, the
// lane, the seed, "victim" or "survivor", and the part's own.
func role[B any](play func(*actor[B]) error) testkit.Role {
	return func(args []string) error {
		b, _, err := mapBoard[B](args[1])
		if err != nil {
			return err
		}
		lane, _ := strconv.Atoi(args[2])
		seed, _ := strconv.ParseUint(args[3], 10, 64)
		a := &actor[B]{
			Rand: rand.New(rand.NewPCG(seed, 0)), board: &b.part, ctx: context.Background(),
			lane: lane, doomed: args[4] == "victim", args: args[5:], stage: &b.stages[lane].Uint32,
		}
		if a.doomed {
			a.fatal = [...]stage{connecting, opening, opening, opening, done, done, done, done, done, done}[a.IntN(10)]
			ctx, cancel := context.WithTimeout(a.ctx, testkit.Patience/2)
			defer cancel()
			a.ctx = ctx
		} else {
			go reportHeap()
		}
		a.register(connecting)
		if a.Client, err = client.Connect(a.ctx, client.WithSocket(args[0]), client.WaitForRegistrar()); err != nil {
			return err
		}
		a.register(opening)
		return play(a)
	}
}

func (a *actor[B]) enter(s stage) { a.stage.Store(uint32(s)) }

func (a *actor[B]) register(s stage) {
	if a.enter(s); s == a.fatal {
		a.dieWithin(20*time.Microsecond, 4*time.Millisecond)
	}
}

// dieWithin has the kernel kill a doomed actor after a random time, unless that
// is arranged already. A kernel timer lands on any instruction, and can be aimed
// at a call that takes microseconds.
func (a *actor[B]) dieWithin(least, most time.Duration) {
	if !a.doomed || a.lit {
		return
	}
	a.lit = true
	event := struct {
		value          uintptr
		signal, notify int32
		_              [48]byte
	}{signal: int32(unix.SIGKILL)}
	var timer int32
	when := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(between(a.Rand, least, most)))}
	_, _, errno := unix.Syscall(unix.SYS_TIMER_CREATE, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&timer)))
	if errno == 0 {
		_, _, errno = unix.Syscall6(unix.SYS_TIMER_SETTIME, uintptr(timer), 0, uintptr(unsafe.Pointer(&when)), 0, 0, 0)
	}
	if errno != 0 {
		panic(errno)
	}
}

// between draws a number so that each order of magnitude is as likely.
func between[N ~int | ~int64](r *rand.Rand, least, most N) N {
	return least + N(float64(least)*(math.Pow(float64(most)/float64(least), r.Float64())-1))
}

// length draws a payload's length. Most are short, which keeps the rate up.
func length(r *rand.Rand, size int) int {
	if r.Uint32()%256 != 0 {
		size = min(size, 64)
	}
	return sample.Min + r.IntN(size-sample.Min+1)
}

// reportHeap answers each line with a survivor's live heap and goroutines.
func reportHeap() {
	for testkit.Hear() != "" {
		runtime.GC()
		debug.FreeOSMemory() // a second cycle, which empties the pools
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		fmt.Println(stats.HeapAlloc>>10, runtime.NumGoroutine())
	}
	os.Exit(0)
}
