package policy_test

import (
	"fmt"
	"strings"
	"testing"
)

const declared = "[[mailbox]]\nname = \"imu\"\nsize = 64\nreaders = 5\n"

func TestDeclaredMailbox(t *testing.T) {
	u := start(t, `keep = "1ms"`, allow(me, everything, "*"), declared).as(me)
	u.gets("ls", "ok imu.")
	u.gets("produce imu", "mismatch", "is a mailbox")
	u.gets("write imu 65", "mismatch", "size 64")
	for asked, shape := range map[string]string{"": "64x5", "32x2": "32x5", "64x9": "64x9"} {
		u.can("write imu " + asked)
		u.gets("shape imu", "ok "+shape+".")
		u.can("put imu last", "close imu")
	}

	u.can("write plain", "put plain last", "close plain")
	u.soon("ls", "ok imu.")
	u.gets("inspect imu", "ok last.")
	u.can("rm imu")
	u.gets("inspect imu", "ok .") // the name stays, and the value goes
}

func TestReservedSlotsWithstandAGreedyReader(t *testing.T) {
	for _, first := range []string{"writer", "readers"} {
		t.Run(first+" first", func(t *testing.T) {
			d := start(t, allow(me, "write", "imu"), allow(alice, "read", "imu"), allow(bob, "read", "imu"),
				declared, fmt.Sprintf("reserve = { %d = 2 }", alice))
			writer, brakes, greedy := d.as(me), d.as(alice), d.as(bob)
			if first == "writer" {
				writer.can("write imu")
			}
			if n, refusal := greedy.fill("read imu"); n != 3 || !strings.HasPrefix(refusal, "no slot") || !strings.Contains(refusal, "reserved") {
				t.Fatalf("the greedy reader got %d slots and then %q, want 3", n, refusal)
			}
			if first != "writer" {
				writer.can("write imu")
			}
			// A slot stays reserved when it is given back, and under a new writer.
			for round := range 2 {
				brakes.can("read imu", "read imu")
				brakes.gets("read imu", "no slot", "all 5")
				writer.can(fmt.Sprint("put imu ", round))
				brakes.soon("get imu", fmt.Sprintf("ok %d.", round))
				brakes.can("close imu", "close imu")
				writer.can("close imu", "write imu")
				greedy.gets("read imu", "no slot", "reserved")
			}
		})
	}
}

func TestReservingAllowsNothing(t *testing.T) {
	start(t, allow(me, "write", "imu"), declared, fmt.Sprintf("reserve = { %d = 2 }", me)).as(me).gets("read imu", "denied")
}

func TestNewReservationEvictsNobody(t *testing.T) {
	rules := allow(me, "read write", "imu") + allow(alice, "read", "imu") + declared
	d := start(t, rules)
	writer, greedy, brakes := d.as(me), d.as(me), d.as(alice)
	writer.can("write imu")
	greedy.fill("read imu")
	d.reload("reloaded", rules, fmt.Sprintf("reserve = { %d = 1 }", alice))
	brakes.gets("read imu", "no slot")
	writer.can("close imu", "write imu")
	brakes.can("read imu")
}
