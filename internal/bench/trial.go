package bench

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/shm"
)

// Peer is one thing to measure, mailboxd among them.
type Peer struct {
	// Command starts a worker, given a role and its Args.
	Command []string
	// Prepare, if set, starts what the workers need, such as a daemon.
	Prepare func(t *Trial)
}

// ErrSkipped marks a trial that this machine or user cannot run.
var ErrSkipped = errors.New("skipped")

// patience is how much longer than its Duration a trial may take.
const patience = 2 * time.Minute

// Trial is one run of one case, with processes and a daemon of its own. After
// its first error all its calls return at once, and its figures are dropped.
type Trial struct {
	*Board
	Duration time.Duration
	CPUs     []int      // workers take them in turn
	Dir      string     // private, and removed afterwards
	Socket   string     // where workers look for a registrar
	Env      []string   // more for the workers
	Files    []*os.File // a worker's descriptors from 3 on
	Daemon   *Process   // if Prepare started one

	ctx      context.Context
	fail     context.CancelCauseFunc
	peer     Peer
	profile  string // for the first worker
	workers  []*Process
	kills    []func()
	cleanups []func()
}

func (t *Trial) run(ctx context.Context, c Case) (Figures, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, t.Duration+patience, errors.New("the trial hung"))
	defer cancel()
	t.ctx, t.fail = context.WithCancelCause(ctx)
	defer t.close()
	if err := t.open(); err != nil {
		return nil, err
	}
	if t.peer.Prepare != nil && !c.Unprepared {
		t.peer.Prepare(t)
	}
	f := c.Run(t)
	return f, context.Cause(t.ctx)
}

func (t *Trial) open() (err error) {
	if t.Dir, err = os.MkdirTemp("", "mbbench"); err != nil {
		return err
	}
	t.Cleanup(func() { _ = os.RemoveAll(t.Dir) })
	t.Socket = filepath.Join(t.Dir, "s")
	fd, err := unix.MemfdCreate("board", unix.MFD_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("memfd_create", err)
	}
	file := t.Share(fd)
	if err := file.Truncate(int64(boardSize)); err != nil {
		return err
	}
	var mem []byte
	t.Board, mem, err = mapBoard(file)
	t.Cleanup(func() { _ = unix.Munmap(mem) })
	return err
}

func (t *Trial) close() {
	t.fail(nil)
	for _, kill := range slices.Backward(t.kills) {
		kill()
	}
	for _, cleanup := range slices.Backward(t.cleanups) {
		cleanup()
	}
}

// Share takes a descriptor over, and gives it to every worker.
func (t *Trial) Share(fd int) *os.File {
	file := os.NewFile(uintptr(fd), "shared")
	t.Files = append(t.Files, file)
	t.Cleanup(func() { _ = file.Close() })
	return file
}

// Cleanup calls f at the end, after the processes started since are gone.
func (t *Trial) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }

// OK fails the trial on an error, and reports whether it is still going.
func (t *Trial) OK(err error) bool {
	if err != nil {
		t.fail(err)
	}
	return t.ctx.Err() == nil
}

// Done is closed when the trial has failed, been interrupted or ended.
func (t *Trial) Done() <-chan struct{} { return t.ctx.Done() }

// Sleep lets time pass.
func (t *Trial) Sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-t.Done():
	}
}

// Start starts a worker, and waits until it is ready.
func (t *Trial) Start(role string, a Args) *Process {
	a.Index, a.Duration = len(t.workers), t.Duration
	a.CPU = t.CPUs[a.Index%len(t.CPUs)]
	args := fmt.Sprintf(argsFormat, a.Index, a.CPU, max(a.Size, Touched), a.Count, max(a.Batch, 1), a.Sleep, a.Duration)
	cmd := exec.Command(t.peer.Command[0], slices.Concat(t.peer.Command[1:], []string{role, args})...)
	cmd.Env = slices.Concat(os.Environ(), t.Env, []string{"MAILBOX_SOCKET=" + t.Socket})
	if a.Index == 0 && t.profile != "" {
		cmd.Env = append(cmd.Env, profileEnv+"="+t.profile)
	}
	cmd.ExtraFiles = t.Files
	p := t.Spawn(cmd)
	t.workers = append(t.workers, p)
	ready := p.Report()
	p.Thread = int(ready["thread"])
	return p
}

// Go lets all workers begin.
func (t *Trial) Go() {
	for _, p := range t.workers {
		p.Go()
	}
}

// Times waits for a worker's report, and adds the recorded times divided by per.
func (t *Trial) Times(p *Process, per int) Figures {
	report := p.Report()
	f := t.Histogram.Figures(per)
	maps.Copy(f, report)
	return f
}

// Progress is what the tallies gained in some time.
type Progress struct {
	Elapsed time.Duration
	Count   float64 // of all workers
	Value   float64 // of worker 0
}

// Watch lets the workers warm up, and then watches their tallies for Duration,
// or on a starved machine until they have moved.
func (t *Trial) Watch() Progress {
	look := func() (p Progress) {
		p.Elapsed, p.Value = time.Duration(shm.Now()), float64(t.Tallies[0].Value.Get())
		for i := range t.Tallies {
			p.Count += float64(t.Tallies[i].Count.Get())
		}
		return p
	}
	t.Sleep(t.Duration / 10)
	before := look()
	for {
		t.Sleep(t.Duration)
		if after := look(); after.Count > before.Count || !t.OK(nil) {
			return Progress{after.Elapsed - before.Elapsed, after.Count - before.Count, after.Value - before.Value}
		}
	}
}

// fileName makes a name fit for a file.
func fileName(name string) string {
	return strings.NewReplacer(",", "", " ", "-").Replace(name)
}
