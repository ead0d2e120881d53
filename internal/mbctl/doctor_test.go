package mbctl

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func statuses(t *testing.T, checks []check) (text string) {
	for _, c := range checks {
		text += fmt.Sprintf("%s=%s ", c.Name, c.Status)
		if bad := c.Status == checkWarn || c.Status == checkFail; bad != (c.Remedy != "") {
			t.Errorf("the remedy does not suit %+v", c)
		}
	}
	return text
}

func TestDoctor(t *testing.T) {
	r := newRig(t)
	examine := func(r rig, status int, want ...string) {
		t.Helper()
		c := decode[checkup](t, r.ends("doctor --json", "", status))
		equal(t, c.OK, status == 0)
		contains(t, statuses(t, c.Checks), want...)
	}
	examine(r, 0, "seals=ok", "socket=ok socket_folder=ok descriptor_socket=ok permissions=ok version=ok memory_quota=ok clock_offset=ok")
	testkit.OK(t, os.Chmod(filepath.Dir(r.Socket), 0o777))
	testkit.OK(t, os.Remove(wire.DeskPath(r.Socket)))
	examine(r, 1, "socket=ok socket_folder=warn descriptor_socket=fail")
	r.Kill()
	examine(r, 1, "socket=fail", "permissions=skipped")
	contains(t, r.ends("doctor", "", 1, "failed: socket"), "remedy: start mailboxd")
	examine(rig{t, testkit.StartDaemon(t, strings.Replace(testkit.OpenPolicy, `users = ["*"]`, `users = ["54321"]`, 1))}, 1, "socket=ok", "permissions=fail")
}

func TestDoctorOnAPoorMachine(t *testing.T) {
	contains(t, statuses(t, checkMachine(fstest.MapFS{
		"proc/sys/kernel/osrelease":                                       {Data: []byte("5.4.0-generic\n")},
		"sys/devices/system/clocksource/clocksource0/current_clocksource": {Data: []byte("hpet\n")},
	})), "kernel=warn", "mappings=skipped", "clock_source=warn")
	list := &pb.ListResponse{Accounts: []*pb.Account{{Uid: 7, MemoryBytes: 95, MemoryLimitBytes: 100}}}
	equal(t, checkQuota(list, 7).Status, checkWarn)
}
