package chaos

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// run is one part: a daemon, survivors that live throughout, and lanes in each
// of which one victim follows another.
type run[B any] struct {
	*testing.T
	*rand.Rand
	board     *board[B]
	path      string
	daemon    *testkit.Daemon
	rpc       pb.RegistrarClient
	lanes     []*lane
	survivors []*survivor
	goals     []goal

	// restarts is how often the long form kills the daemon.
	restarts int
	// rest runs while no victim does. It checks what the survivors have seen, and
	// brings them to the same state each time.
	rest func()

	kills            map[string]*tally
	stops            tally
	restarted, downs int
}

type lane struct {
	role    string
	args    []string
	process atomic.Pointer[os.Process]
	// buried, if set, runs after each of the lane's victims has died.
	buried func(ctx context.Context, at stage) error
}

// goal is a count that the long form must reach.
type goal struct {
	long  float64
	count func() uint64
}

// tally counts signals by the stage that they met.
type tally [stages]atomic.Uint64

func (t *tally) total() (n uint64) {
	for i := range t {
		n += t[i].Load()
	}
	return n
}

func (t *tally) String() string {
	var parts []string
	for s := range stages {
		if n := t[s].Load(); n > 0 {
			parts = append(parts, fmt.Sprint(n, " ", s))
		}
	}
	return fmt.Sprintf("%d (%s)", t.total(), strings.Join(parts, ", "))
}

func newRun[B any](t *testing.T, restarts int) (*run[B], *B) {
	r := &run[B]{
		T: t, Rand: rand.New(rand.NewPCG(*seed, 0)), path: filepath.Join(t.TempDir(), "board"),
		daemon: testkit.StartDaemon(t, ""), restarts: restarts, kills: map[string]*tally{},
	}
	b, mem, err := mapBoard[B](r.path)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = unix.Munmap(mem) })
	conn, err := wire.Dial(r.daemon.Socket)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	r.board, r.rpc = b, pb.NewRegistrarClient(conn)
	r.survivors = []*survivor{{name: "mailboxd"}}
	return r, &b.part
}

func (r *run[B]) arguments(lane int, seed uint64, fate string, own []string) []string {
	return append([]string{r.daemon.Socket, r.path, fmt.Sprint(lane), fmt.Sprint(seed), fate}, own...)
}

// survive starts a process that nobody kills, and returns its lane.
func (r *run[B]) survive(role string, args ...string) int {
	index, l := len(r.lanes), new(lane)
	child := testkit.Start(r, role, r.arguments(index, r.Uint64(), "survivor", args)...)
	l.process.Store(child.Cmd.Process)
	r.lanes = append(r.lanes, l)
	r.survivors = append(r.survivors, &survivor{name: fmt.Sprint(role, " ", index), child: child})
	r.await(role+" opens", func() bool { return r.stageOf(index) > opening })
	return index
}

// doom adds a lane of victims, and returns it.
func (r *run[B]) doom(role string, args ...string) int {
	if r.kills[role] == nil {
		r.kills[role] = new(tally)
	}
	r.lanes = append(r.lanes, &lane{role: role, args: args})
	return len(r.lanes) - 1
}

func (r *run[B]) aim(long float64, count func() uint64) { r.goals = append(r.goals, goal{long, count}) }

func (r *run[B]) stageOf(lane int) stage { return stage(r.board.stages[lane].Load()) }

// await is Eventually that does not wait for a survivor that has failed.
func (r *run[B]) await(what string, done func() bool) {
	r.Helper()
	testkit.Eventually(r, what, func() bool { r.checkSurvivors(); return done() })
}

func (r *run[B]) checkSurvivors() {
	for _, s := range r.survivors {
		if stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", r.pidOf(s))); bytes.Contains(stat, []byte(") Z ")) {
			r.Fatalf("%s has ended", s.name)
		}
	}
}

// inspect returns what the daemon knows of a name, or nil.
func (r *run[B]) inspect(name string) *pb.Info {
	info, _ := r.rpc.Inspect(r.Context(), &pb.InspectRequest{Name: name})
	return info
}

// play runs the part. The daemon lives through the first half, so that its own
// footprint can be judged, and the first fifth lets heaps reach their size.
func (r *run[B]) play() {
	began := time.Now()
	r.Logf("seed %d, scale %g", *seed, *scale)
	r.rest()
	r.measure(atStart)
	r.storm(0.2, 0)
	r.measure(whenWarm)
	r.storm(0.5, 0)
	r.measure(atHalf)
	r.storm(1, max(int(math.Ceil(float64(r.restarts)**scale)), 2))
	r.measure(atEnd)

	for _, role := range slices.Sorted(maps.Keys(r.kills)) {
		r.Logf("%s kills: %v", role, r.kills[role])
	}
	r.Logf("client stops: %v", &r.stops)
	r.Logf("registrar kills: %d; registrar stops: %d", r.restarted, r.downs)
	r.reportFootprints()
	r.Logf("took %v", time.Since(began).Round(time.Second/10))
}

