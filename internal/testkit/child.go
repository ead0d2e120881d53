package testkit

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const roleEnv = "MAILBOXD_TEST_ROLE"

// Child is a process that talks to its test in lines. It is killed when the
// test ends.
type Child struct {
	Cmd *exec.Cmd

	t      testing.TB
	stdin  io.WriteCloser
	lines  chan string
	stderr lockedBuffer
	waited sync.Once
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

// Command returns a command that plays one of the roles given to Main.
func Command(role string, args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", args...) // which other users can reach
	// Without binfmt, the kernel cannot run another architecture's binary itself.
	if emulator := os.Getenv("MAILBOXD_TEST_EMULATOR"); emulator != "" {
		self, _ := os.Executable() // Start fails on an empty path
		cmd = exec.Command(emulator, append([]string{self}, args...)...)
	}
	cmd.Env = append(os.Environ(), roleEnv+"="+role, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	cmd.SysProcAttr = new(syscall.SysProcAttr)
	return cmd
}

// As makes a command run as another user, whose group has the same number.
func As(uid uint32, cmd *exec.Cmd, groups ...uint32) *exec.Cmd {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uid, Gid: uid, Groups: groups}
	cmd.Dir = "/"
	return cmd
}

// Start runs a role.
func Start(t testing.TB, role string, args ...string) *Child {
	t.Helper()
	return Run(t, Command(role, args...))
}

// Run starts any command.
func Run(t testing.TB, cmd *exec.Cmd) *Child {
	t.Helper()
	c := &Child{Cmd: cmd, t: t, lines: make(chan string, 1024)}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	if cmd.SysProcAttr.Cloneflags&syscall.CLONE_NEWPID == 0 {
		cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL // should the test time out
	}
	cmd.Stderr, cmd.WaitDelay = &c.stderr, time.Second
	var err error
	c.stdin, err = cmd.StdinPipe()
	OK(t, err)
	stdout, w, err := os.Pipe()
	OK(t, err)
	cmd.Stdout = w
	err = cmd.Start()
	_ = w.Close()
	OK(t, err)
	go func() {
		defer close(c.lines)
		defer stdout.Close()
		scanner := bufio.NewScanner(stdout)
		for scanner.Buffer(nil, 64<<20); scanner.Scan(); {
			c.lines <- scanner.Text()
		}
	}()
	t.Cleanup(func() {
		c.Kill()
		_ = stdout.Close()
		for range c.lines { // drains
		}
		if text := c.Stderr(); strings.Contains(text, "DATA RACE") || t.Failed() && text != "" {
			t.Errorf("%q said:\n%s", cmd.Args, text)
		}
	})
	return c
}

// PID returns the process id.
func (c *Child) PID() int { return c.Cmd.Process.Pid }

// Stderr returns what the child has written there so far.
func (c *Child) Stderr() string {
	c.stderr.mu.Lock()
	defer c.stderr.mu.Unlock()
	return c.stderr.buf.String()
}

// Say sends the child a line.
func (c *Child) Say(line string) {
	c.t.Helper()
	_, err := io.WriteString(c.stdin, line+"\n")
	OK(c.t, err)
}

// Hangup closes the child's input.
func (c *Child) Hangup() { _ = c.stdin.Close() }

func (c *Child) next() (string, bool) {
	c.t.Helper()
	select {
	case line, ok := <-c.lines:
		return line, ok
	case <-time.After(Patience):
		c.t.Fatalf("%q fell silent", c.Cmd.Args)
		return "", false
	}
}

// Line returns the child's next line.
func (c *Child) Line() string {
	c.t.Helper()
	line, ok := c.next()
	if !ok {
		c.t.Fatalf("%q ended early, with status %d", c.Cmd.Args, c.Wait())
	}
	return line
}

// Expect makes sure of the child's next line.
func (c *Child) Expect(want string) {
	c.t.Helper()
	if got := c.Line(); got != want {
		c.t.Fatalf("%q said %q, want %q", c.Cmd.Args, got, want)
	}
}

// Finish returns the rest of the child's lines, and makes sure that it exits with 0.
func (c *Child) Finish() (lines []string) {
	c.t.Helper()
	for line, ok := c.next(); ok; line, ok = c.next() {
		lines = append(lines, line)
	}
	if status := c.Wait(); status != 0 {
		c.t.Fatalf("%q exited with %d", c.Cmd.Args, status)
	}
	return lines
}

// Wait returns the exit status, or -1 after a signal. It kills a child that
// outlasts Patience.
func (c *Child) Wait() int {
	c.waited.Do(func() {
		defer time.AfterFunc(Patience, func() { c.Signal(syscall.SIGKILL) }).Stop()
		_ = c.Cmd.Wait()
	})
	return c.Cmd.ProcessState.ExitCode()
}

// Signal signals the child, if it still runs.
func (c *Child) Signal(sig syscall.Signal) { _ = c.Cmd.Process.Signal(sig) }

// Kill ends the child at once, and waits for that.
func (c *Child) Kill() {
	c.Signal(syscall.SIGKILL)
	c.Wait()
}

// Stop stops the child, and waits until all its threads have stopped.
func (c *Child) Stop() {
	c.t.Helper()
	c.Signal(syscall.SIGSTOP)
	Eventually(c.t, "the child stops", func() bool {
		tasks, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", c.PID()))
		for _, task := range tasks {
			stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%s/stat", c.PID(), task.Name()))
			if !bytes.Contains(stat, []byte(") T ")) {
				return false
			}
		}
		return true
	})
}

// Continue undoes Stop.
func (c *Child) Continue() { c.Signal(syscall.SIGCONT) }

var input = sync.OnceValue(func() *bufio.Reader { return bufio.NewReader(os.Stdin) })

// Hear returns, in a child, the next line that the test says, or "" after Hangup.
func Hear() string {
	line, _ := input().ReadString('\n')
	return strings.TrimSuffix(line, "\n")
}
