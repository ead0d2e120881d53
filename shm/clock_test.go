package shm

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestNowIsTheMonotonicClock(t *testing.T) {
	var ts unix.Timespec
	before := Now()
	testkit.OK(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts))
	if after := Now(); ts.Nano() < before || ts.Nano() > after {
		t.Errorf("%d is not between %d and %d", ts.Nano(), before, after)
	}
}

func TestAlignClockIgnoresNoise(t *testing.T) {
	if AlignClock(1000, 1000+int64(5*time.Microsecond)); clockOffset.Swap(0) != 0 {
		t.Error("the clock moved")
	}
}

// clock prints the time before and after it aligns its clock, by the epoch that
// it is given or else by /proc.
func clock(args []string) error {
	fmt.Println(Now())
	if theirs, err := strconv.ParseInt(args[0], 10, 64); err == nil {
		AlignClock(Epoch(), theirs)
	} else {
		AlignClockWithHost()
	}
	fmt.Println(Now())
	return nil
}

func TestAlignInATimeNamespace(t *testing.T) {
	testkit.NeedRoot(t)
	unshare := testkit.NeedTool(t, "unshare")
	testkit.Need(t, exec.Command(unshare, "--time", "true").Run() == nil, "time namespaces")
	self, err := os.Executable()
	testkit.OK(t, err)
	const offset, slack = int64(time.Hour), int64(10 * time.Millisecond)
	for _, how := range []string{"proc", fmt.Sprint(Epoch())} {
		cmd := testkit.Command("clock")
		cmd.Path, cmd.Args = unshare, []string{unshare, "--time", "--monotonic=3600", "--kill-child", self, how}
		before := Now()
		lines := testkit.Run(t, cmd).Finish()
		after := Now()
		for i, ahead := range []int64{offset, 0} {
			if got, _ := strconv.ParseInt(lines[i], 10, 64); got-ahead < before-slack || got-ahead > after+slack {
				t.Errorf("by %s, reading %d: %d less %d is not between %d and %d", how, i, got, ahead, before, after)
			}
		}
	}
}
