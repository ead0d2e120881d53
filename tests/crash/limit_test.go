package crash

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
)

// step is an order for a party.
type step struct {
	*party
	order string
}

// script is all that a kind's two roles do to meet and pass messages.
func (k kind) script(from, to *party, name string, size, slots int) []step {
	shape := fmt.Sprint(" ", name, " ", size, " ", slots)
	steps := []step{{to, "open " + k.to + shape}, {from, "open " + k.from + shape}, {from, "put 1"}, {to, "get"}}
	switch k {
	case mailboxes: // a late reader too
		steps = append(steps, step{to, "open reader " + name}, step{to, "get"}, step{from, "put 2"}, step{to, "get"})
	case channels:
		steps = append(steps, step{to, "put 2"}, step{from, "get"}, step{from, "delegate"}, step{from, "put 3"}, step{to, "get"})
	}
	return steps
}

// worksOrSaysWhy reports whether a script ran to its end. If it did not, the error
// must be one that a program can match, and mention one of the remedies.
func (r *rig) worksOrSaysWhy(when string, steps []step, remedies ...string) bool {
	r.Helper()
	for i, s := range steps {
		answer := s.try("%s", s.order)
		if !strings.HasPrefix(answer, failed) {
			continue
		}
		named := strings.HasPrefix(answer, failed+"ErrResources:") || strings.HasPrefix(answer, failed+"ErrQuota:")
		if !named || !slices.ContainsFunc(remedies, func(remedy string) bool { return strings.Contains(answer, remedy) }) {
			r.Errorf("%s, step %d (%s) %s", when, i, s.order, answer)
		}
		return false
	}
	return true
}

// leaveFiles lets a process open just spare more descriptors, and returns what
// lifts the limit.
func (r *rig) leaveFiles(pid, spare int) (lift func()) {
	var old unix.Rlimit
	testkit.OK(r, unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &old))
	low := unix.Rlimit{Max: old.Max}
	for ; ; low.Cur++ {
		if _, err := os.Lstat(fmt.Sprintf("/proc/%d/fd/%d", pid, low.Cur)); err != nil {
			if spare--; spare < 0 {
				break
			}
		}
	}
	testkit.OK(r, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &low, nil))
	return func() { testkit.OK(r, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &old, nil)) }
}

// awaitEmptyDaemon waits until the daemon has no socket but the two that it listens
// on. A connection that closed after leaveFiles would leave it one more to spare.
func (r *rig) awaitEmptyDaemon() {
	testkit.Eventually(r, "mailboxd has closed every connection", func() bool {
		return testkit.Held(r.daemon.PID(), "socket:") == 2
	})
}

// Each descriptor that a process needs is, in one round, the first that it cannot have.
func TestRunningOutOfDescriptors(t *testing.T) {
	t.Parallel()
	for _, k := range kinds {
		for _, starved := range []string{k.from, k.to, "mailboxd"} {
			t.Run(k.name+"/"+starved, func(t *testing.T) {
				t.Parallel()
				for spare := 0; !k.worksWithSpareFiles(t, starved, spare) && !t.Failed(); spare++ {
					if spare > 100 {
						t.Fatal("it never works")
					}
				}
			})
		}
	}
}

// worksWithSpareFiles runs one round. It has processes of its own, since those of
// an earlier round would have descriptors open above the limit, the daemon's
// reserve among them, and closing one of those makes no room.
func (k kind) worksWithSpareFiles(t *testing.T, starved string, spare int) bool {
	r := anotherRig(t)
	from, to := r.puppet("connect", "close"), r.puppet("connect", "close")
	r.awaitEmptyDaemon()
	lift := r.leaveFiles(map[string]int{k.from: from.PID(), k.to: to.PID(), "mailboxd": r.daemon.PID()}[starved], spare)
	worked := r.worksOrSaysWhy(fmt.Sprintf("with %d to spare", spare), k.script(from, to, "starved", 64, 2), "ulimit -n")
	if worked && spare == 0 {
		t.Fatal("the limit has no effect")
	}
	lift()
	from.do("close")
	to.do("close")
	if !r.worksOrSaysWhy("with the limit lifted", k.script(from, to, "fed", 64, 2)) {
		return false
	}
	for _, p := range []*party{from, to} {
		p.do("close")
		testkit.Eventually(t, "the failures have left nothing open", func() bool {
			return testkit.Segments(p.PID()) == 0 && !slices.ContainsFunc(testkit.Descriptors(p.PID()), func(d string) bool {
				return strings.HasPrefix(d, "/memfd:") || strings.HasPrefix(d, "socket:")
			})
		})
	}
	return worked
}

