package mbctl

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestMain(m *testing.M) { testkit.Main(m, nil) }

// rig runs the real mbctl against a daemon of the test's own.
type rig struct {
	t *testing.T
	*testkit.Daemon
}

func newRig(t *testing.T) rig {
	testkit.Build(t, "cmd/mbctl") // now, so that it takes none of a context's time
	return rig{t, testkit.StartDaemon(t, "")}
}

// command splits a command line at spaces.
func (r rig) command(line string) *exec.Cmd {
	program := testkit.Build(r.t, "cmd/mbctl") // before the context's time starts
	cmd := exec.CommandContext(testkit.Context(r.t), program, strings.Fields(line)...)
	cmd.Env = append(os.Environ(), wire.SocketEnv+"="+r.Socket, "GORACE=atexit_sleep_ms=0", "TERM=xterm")
	return cmd
}

func (r rig) start(line string) *testkit.Child { return testkit.Run(r.t, r.command(line)) }

// launch starts a command whose input and output the test has set up.
func (r rig) launch(cmd *exec.Cmd) (wait func() (status int)) {
	testkit.OK(r.t, cmd.Start())
	wait = func() int {
		_ = cmd.Wait()
		return cmd.ProcessState.ExitCode()
	}
	r.t.Cleanup(func() { wait() }) // the end of its context kills it
	return wait
}

type outcome struct {
	stdout, stderr string
	status         int
}

func (r rig) outcome(cmd *exec.Cmd, input string) outcome {
	var stdout, stderr bytes.Buffer
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	status := r.launch(cmd)()
	return outcome{stdout.String(), stderr.String(), status}
}

// ok returns the output of a command that must succeed without a word.
func (r rig) ok(line, input string) string {
	r.t.Helper()
	o := r.outcome(r.command(line), input)
	if o.status != 0 || o.stderr != "" {
		r.t.Fatalf("mbctl %s: %+v", line, o)
	}
	return o.stdout
}

// ends makes sure of a command's status, and of what it says on standard error.
func (r rig) ends(line, input string, status int, says ...string) (stdout string) {
	r.t.Helper()
	o := r.outcome(r.command(line), input)
	if o.status != status {
		r.t.Errorf("mbctl %s: want status %d, got %+v", line, status, o)
	}
	contains(r.t, o.stderr, says...)
	return o.stdout
}

func (r rig) file(content string) string {
	path := filepath.Join(r.t.TempDir(), "input")
	testkit.OK(r.t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

func (r rig) client(label string) *client.Client {
	c, err := client.Connect(testkit.Context(r.t), client.WithSocket(r.Socket), client.WithName(label))
	testkit.OK(r.t, err)
	r.t.Cleanup(func() { _ = c.Close() })
	return c
}

// await waits until a name's description is as wanted.
func (r rig) await(name, what string, done func(entry) bool) {
	r.t.Helper()
	c, err := (&daemon{r.Socket}).control()
	testkit.OK(r.t, err)
	defer c.close()
	testkit.Eventually(r.t, what, func() bool {
		info, err := c.inspect(r.t.Context(), name)
		return err == nil && done(entryOf(info))
	})
}

func (r rig) awaitMembers(name string, role pb.Role, n int) {
	r.t.Helper()
	r.await(name, "the members have joined", func(e entry) bool {
		joined := 0
		for _, m := range e.with(role) {
			if !m.Joining {
				joined++
			}
		}
		return joined == n
	})
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return v
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got  %.300v\nwant %.300v", got, want)
	}
}

// contains takes any run of white space for one space.
func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// quietly makes sure that a child ends on a signal with a status, and no word.
func quietly(t *testing.T, c *testkit.Child, sig syscall.Signal, status int) {
	t.Helper()
	c.Signal(sig)
	equal(t, c.Wait(), status)
	equal(t, c.Stderr(), "")
}

// pipe returns a pipe that is closed with the test.
func pipe(t *testing.T) (r, w *os.File) {
	r, w, err := os.Pipe()
	testkit.OK(t, err)
	t.Cleanup(func() { _, _ = r.Close(), w.Close() })
	return r, w
}

func readAll(t *testing.T, r io.Reader) string {
	data, err := io.ReadAll(r)
	testkit.OK(t, err)
	return string(data)
}
