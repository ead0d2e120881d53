package main

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/examples/realtime/recipe"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestMain(m *testing.M) {
	testkit.Main(m, map[string]testkit.Role{
		"unprivileged": func([]string) error {
			for _, limit := range []int{unix.RLIMIT_RTPRIO, unix.RLIMIT_MEMLOCK} {
				if err := unix.Setrlimit(limit, new(unix.Rlimit)); err != nil {
					return err
				}
			}
			fmt.Printf("%v\n%v\n%v\n%v\n", recipe.Pin(1000), recipe.LockMemory(), recipe.Prioritise(7), recipe.Prioritise(0))
			return nil
		},
	})
}

func TestEachRefusalNamesItsRemedy(t *testing.T) {
	cmd := testkit.Command("unprivileged")
	if syscall.Geteuid() == 0 {
		testkit.As(65534, cmd)
	}
	child := testkit.Run(t, cmd)
	for _, remedy := range []string{"Cpus_allowed_list", "ulimit -l unlimited", "ulimit -r 7", "from 1 to 99"} {
		if line := child.Line(); !strings.Contains(line, remedy) {
			t.Errorf("the error %q does not mention %q", line, remedy)
		}
	}
	child.Finish()
}

func TestLoopRunsPinnedLockedAndAhead(t *testing.T) {
	testkit.NeedRoot(t)
	probe := exec.Command(testkit.NeedTool(t, "chrt"), "--fifo", "1", "true")
	testkit.Need(t, probe.Run() == nil, "CAP_SYS_NICE and CAP_IPC_LOCK, which a container lacks even as root")
	daemon, cpu := testkit.StartDaemon(t, ""), bench.DefaultCPUs()[0]
	// Built without the race detector, whose shadow memory is too large to lock.
	program := filepath.Join(testkit.Dir(t), "realtime")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", program, ".").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Setenv("MAILBOX_SOCKET", daemon.Socket)
	child := testkit.Run(t, exec.Command(program, "-cpu", strconv.Itoa(cpu), "-priority", "3", "-cycles", "1"))
	child.Expect(fmt.Sprintf("running on CPU %d at priority 3", cpu))

	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", child.PID()))
	var ahead []string
	for _, thread := range threads {
		id, _ := strconv.Atoi(filepath.Base(thread))
		if attr, err := unix.SchedGetAttr(id, 0); err == nil && attr.Policy == unix.SCHED_FIFO {
			ahead = append(ahead, fmt.Sprint(attr.Priority, " on ", bench.ProcField(thread+"/status", "Cpus_allowed_list")))
		} else if set := new(unix.CPUSet); unix.SchedGetaffinity(id, set) == nil && set.IsSet(cpu) && runtime.NumCPU() > 1 {
			t.Errorf("the ordinary thread %d may run on the loop's CPU", id)
		}
	}
	if got, want := strings.Join(ahead, ", "), fmt.Sprint("3 on ", cpu); got != want {
		t.Errorf("the real-time threads are %q, want only %q", got, want)
	}
	if locked := bench.ProcField(fmt.Sprintf("/proc/%d/status", child.PID()), "VmLck"); locked == "0 kB" {
		t.Error("no memory is locked")
	}
	var limit unix.Rlimit
	if testkit.OK(t, unix.Prlimit(child.PID(), unix.RLIMIT_RTTIME, nil, &limit)); limit.Max > 1e6 {
		t.Errorf("the loop may spin for %d µs", limit.Max)
	}

	c, err := client.Connect(testkit.Context(t))
	testkit.OK(t, err)
	defer c.Close()
	w, err := client.OpenTypedWriter[IMU](testkit.Context(t), c, "imu", client.Spec{})
	testkit.OK(t, err)
	testkit.OK(t, w.Publish(IMU{Roll: 5}))
	if lines := child.Finish(); len(lines) != 1 || !strings.HasPrefix(lines[0], "1 cycles, filtered roll +0.500, late by") {
		t.Errorf("it said %q", lines)
	}
}