// Every caller must be refused, at both sockets at once. One who was let in would
// keep a descriptor of the reserve, and with all gone the rest would wait in silence.
func TestDaemonAtItsLimitKeepsItsReserve(t *testing.T) {
	r := newRig(t)
	p := r.local("connect", "close") // so the daemon has accepted all who came before
	r.awaitEmptyDaemon()
	lift := r.leaveFiles(r.daemon.PID(), 0)
	const callers = 100
	var atDesk sync.WaitGroup
	defer atDesk.Wait()
	atDesk.Go(func() {
		for i := range callers {
			if answer, err := firstPacket(wire.DeskPath(r.socket)); !strings.Contains(answer, "ulimit -n") {
				t.Errorf("caller %d at the desk got %q, %v", i, answer, err)
				return
			}
		}
	})
	for range callers {
		p.fails("connect", "ErrResources", "ulimit -n")
	}
	atDesk.Wait()
	lift()
	p.do("open writer m")
}

func firstPacket(socket string) (string, error) {
	conn, err := new(net.Dialer).Dial("unixpacket", socket)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(testkit.Patience))
	packet := make([]byte, 256)
	n, err := conn.Read(packet)
	return string(packet[:n]), err
}

func TestReaderGoesOnOnceItHasDescriptorsAgain(t *testing.T) {
	r := newRig(t)
	old, reader := r.puppet("open writer m"), r.puppet("open reader m")
	old.passes(reader, 1)
	lift := r.leaveFiles(reader.PID(), 0)
	old.Kill()
	r.local("open writer m", "put 2")
	reader.fails("get", "ErrResources", "ulimit -n")
	reader.says("latest", 1)
	lift()
	testkit.Eventually(t, "the reader follows", func() bool { return reader.try("latest") == "2" })
}

func TestChannelLosesNothingAtTheLimit(t *testing.T) {
	r := newRig(t)
	listener := r.puppet("open listener c")
	dialer := r.puppet("open dialer c", "put 1")
	lift := r.leaveFiles(dialer.PID(), 0)
	listener.says("get", 1)
	listener.do("put 2") // in a ring whose descriptor the dialer has yet to take
	dialer.fails("get", "ErrResources", "ulimit -n")
	lift()
	dialer.says("get", 2)
	dialer.passes(listener, 3)
}

// The default quotas follow from the limit that mailboxd starts with.
func TestDaemonStartedWithFewDescriptors(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{10, 32, 127, 128, 256} {
		r := rigAt(t, filepath.Join(testkit.Dir(t), "s"))
		limited := fmt.Sprintf(`ulimit -n %d && exec "$0" --socket "$1"`, limit)
		daemon := testkit.Run(t, exec.Command("sh", "-c", limited, testkit.Build(t, "cmd/mailboxd"), r.socket))
		testkit.Eventually(t, "mailboxd says something", func() bool { return strings.Contains(daemon.Stderr(), "\n") })
		if said := daemon.Stderr(); !strings.Contains(said, "ready") {
			if daemon.Wait() == 0 || !strings.Contains(said, "ulimit -n") || limit == 256 {
				t.Errorf("with %d, mailboxd says: %s", limit, said)
			}
			continue
		}
		for _, k := range kinds {
			from, to := r.local(), r.local()
			if !r.worksOrSaysWhy(fmt.Sprint("with ", limit), k.script(from, to, k.name, 64, 2), "ulimit -n") && limit == 256 {
				t.Errorf("%d are not enough for one %s", limit, k.name)
			}
			from.do("close")
			to.do("close")
		}
		if daemon.Kill(); t.Failed() {
			return
		}
	}
}

