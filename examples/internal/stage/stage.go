// Package stage lets an example run with no set-up. It starts a private
// registrar, runs copies of the program as further processes, and cleans up. A
// real system has mailboxd and a service manager instead.
package stage

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/registrar"
)

// roleEnv has the role of a copy, and is empty in the program that the user ran.
const roleEnv = "MAILBOXD_EXAMPLE_ROLE"

// Role is the main function of a process.
type Role func(ctx context.Context, c *client.Client, args []string) error

// Stage is the registrar and the processes of one run.
type Stage struct {
	ctx     context.Context
	fail    context.CancelCauseFunc
	socket  string
	running sync.WaitGroup
}

// Main runs lead, or one of the roles in a process that Start has started. It
// exits with 1 if any process fails, or on a signal.
func Main(lead func(ctx context.Context, c *client.Client, s *Stage) error, roles map[string]Role) {
	var err error
	if role := roles[os.Getenv(roleEnv)]; role != nil {
		err = play(context.Background(), "", role)
	} else {
		err = direct(lead)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func play(ctx context.Context, socket string, role Role) error {
	c, err := client.Connect(ctx, client.WithSocket(socket))
	if err != nil {
		return err
	}
	defer c.Close()
	return role(ctx, c, os.Args[1:])
}

func direct(lead func(context.Context, *client.Client, *Stage) error) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	// A closed pipe must not end the program before it has cleaned up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	dir, err := os.MkdirTemp("", "mailboxd-example")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	r, err := registrar.Start(registrar.Config{Socket: filepath.Join(dir, "socket")})
	if err != nil {
		return err
	}
	defer r.Close()

	s := &Stage{socket: r.Socket()}
	s.ctx, s.fail = context.WithCancelCause(ctx)
	defer s.fail(nil)
	if err := play(s.ctx, s.socket, func(ctx context.Context, c *client.Client, _ []string) error {
		return lead(ctx, c, s)
	}); err != nil {
		s.fail(err)
	}
	s.running.Wait()
	return context.Cause(s.ctx)
}

// Start runs a role in a new process, and returns a function that waits for it to
// exit. The first process to fail ends the lead's context, and all the others.
func (s *Stage) Start(role string, args ...string) (wait func() error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(s.ctx, "/proc/self/exe", args...)
	cmd.Args[0] = role // for ps and mbctl
	cmd.Env = append(os.Environ(), roleEnv+"="+role, "MAILBOX_SOCKET="+s.socket)
	cmd.Stdout, cmd.Stderr = os.Stdout, &stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	started := cmd.Start()
	wait = sync.OnceValue(func() error {
		err := started
		if err == nil {
			err = cmd.Wait()
		}
		if err != nil {
			s.fail(fmt.Errorf("%s: %w %s", role, err, bytes.TrimSpace(stderr.Bytes())))
		}
		return context.Cause(s.ctx)
	})
	s.running.Go(func() { _ = wait() }) // direct reports the cause
	return wait
}
