package policy_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestDefaultPolicy(t *testing.T) {
	testkit.NeedRoot(t)
	dir := testkit.Dir(t)
	testkit.OK(t, os.Chown(dir, alice, alice))
	d := &daemon{&testkit.Daemon{Socket: filepath.Join(dir, "s")}, t}
	d.Child = testkit.Run(t, testkit.As(alice, exec.Command(testkit.Build(t, "cmd/mailboxd"), "--socket", d.Socket)))
	testkit.Eventually(t, "the daemon is ready", func() bool { return d.logged("ready") > 0 })

	d.as(alice).can("write imu", "put imu hello")
	root := d.as(0)
	root.can("read imu")
	root.gets("get imu", "ok hello.")
	other := d.as(bob, alice, 0) // their groups count for nothing
	for _, command := range []string{"read imu", "write mine", "pair", "ls", "inspect imu", "rm imu force"} {
		other.gets(command, "denied", fmt.Sprint("uid ", bob), "--config")
	}
}

func TestRootNeedsARuleToo(t *testing.T) {
	start(t, allow(alice, everything, "*")).as(0).gets("read imu", "denied", "no rule for uid 0")
}

func TestEachActionAllowsOnlyItself(t *testing.T) {
	// In an order in which none spoils the next.
	commands := []struct{ action, command string }{
		{"write", "write in/new"}, {"write", "produce in/queue"},
		{"read", "read in/box"}, {"read", "consume in/queue"},
		{"listen", "listen in/free"}, {"dial", "dial in/desk"},
		{"inspect", "inspect in/box"}, {"inspect", "inspect in/queue"}, {"inspect", "inspect in/desk"},
		{"manage", "evict in/desk"}, {"manage", "rm in/queue force"}, {"manage", "rm in/box force"},
	}
	for _, by := range []struct {
		name, key string
		id        uint32
	}{{"user", "users", alice}, {"primary group", "groups", alice}, {"other group", "groups", crew}} {
		for action := range strings.FieldsSeq(everything) {
			t.Run(by.name+"/"+action, func(t *testing.T) {
				d := start(t, allow(me, everything, "*"), rule(by.key, by.id, action, "in/*"), allow(bob, everything, "elsewhere"))
				subject, bystander := d.as(alice, crew), d.as(bob)
				d.as(me).can("write in/box", "produce in/queue", "listen in/desk")
				for _, c := range commands {
					bystander.gets(c.command, "denied", "may not "+c.action)
					subject.gets(strings.Replace(c.command, "in/", "out/", 1), "denied", "may not "+c.action)
					if c.action == action {
						subject.can(c.command)
					} else {
						subject.gets(c.command, "denied", fmt.Sprintf("uid %d may not %s", alice, c.action))
					}
				}
			})
		}
	}
}

func TestListingShowsOnlyWhatMayBeInspected(t *testing.T) {
	d := start(t, allow(me, everything, "*"), allow(alice, "read write", "*"), allow(bob, "inspect", "a/*"), allow(bob, "read", "a/open"))
	owner, blind, partial := d.as(me), d.as(alice), d.as(bob)
	owner.can("write a/open", "put a/open public", "write a/shut", "put a/shut secret", "write b")

	blind.gets("ls", "ok .")
	partial.gets("ls", "ok a/open a/shut.")
	partial.gets("inspect a/open", "ok public.")
	partial.gets("inspect a/shut", "ok .")
	partial.gets("inspect b", "denied")
	partial.gets("inspect missing", "denied") // so a refusal does not tell what exists
	d.as(carol).gets("ls", "denied")

	partial.gets("accounts", fmt.Sprintf("ok %d.", bob))
	partial.gets("denials policy", "ok 0.")
	owner.gets("accounts", fmt.Sprintf("ok %d %d %d.", me, alice, bob))
}

func TestDenialsAreCountedAndLoggedAtALimitedRate(t *testing.T) {
	began := time.Now()
	d := start(t, allow(me, "inspect", "*"))
	u := d.as(me)
	const tries = 300
	for range tries {
		u.gets("read imu", "denied")
	}
	u.gets("denials policy", fmt.Sprintf("ok %d.", tries))
	testkit.Eventually(t, "a denial is logged", func() bool { return d.logged(`may not read \"imu\"`) > 0 })
	d.Kill()
	if got, most := d.logged("msg=denied"), 11+int(time.Since(began).Seconds()); got > most {
		t.Fatalf("%d denials were logged, want at most %d", got, most)
	}
}

func TestPairsAndDelegatedEndpointsNeedOnlySomeRule(t *testing.T) {
	d := start(t, allow(me, everything, "*"), allow(alice, "listen", "alice"))
	owner, heir := d.as(me), d.as(alice)
	heir.can("pair", "listen alice")
	owner.gets("ls", "ok @pair alice.")
	d.as(bob).gets("pair", "denied")

	server := d.as(me)
	server.can("listen private")
	heir.gets("dial private", "denied")
	owner.can("dial private", "dial alice", "bequeath alice private")
	heir.can("accept alice", "inherit alice", "put alice hello")
	server.can("accept private")
	server.soon("get private", "ok hello.")
}

func TestWaitingDoesNotDecideAKind(t *testing.T) {
	d := start(t, allow(me, everything, "*"))
	squatter := d.as(me)
	squatter.can("consume imu", "read jobs")
	d.as(me).can("write imu", "produce jobs")
	for _, name := range []string{"imu", "jobs"} {
		squatter.soon("get "+name, "mismatch")
	}
}