// lockMemory is the order "lock BYTES": lock all future mappings, under that limit.
func lockMemory(_ context.Context, _ *hand, order words) (any, error) {
	// The Go runtime dies where it cannot map memory, so it gets its heap first.
	runtime.KeepAlive(make([]byte, 64<<20))
	runtime.GC()
	limit := uint64(order.number(1))
	if err := unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: limit, Max: limit}); err != nil || limit == 0 {
		return "ok", err
	}
	return "ok", unix.Mlockall(unix.MCL_FUTURE)
}

// shrinkStacks turns into a puppet whose threads fit under a limit on locked memory.
// The C library gives each a stack as large as the limit that it started with.
func shrinkStacks(args []string) error {
	if err := unix.Setrlimit(unix.RLIMIT_STACK, &unix.Rlimit{Cur: 128 << 10, Max: 128 << 10}); err != nil {
		return err
	}
	cmd := testkit.Command("puppet", args...)
	return unix.Exec(cmd.Path, cmd.Args, cmd.Env)
}

const lockLimit = 8 << 20

// locked starts a puppet that the limit on locked memory binds, as it does not bind root.
func (r *rig) locked(limit int) *party {
	var have unix.Rlimit
	testkit.OK(r, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &have))
	testkit.Need(r, have.Max >= lockLimit, "a limit on locked memory of 8 MiB or more")
	cmd := testkit.Command("small puppet", r.socket)
	if os.Geteuid() == 0 {
		cmd = testkit.As(65534, cmd)
	}
	p := &party{Child: testkit.Run(r, cmd), t: r.T}
	p.do("lock %d", limit)
	return p
}

func TestLimitOnLockedMemory(t *testing.T) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			r := newRig(t)
			for i, c := range []struct {
				limit, size int
				works       bool
			}{
				{0, 1 << 20, true}, // it locks nothing, and nor do we
				{lockLimit, 4096, true},
				{lockLimit, 4 << 20, false},
			} {
				for j, pair := range [][2]*party{{r.locked(c.limit), r.local()}, {r.local(), r.locked(c.limit)}} {
					when := fmt.Sprintf("with size %d under a limit of %d for the %s", c.size, c.limit, []string{k.from, k.to}[j])
					if works := r.worksOrSaysWhy(when, k.script(pair[0], pair[1], fmt.Sprintf("n%d-%d", i, j), c.size, 2), "ulimit -l"); works != c.works {
						t.Errorf("%s: works is %v", when, works)
					}
				}
			}
		})
	}
}

// A dialer's own ring can fit where its peer's does not.
func TestPeersRingPastTheLimitOnLockedMemory(t *testing.T) {
	r := newRig(t)
	listener, dialer := r.local(fmt.Sprint("open listener c ", 4<<20, " 2")), r.locked(lockLimit)
	if r.worksOrSaysWhy("with a large peer", []step{{dialer, "open dialer c"}, {listener, "put 1"}, {dialer, "get"}}, "ulimit -l") {
		t.Error("the limit has no effect")
	}
}

// What a reader has let go of must not count against its limit.
func TestLockedReaderFollowsManyWriters(t *testing.T) {
	r := newRig(t)
	reader := r.locked(lockLimit)
	reader.do("open reader m")
	for serial := 1; serial <= 12; serial++ {
		writer := r.local(fmt.Sprint("open writer m ", 600<<10, " 1"))
		writer.passes(reader, serial)
		testkit.Eventually(t, "the reader lets go of the last writer's memory", func() bool { return testkit.Segments(reader.PID()) == 2 })
		writer.do("close")
	}
}
