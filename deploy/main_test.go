package deploy_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m, map[string]testkit.Role{"stopwatch": stopwatch}) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func read(path string) string { return string(must(os.ReadFile(path))) }

// replace is strings.ReplaceAll that must find something.
func replace(t *testing.T, text, old, with string) string {
	t.Helper()
	if !strings.Contains(text, old) {
		t.Fatalf("%q is not in:\n%s", old, text)
	}
	return strings.ReplaceAll(text, old, with)
}

// run returns the output of a program that must succeed.
func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(testkit.Context(t), testkit.NeedTool(t, program), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return string(out)
}

// logged waits for a child to log a pattern, and returns the pattern's group.
func logged(t *testing.T, c *testkit.Child, pattern string) string {
	t.Helper()
	var found []string
	testkit.Eventually(t, "the log has "+pattern, func() bool {
		found = regexp.MustCompile(pattern).FindStringSubmatch(c.Stderr())
		return found != nil
	})
	return found[1]
}

const metricsLogged = `msg=ready .*metrics=(\S+)\n`

func connect(t *testing.T, socket, name string) *client.Client {
	c := must(client.Connect(testkit.Context(t), client.WithSocket(socket), client.WithName(name)))
	t.Cleanup(func() { _ = c.Close() })
	return c
}
