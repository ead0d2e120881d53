package mbctl

import (
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/mailboxd/mailboxd/shm"
)

// A writer keeps a descriptor and a mapping for each of up to 1,024 readers.
const (
	enoughFiles    = 2048
	enoughMappings = 8192
)

// slowClocks are the clock sources that cost a system call to read, or are coarse.
var slowClocks = []string{"hpet", "acpi_pm", "pit", "jiffies", "refined-jiffies"}

// checkMachine checks what needs no daemon. root holds /proc and /sys.
func checkMachine(root fs.FS) []check {
	// setting judges the text of one of the kernel's files.
	setting := func(name, path string, judge func(text string) check) check {
		c := check{Status: checkSkipped, Detail: "cannot read /" + path}
		if text, err := fs.ReadFile(root, path); err == nil {
			c = judge(strings.TrimSpace(string(text)))
		}
		c.Name = name
		return c
	}
	seals := check{Name: "seals", Status: checkOK, Detail: "a sealed memfd refused a write"}
	if err := shm.CheckKernel(); err != nil {
		seals = check{"seals", checkFail, err.Error(), "use Linux 5.10 or later, mount /proc, and allow memfd_create in any seccomp filter"}
	}
	waitv := check{Name: "futex_waitv", Status: checkOK, Detail: "one system call waits on many handles"}
	if !shm.HasWaitv() {
		waitv = check{"futex_waitv", checkWarn, "missing, so waits use a slower fallback", "use Linux 5.16 or later, and allow futex_waitv in any seccomp filter"}
	}
	files := shm.OpenFileLimit()
	return []check{
		setting("kernel", "proc/sys/kernel/osrelease", func(release string) check {
			var major, minor int
			_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor) // what it cannot read counts as old
			return check{Detail: "Linux " + release}.unless(major > 5 || major == 5 && minor >= 10, checkWarn, "use Linux 5.10 or later; older ones are not supported")
		}),
		seals,
		waitv,
		check{Name: "open_files", Detail: fmt.Sprintf("%d for this process", files)}.unless(files >= enoughFiles, checkWarn,
			fmt.Sprintf("a writer needs one for each reader; raise the hard limit to %d (ulimit -Hn, LimitNOFILE=)", enoughFiles)),
		setting("mappings", "proc/sys/vm/max_map_count", func(text string) check {
			n, _ := strconv.Atoi(text)
			return check{Detail: text + " for each process"}.unless(n >= enoughMappings, checkWarn, "run sysctl -w vm.max_map_count=65530")
		}),
		setting("clock_source", "sys/devices/system/clocksource/clocksource0/current_clocksource", func(source string) check {
			return check{Detail: source}.unless(!slices.Contains(slowClocks, source), checkWarn,
				"each message reads this clock, which is slow or coarse; boot with clocksource=tsc if the processor allows")
		}),
	}
}
