package daemon_test

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// All these tests run the real binary.
func TestMain(m *testing.M) { testkit.Main(m, map[string]testkit.Role{"scribbler": scribbler}) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// command returns mailboxd with a default socket of its own.
func command(t testing.TB, args ...string) *exec.Cmd {
	cmd := exec.Command(testkit.Build(t, "cmd/mailboxd"), args...)
	cmd.Dir = testkit.Dir(t)
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0", "NOTIFY_SOCKET=", "MAILBOX_SOCKET="+cmd.Dir+"/default")
	return cmd
}

// ends makes sure that a child exits with a status, and has said each of the words.
func ends(t *testing.T, c *testkit.Child, status int, words ...string) {
	t.Helper()
	if got := c.Wait(); got != status {
		t.Fatalf("the status is %d, want %d", got, status)
	}
	mentions(t, c.Stderr(), words...)
}

func mentions(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("%q does not mention %q", text, word)
		}
	}
}

func connect(t *testing.T, socket, name string) *client.Client {
	c := must(client.Connect(testkit.Context(t), client.WithSocket(socket), client.WithName(name), client.WaitForRegistrar()))
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// watched is a daemon with metrics, on a port that the kernel chose.
type watched struct {
	*testkit.Daemon
	t *testing.T
}

func watch(t *testing.T, policy string) watched {
	t.Parallel()
	return watched{testkit.StartDaemon(t, policy, "--metrics", "127.0.0.1:0"), t}
}

func (d watched) address() string {
	var found []string
	testkit.Eventually(d.t, "mailboxd logs its address", func() bool {
		found = regexp.MustCompile(`metrics=(\S+)\n`).FindStringSubmatch(d.Stderr())
		return found != nil
	})
	return found[1]
}

func (d watched) get(path string, status int) string {
	d.t.Helper()
	resp, err := http.Get("http://" + d.address() + path)
	testkit.OK(d.t, err)
	defer resp.Body.Close()
	body := string(must(io.ReadAll(resp.Body)))
	if resp.StatusCode != status {
		d.t.Fatalf("%s gave %s, want %d: %s", path, resp.Status, status, body)
	}
	return body
}

type series map[string]float64

func (d watched) scrape() series {
	d.t.Helper()
	all := series{}
	for line := range strings.Lines(d.get("/metrics", http.StatusOK)) {
		if f := strings.Fields(line); f[0] != "#" {
			all[f[0]] = must(strconv.ParseFloat(f[1], 64))
		}
	}
	return all
}

// shows waits for one scrape that has all of want, and returns it.
func (d watched) shows(want series) (got series) {
	d.t.Helper()
	var wrong string
	defer func() {
		if wrong != "" {
			d.t.Logf("%s is %v, want %v", wrong, got[wrong], want[wrong])
		}
	}()
	testkit.Eventually(d.t, "the metrics are right", func() bool {
		got, wrong = d.scrape(), ""
		for name, value := range want {
			if n, ok := got[name]; !ok || n != value {
				wrong = name
			}
		}
		return wrong == ""
	})
	return got
}
