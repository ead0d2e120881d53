package demo

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
)

// patience is how long the demo waits for an answer, on however slow a machine.
const patience = 30 * time.Second

// cast is the demo's processes. When one ends, so does ctx, and with it the rest.
type cast struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	command []string // to which a role is added
	socket  string
	players map[string]*player
	running sync.WaitGroup
}

type player struct {
	pid     int
	orders  *json.Encoder
	answers chan answer
}

func newCast(ctx context.Context, socket string, command []string) *cast {
	c := &cast{command: command, socket: socket, players: map[string]*player{}}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	return c
}

// dismiss kills the processes, and waits for them.
func (c *cast) dismiss() {
	c.cancel(context.Canceled)
	c.running.Wait()
}

// start returns once a process is ready. Should the demo be killed, the process
// ends too, as its input does.
func (c *cast) start(role string) error {
	cmd := exec.CommandContext(c.ctx, c.command[0], append(slices.Clone(c.command[1:]), role)...)
	cmd.Env = append(os.Environ(), wire.SocketEnv+"="+c.socket)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the demo, which then tidies up
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return cmp.Or(context.Cause(c.ctx), fmt.Errorf("start the demo's %s: %w", role, err))
	}
	p := &player{cmd.Process.Pid, json.NewEncoder(stdin), make(chan answer, 1)}
	c.players[role] = p
	c.running.Go(func() {
		for dec := json.NewDecoder(stdout); ; {
			var a answer
			if dec.Decode(&a) != nil {
				break
			}
			p.answers <- a // there is one for each order, so there is room
		}
		_ = cmd.Wait() // the state says it all
		said, _, _ := strings.Cut(stderr.String(), "\n")
		c.cancel(fmt.Errorf("the demo's %s (pid %d) ended early: %s", role, p.pid, strings.TrimSpace(cmd.ProcessState.String()+" "+said)))
	})
	_, err = c.hear(role)
	return err
}

func (c *cast) ask(role string, o order) (answer, error) {
	_ = c.players[role].orders.Encode(o) // if the process has gone, hear says why
	return c.hear(role)
}

func (c *cast) hear(role string) (answer, error) {
	select {
	case a := <-c.players[role].answers:
		return a, nil
	case <-c.ctx.Done():
		return answer{}, context.Cause(c.ctx)
	case <-time.After(patience):
		return answer{}, fmt.Errorf("the demo's %s (pid %d) made no progress for %v", role, c.players[role].pid, patience)
	}
}

func (c *cast) pause(d time.Duration) error {
	select {
	case <-time.After(d):
	case <-c.ctx.Done():
	}
	return context.Cause(c.ctx)
}
