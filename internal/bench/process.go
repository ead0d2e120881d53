package bench

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// Process is a worker or a daemon. It must live until its trial kills it.
type Process struct {
	PID    int
	Thread int // the one that a worker has pinned, where it says

	trial *Trial
	stdin io.Writer
	lines chan string
}

// Spawn starts a command that is killed when the trial ends.
func (t *Trial) Spawn(cmd *exec.Cmd) *Process {
	p := &Process{trial: t, stdin: io.Discard, lines: make(chan string, 64)}
	output, w, err := os.Pipe()
	if !t.OK(err) {
		return p
	}
	defer w.Close()
	// In a group of its own it does not get Ctrl-C, so the trial ends it in order.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Stdout, cmd.Stderr = w, w
	stdin, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.OK(err)
		_ = output.Close()
		return p
	}
	p.PID, p.stdin = cmd.Process.Pid, stdin
	done := make(chan struct{})
	go func() {
		defer close(done)
		said := p.listen(output)
		t.OK(fmt.Errorf("%s %q ended early: %s", filepath.Base(cmd.Path), cmd.Args[1:], said))
	}()
	t.kills = append(t.kills, func() { _ = cmd.Process.Kill() })
	t.Cleanup(func() {
		_ = cmd.Wait()
		_ = output.Close()
		<-done
	})
	return p
}

// listen passes lines on until the process ends, and returns how they began.
func (p *Process) listen(output io.Reader) string {
	var said strings.Builder
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if said.Len() < 4096 && !isReport(lines.Text()) {
			said.WriteString(lines.Text() + "\n")
		}
		select {
		case p.lines <- lines.Text():
		default: // a daemon's log, which nobody reads any more
		}
	}
	return strings.TrimSpace(said.String())
}

func isReport(line string) bool { return line == "null" || strings.HasPrefix(line, "{") }

// Expect returns the next line that is wanted, or "" once the trial has failed.
func (p *Process) Expect(wanted func(line string) bool) string {
	for {
		select {
		case line := <-p.lines:
			if wanted(line) {
				return line
			}
		case <-p.trial.ctx.Done():
			return ""
		}
	}
}

// Report waits for a worker's next figures.
func (p *Process) Report() (f Figures) {
	if line := p.Expect(isReport); line != "" {
		p.trial.OK(json.Unmarshal([]byte(line), &f))
	}
	return f
}

// Go lets a worker take its next step. If it has died, listen says why.
func (p *Process) Go() { _, _ = io.WriteString(p.stdin, "\n") }
