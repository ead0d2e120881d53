package policy_test

import (
	"fmt"
	"strings"
	"testing"
)

// overQuota makes sure that a refusal names a quota.
func overQuota(t *testing.T, refusal, key string) {
	t.Helper()
	if !strings.HasPrefix(refusal, "quota") || !strings.Contains(refusal, "quota on "+key+":") {
		t.Fatalf("got %q, want a refusal that names %s", refusal, key)
	}
}

func TestEachQuotaIsRefusedByNameAndComesBack(t *testing.T) {
	// Each handle has a little over 900,000 bytes.
	const mailbox, queue = "write n# 300000x1", "produce n# 225000"
	for _, c := range []struct {
		key, limit, command string
		fit                 int
	}{
		{"memory", "3000000", mailbox, 3},
		{"memory", "3000000", queue, 3},
		{"mailboxes", "4", "write n#", 4},
		{"mailboxes", "4", "consume n#", 4},
		{"mailboxes", "4", "listen n#", 4},
		{"slots", "8", "read n#", 6},
		{"slots", "8", "produce n#", 6},
		{"slots", "8", "listen n#", 6},
		{"connections", "8", "connect n#", 6},
	} {
		t.Run(c.key+"/"+strings.Fields(c.command)[0], func(t *testing.T) {
			u := start(t, allow(me, everything, "*"), "[quota]", c.key+" = "+c.limit).as(me)
			n, refusal := u.fill(c.command)
			if overQuota(t, refusal, c.key); n != c.fit {
				t.Fatalf("%d fit, want %d", n, c.fit)
			}
			u.can("close n0")
			u.soon(strings.ReplaceAll(c.command, "#", "0"), "ok")
			u.can("close n0", "close n1")
			u.soon("ls", "ok")
			if u.ask("denials "+c.key) == "ok 0." {
				t.Fatal("the refusal was not counted")
			}
		})
	}
}

func TestRequestRate(t *testing.T) {
	d := start(t, allow(me, everything, "*"), "[quota]\nrequest_rate = 8")
	u := d.as(me)
	u.can("write imu")
	n, refusal := u.fill("ls")
	if overQuota(t, refusal, "request_rate"); n < 4 {
		t.Fatalf("only %d more requests were served", n)
	}
	u.can("put imu on") // the data path is not counted
	u.soon("inspect imu", "ok on.")
}

func TestOneProcessLeavesRoomForItsSiblings(t *testing.T) {
	for key, command := range map[string]string{"slots": "read imu", "connections": "connect c"} {
		t.Run(key, func(t *testing.T) {
			d := start(t, allow(me, everything, "*"), "[quota]", key+" = 8")
			for _, fit := range []int{6, 2, 0} {
				n, refusal := d.as(me).fill(command)
				if overQuota(t, refusal, key); n != fit {
					t.Fatalf("a process got %d, want %d", n, fit)
				}
			}
		})
	}
}

func TestQuotasAreForEachUser(t *testing.T) {
	d := start(t, allow(alice, everything, "*"), allow(bob, everything, "*"), allow(carol, everything, "*"),
		"[quota]\nmailboxes = 2\nslots = 8", fmt.Sprintf("[quota.users.%d]\nmailboxes = 50", carol))
	for _, c := range []struct {
		uid uint32
		fit int
		key string
	}{{alice, 2, "mailboxes"}, {bob, 2, "mailboxes"}, {carol, 6, "slots"}} {
		u := d.as(c.uid)
		n, refusal := u.fill(fmt.Sprintf("write %d/#", c.uid))
		if overQuota(t, refusal, c.key); n != c.fit {
			t.Fatalf("uid %d got %d, want %d", c.uid, n, c.fit)
		}
		if c.uid == bob {
			u.can(fmt.Sprintf("read %d/0", alice)) // a name is charged to its creator alone
		}
	}
}

func TestTotalMemoryIsForAllUsersTogether(t *testing.T) {
	d := start(t, allow(alice, everything, "*"), allow(bob, everything, "*"), "[quota]\ntotal_memory = 3000000")
	first, second := d.as(alice), d.as(bob)
	first.can("write a 600000x1")
	overQuota(t, second.ask("write b 600000x1"), "total_memory")
	first.can("put a kept", "close a")
	overQuota(t, second.ask("write b 600000x1"), "total_memory") // a last value still counts
	first.can("rm a")
	second.can("write b 600000x1")
}

func TestLowerQuotaEvictsNobody(t *testing.T) {
	d := start(t, allow(me, everything, "*"))
	u := d.as(me)
	u.can("write a", "write b")
	d.reload("reloaded", allow(me, everything, "*"), "[quota]\nmailboxes = 1")
	overQuota(t, u.ask("write c"), "mailboxes")
	u.gets("ls", "ok a b.")
}