// progress is the share of the run that the slowest count has covered.
func (r *run[B]) progress() float64 {
	least := math.Inf(1)
	for _, g := range r.goals {
		least = min(least, float64(g.count())/(g.long**scale))
	}
	return least
}

// storm runs all lanes until the given progress, and spreads the daemon's deaths
// evenly on the way.
func (r *run[B]) storm(until float64, restarts int) {
	ctx, cancel := context.WithCancel(r.Context())
	var calm atomic.Bool
	var lanes sync.WaitGroup
	defer lanes.Wait()
	defer cancel()
	var busy atomic.Int32
	for index, l := range r.lanes {
		if l.role == "" {
			continue
		}
		seeds := rand.New(rand.NewPCG(r.Uint64(), 0))
		busy.Add(1)
		lanes.Go(func() {
			defer busy.Add(-1)
			for !calm.Load() && ctx.Err() == nil {
				if err := r.sacrifice(ctx, index, seeds.Uint64()); err != nil && ctx.Err() == nil {
					r.Error(err)
					cancel()
				}
			}
		})
	}

	from, last, moved := min(r.progress(), until), 0.0, time.Now()
	for killed := 0; ctx.Err() == nil; time.Sleep(between(r.Rand, time.Millisecond, 20*time.Millisecond)) {
		r.checkSurvivors()
		now := r.progress()
		if now > last {
			last, moved = now, time.Now()
		} else if time.Since(moved) > testkit.Patience {
			r.Fatal("the run makes no progress")
		}
		if killed < restarts && now >= from+(until-from)*float64(killed)/float64(restarts) {
			killed += r.killDaemon()
		} else if now >= until {
			break
		}
		r.stopSomeone()
	}
	calm.Store(true)
	r.await("the last victims die", func() bool { return busy.Load() == 0 })
	if r.Failed() {
		r.FailNow()
	}
	r.rest()
}

// sacrifice runs one victim, which must die by its own timer and not by an error.
func (r *run[B]) sacrifice(ctx context.Context, index int, seed uint64) error {
	l := r.lanes[index]
	r.board.stages[index].Store(uint32(starting))
	cmd := testkit.Command(l.role, r.arguments(index, seed, "victim", l.args)...)
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	var said bytes.Buffer
	cmd.Stderr = &said
	if err := cmd.Start(); err != nil {
		return err
	}
	l.process.Store(cmd.Process)
	defer time.AfterFunc(testkit.Patience, func() { _ = cmd.Process.Signal(syscall.SIGQUIT) }).Stop()
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	err := cmd.Wait()
	at := r.stageOf(index)
	if status, _ := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGKILL || said.Len() > 0 {
		return fmt.Errorf("the %s with seed %d, %v: %w\n%s", l.role, seed, at, err, &said)
	}
	r.kills[l.role][at].Add(1)
	if l.buried == nil {
		return nil
	}
	return l.buried(ctx, at)
}

// killDaemon returns how many daemons it killed: some die while they take their
// clients back.
func (r *run[B]) killDaemon() (n int) {
	for again := true; again; n++ {
		r.daemon.Kill()
		time.Sleep(between(r.Rand, 100*time.Microsecond, 100*time.Millisecond))
		r.daemon.Restart()
		if again = r.IntN(4) == 0; again {
			time.Sleep(between(r.Rand, time.Millisecond, 60*time.Millisecond))
		}
	}
	r.restarted += n
	return n
}

// stopSomeone stops a process for a while. A few stops outlast the time for which
// an open waits for the other side.
func (r *run[B]) stopSomeone() {
	index, p := r.IntN(len(r.lanes)+1), r.daemon.Cmd.Process
	if index < len(r.lanes) {
		p = r.lanes[index].process.Load()
	}
	pause := between(r.Rand, 100*time.Microsecond, 10*time.Millisecond)
	if r.IntN(32) == 0 {
		pause = between(r.Rand, 50*time.Millisecond, 200*time.Millisecond)
	}
	if p == nil || p.Signal(syscall.SIGSTOP) != nil {
		return
	}
	time.Sleep(pause)
	if index < len(r.lanes) {
		r.stops[r.stageOf(index)].Add(1)
	} else {
		r.downs++
	}
	_ = p.Signal(syscall.SIGCONT) // it may have died meanwhile
}
