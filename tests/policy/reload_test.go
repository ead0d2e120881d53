package policy_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestReloadGrants(t *testing.T) {
	d := start(t, allow(me+1, "read", "*"))
	u := d.as(me)
	u.gets("write imu", "denied")
	d.reload("reloaded", allow(me, "write", "*"))
	u.can("write imu")
}

func TestFailedReloadKeepsTheOldPolicy(t *testing.T) {
	d := start(t, allow(me, "write", "*"))
	u := d.as(me)
	u.can("write imu")
	d.reload("policy.toml:6: allow.nmaes", allow(me, "read", "*")+`nmaes = ["*"]`)
	u.can("put imu on", "write other")
	u.gets("read imu", "denied")
	d.reload("reloaded", allow(me, "read", "*"))
	u.can("read imu")
}

func TestWithdrawnPermissionEvicts(t *testing.T) {
	for _, c := range []struct{ open, use, rest string }{
		{"write", "put", "read listen dial"},
		{"produce", "put", "read listen dial"},
		{"read", "get", "write listen dial"},
		{"consume", "get", "write listen dial"},
		{"listen", "get", "write read dial"},
	} {
		t.Run(c.open, func(t *testing.T) {
			d := start(t, allow(me, everything, "*"))
			u := d.as(me)
			u.can(c.open+" lost", "write kept")
			d.reload("reloaded", allow(me, c.rest, "lost"), allow(me, everything, "kept"))
			u.soon(c.use+" lost", "denied")
			u.gets(c.open+" lost", "denied")
			u.can("put kept on")
		})
	}
}

func TestWithdrawnDialEndsTheConversation(t *testing.T) {
	d := start(t, allow(me, "listen", "desk"), allow(alice, "dial", "desk"))
	server, caller := d.as(me), d.as(alice)
	server.can("listen desk")
	caller.can("dial desk")
	server.can("accept desk")
	d.reload("reloaded", allow(me, "listen", "desk"))
	caller.soon("get desk", "denied")
	server.soon("get desk", "cancelled")
}

func TestPermissionWithdrawnDuringARestartEvicts(t *testing.T) {
	for name, policy := range map[string]string{"one action": allow(me, "read", "*"), "every rule": allow(me+1, "read", "*")} {
		t.Run(name, func(t *testing.T) {
			d := start(t, allow(me, everything, "*"))
			u := d.as(me)
			u.can("write imu")
			testkit.OK(t, os.WriteFile(d.Policy, []byte(file(policy)), 0o644))
			d.Restart()
			u.soon("put imu on", "denied")
		})
	}
}

func TestKeep(t *testing.T) {
	d := start(t, `keep = "1h"`, allow(me, everything, "*"))
	u := d.as(me)
	u.can("write unused", "close unused", "write last", "put last value", "close last")
	u.can("write read", "put read value", "close read", "read read", "produce jobs", "put jobs one", "close jobs")
	u.soon("ls", "ok jobs last read.")
	u.can("read last")
	u.gets("get last", "ok value.")
	u.can("close last")

	d.reload("reloaded", `keep = "50ms"`, allow(me, everything, "*"))
	u.soon("ls", "ok jobs read.")
	u.can("close read")
	u.soon("ls", "ok jobs.")
	u.can("consume jobs")
	u.gets("get jobs", "ok one.")
	u.can("close jobs")
	u.soon("ls", "ok .")
}

func TestRemove(t *testing.T) {
	d := start(t, allow(me, everything, "*"))
	operator, member := d.as(me), d.as(me)
	operator.gets("rm imu", "not found")
	member.can("write imu", "put imu old", "produce jobs", "put jobs old", "close jobs")
	operator.gets("rm imu", "in use", fmt.Sprint("pid ", member.PID()), "--force")
	operator.gets("rm jobs", "in use", "messages", "--force")
	member.can("put imu old")

	operator.can("rm imu force", "rm jobs force", "read imu", "consume jobs")
	member.soon("put imu on", "evicted")
	operator.gets("get imu", "empty")
	operator.gets("get jobs", "empty")
}

func TestEvict(t *testing.T) {
	d := start(t, allow(me, everything, "*"))
	operator, writer, reader := d.as(me), d.as(me), d.as(me)
	writer.can("write imu", "put imu old")
	reader.can("read imu")
	operator.gets(fmt.Sprint("evict imu ", operator.PID()), "not found")

	writer.Stop()
	operator.gets("write imu", "in use", fmt.Sprint("pid ", writer.PID()))
	operator.can(fmt.Sprint("evict imu ", writer.PID()), "write imu", "put imu new")
	reader.soon("get imu", "ok new.")
	writer.Continue()
	writer.soon("put imu stale", "evicted")
	reader.gets("get imu", "ok new.")

	operator.can(fmt.Sprint("evict imu ", reader.PID()))
	reader.soon("get imu", "evicted")
	reader.can("read imu") // eviction is no ban
}
