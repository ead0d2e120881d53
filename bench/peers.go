package main

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/bench"
)

// The folder has no Go file, so the Go tool does not take these for cgo.
//
//go:embed harness
var harnesses embed.FS

const module = "github.com/mailboxd/mailboxd"

var peerNames = []string{bench.Ours, bench.Bare, bench.Futex, bench.Iceoryx, bench.Socket, bench.Lock}

// site is the temporary folder that holds the compiled programs.
type site string

func (s site) path(name ...string) string { return filepath.Join(string(s), filepath.Join(name...)) }

// source is a peer that has yet to be compiled.
type source struct {
	bench.Peer
	compile []string
	version string
	lacks   string // the Debian packages to install, if it is missing
}

func (s site) find(name string) source {
	switch name {
	case bench.Ours:
		return source{
			Peer:    bench.Peer{Command: []string{"/proc/self/exe", "worker"}, Prepare: s.startMailboxd},
			compile: []string{"go", "build", "-buildvcs=false", "-o", s.path("mailboxd"), module + "/cmd/mailboxd"},
		}
	case bench.Iceoryx:
		return s.findIceoryx()
	}
	c := source{
		Peer:    bench.Peer{Command: []string{s.path(name)}},
		compile: []string{"cc", "-O2", "-Wall", "-D_GNU_SOURCE", "-pthread", "-o", s.path(name), s.path("harness", name+".c")},
	}
	if name == bench.Socket {
		c.Prepare = shareSocket
	}
	if !onPath("cc") {
		c.lacks = "gcc libc6-dev"
	}
	return c
}

// buildPeers compiles the peers that are wanted and that the scenarios have a case for.
func (s site) buildPeers(ctx context.Context, scenarios []bench.Scenario, wanted []string, needAll bool) (map[string]bench.Peer, error) {
	for _, name := range wanted {
		if !slices.Contains(peerNames, name) {
			return nil, fmt.Errorf("there is no peer %q; choose from %s", name, strings.Join(peerNames, ", "))
		}
	}
	peers := map[string]bench.Peer{}
	var commands [][]string
	for _, name := range peerNames {
		if len(wanted) > 0 && !slices.Contains(wanted, name) || !hasCase(scenarios, name) {
			continue
		}
		switch c := s.find(name); {
		case c.lacks == "":
			fmt.Println(strings.TrimSpace("found " + name + " " + c.version))
			peers[name], commands = c.Peer, append(commands, c.compile)
		case needAll:
			return nil, fmt.Errorf("%s is missing: sudo apt install %s", name, c.lacks)
		default:
			fmt.Printf("missing %s: sudo apt install %s\n", name, c.lacks)
		}
	}
	if len(peers) == 0 {
		return nil, errors.New("none of these peers can run these scenarios; widen -peers or -only")
	}
	if _, ok := peers[bench.Iceoryx]; ok {
		if err := checkNoRoudi(); err != nil {
			return nil, err
		}
	}
	return peers, s.compile(ctx, commands)
}

func hasCase(scenarios []bench.Scenario, peer string) bool {
	return slices.ContainsFunc(scenarios, func(s bench.Scenario) bool {
		return slices.ContainsFunc(s.Cases, func(c bench.Case) bool { return c.Peer == peer })
	})
}

func (s site) compile(ctx context.Context, commands [][]string) error {
	if err := os.CopyFS(string(s), harnesses); err != nil {
		return err
	}
	errs := make([]error, len(commands))
	var all sync.WaitGroup
	for i, args := range commands {
		all.Go(func() {
			// An interrupted compiler leaves children and files. Both are ours to end.
			cmd := exec.CommandContext(ctx, args[0], args[1:]...)
			cmd.Env = append(os.Environ(), "TMPDIR="+string(s))
			cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
			if out, err := cmd.CombinedOutput(); err != nil {
				errs[i] = fmt.Errorf("%s: %w\n%s", strings.Join(args, " "), err, out)
			}
		})
	}
	all.Wait()
	return errors.Join(errs...)
}

func onPath(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}

var saysReady = regexp.MustCompile(`\bready\b`)

// startDaemon returns once the daemon has said that it is ready.
func startDaemon(t *bench.Trial, program string, args ...string) {
	t.Daemon = t.Spawn(exec.Command(program, args...))
	t.Daemon.Expect(saysReady.MatchString)
}

func (s site) startMailboxd(t *bench.Trial) {
	startDaemon(t, s.path("mailboxd"), "--socket", t.Socket, "--metrics", "127.0.0.1:0")
}

func shareSocket(t *bench.Trial) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if t.OK(err); err == nil {
		t.Share(ends[0])
		t.Share(ends[1])
	}
}
