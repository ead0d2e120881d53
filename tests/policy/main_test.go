// Package policy_test holds a real mailboxd to what docs/policy.md says.
package policy_test

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m, map[string]testkit.Role{"puppet": puppet}) }

// Ids that need no account.
const (
	alice = 61001
	bob   = 61002
	carol = 61003
	crew  = 62001 // a group
)

var me = uint32(os.Geteuid())

const everything = "write read listen dial inspect manage"

// allow returns a rule for a user.
func allow(uid uint32, actions, pattern string) string { return rule("users", uid, actions, pattern) }

func rule(key string, id uint32, actions, pattern string) string {
	return fmt.Sprintf("[[allow]]\n%s = [%d]\nto = [\"%s\"]\nnames = [%q]\n", key, id, strings.ReplaceAll(actions, " ", `", "`), pattern)
}

func file(parts ...string) string { return "version = 1\n" + strings.Join(parts, "\n") + "\n" }

type daemon struct {
	*testkit.Daemon
	t *testing.T
}

func start(t *testing.T, parts ...string) *daemon {
	return &daemon{testkit.StartDaemon(t, file(parts...)), t}
}

func (d *daemon) logged(text string) int { return strings.Count(d.Stderr(), text) }

// reload returns once the daemon has logged the outcome.
func (d *daemon) reload(outcome string, parts ...string) {
	d.t.Helper()
	before := d.logged(outcome)
	testkit.OK(d.t, os.WriteFile(d.Policy, []byte(file(parts...)), 0o644))
	d.Signal(syscall.SIGHUP)
	testkit.Eventually(d.t, "the daemon logs "+outcome, func() bool { return d.logged(outcome) > before })
}

// user is a puppet.
type user struct {
	*testkit.Child
	t *testing.T
}

// as starts a puppet under a uid, which needs root unless it is the test's own.
func (d *daemon) as(uid uint32, groups ...uint32) *user {
	cmd := testkit.Command("puppet", d.Socket)
	if uid != me {
		testkit.NeedRoot(d.t)
		testkit.As(uid, cmd, groups...)
	}
	return &user{testkit.Run(d.t, cmd), d.t}
}

func (u *user) ask(command string) string {
	u.t.Helper()
	u.Say(command)
	return u.Line()
}

// can makes sure that each command works.
func (u *user) can(commands ...string) {
	u.t.Helper()
	for _, command := range commands {
		u.gets(command, "ok")
	}
}

// gets makes sure that a command's answer has this start, and mentions the words.
func (u *user) gets(command, start string, words ...string) {
	u.t.Helper()
	got := u.ask(command)
	for _, word := range append(words, "") {
		if !strings.HasPrefix(got, start) || !strings.Contains(got, word) {
			u.t.Fatalf("%s: got %q, want %q with %q", command, got, start, words)
		}
	}
}

// soon repeats a command until its answer has this start.
func (u *user) soon(command, start string) {
	u.t.Helper()
	testkit.Eventually(u.t, command+" gives "+start, func() bool { return strings.HasPrefix(u.ask(command), start) })
}

// fill repeats a command, with # standing for a count, until it is refused. It
// returns how often it worked, and the refusal.
func (u *user) fill(command string) (int, string) {
	u.t.Helper()
	for n := range 1000 {
		if got := u.ask(strings.ReplaceAll(command, "#", strconv.Itoa(n))); !strings.HasPrefix(got, "ok") {
			return n, got
		}
	}
	u.t.Fatalf("%s is never refused", command)
	return 0, ""
}
