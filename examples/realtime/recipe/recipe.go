// Package recipe prepares a goroutine to be a control loop. It is an example to
// copy and adapt, and no part of mailboxd's API. docs/realtime.md explains it.
package recipe

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"

	"golang.org/x/sys/unix"
)

// Apply takes all five steps, for the calling goroutine. Call it after opening
// the loop's handles. The loop must then sleep in every cycle.
func Apply(cpu, priority int, heap int64) error {
	TameCollector(heap)
	if err := Pin(cpu); err != nil {
		return err
	}
	if err := Vacate(cpu); err != nil {
		return err
	}
	if err := LockMemory(); err != nil {
		return err
	}
	return Prioritise(priority)
}

// TameCollector lets the collector run only as the process nears heap bytes, so
// never in a process that has stopped allocating. It also keeps two of the
// runtime's processors spare, because a goroutine that wakes needs a free one.
func TameCollector(heap int64) {
	runtime.GOMAXPROCS(runtime.NumCPU() + 2)
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(heap)
	runtime.GC()
}

// Pin keeps the goroutine on its thread, and that thread on one CPU.
func Pin(cpu int) error {
	runtime.LockOSThread()
	var set unix.CPUSet
	if cpu >= 0 {
		set.Set(cpu)
	}
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("cannot pin to CPU %d: %w; choose one of Cpus_allowed_list in /proc/self/status", cpu, err)
	}
	return nil
}

// Vacate moves the process's threads off a CPU, except those pinned to it. At
// times Go's runtime makes one thread spin until another has finished, and a
// real-time thread that spins keeps that other from running on its CPU.
func Vacate(cpu int) error {
	for moved := true; moved; { // one may have started another before it was moved
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return fmt.Errorf("cannot list this process's threads: %w; mount /proc", err)
		}
		moved = false
		for _, thread := range threads {
			var set unix.CPUSet
			id, _ := strconv.Atoi(thread.Name())
			if unix.SchedGetaffinity(id, &set) == nil && set.IsSet(cpu) && set.Count() > 1 {
				set.Clear(cpu)
				moved = unix.SchedSetaffinity(id, &set) == nil || moved // it may have ended
			}
		}
	}
	return nil
}

// LockMemory keeps all of the process's memory in RAM, now and later.
func LockMemory() error {
	if err := unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE); err != nil {
		return fmt.Errorf("cannot lock memory: %w; grant CAP_IPC_LOCK, or set ulimit -l unlimited (systemd: LimitMEMLOCK=infinity)", err)
	}
	return nil
}

// Prioritise puts a pinned thread ahead of all ordinary ones. Such a thread could
// starve its CPU, so the kernel is told to kill the process if it runs for a
// second without sleeping.
func Prioritise(priority int) error {
	if priority < 1 || priority > 99 {
		return fmt.Errorf("cannot take priority %d: choose from 1 to 99", priority)
	}
	var limit unix.Rlimit
	err := unix.Getrlimit(unix.RLIMIT_RTTIME, &limit)
	if err == nil {
		most := min(limit.Max, 1e6) // microseconds
		err = unix.Setrlimit(unix.RLIMIT_RTTIME, &unix.Rlimit{Cur: most, Max: most})
	}
	if err != nil {
		return fmt.Errorf("cannot limit real-time CPU use: %w", err)
	}
	attr := unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: uint32(priority), Flags: unix.SCHED_FLAG_RESET_ON_FORK}
	if err := unix.SchedSetAttr(0, &attr, 0); err != nil {
		return fmt.Errorf("cannot take real-time priority %d: %w; grant CAP_SYS_NICE, or set ulimit -r %[1]d (systemd: LimitRTPRIO=%[1]d)", priority, err)
	}
	return nil
}
