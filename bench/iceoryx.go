package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/bench"
)

// roudiLock is held by the machine's one iceoryx daemon. Its paths are fixed.
const roudiLock = "/tmp/iox-unique-roudi.lock"

// smallPools has room for aligned payloads of 64 B and of 4 MiB, which the
// default pools lack.
const smallPools = `[general]
version = 1
[[segment]]
[[segment.mempool]]
size = 192
count = 1024
[[segment.mempool]]
size = 4194432
count = 6
`

func (s site) findIceoryx() source {
	headers, _ := filepath.Glob("/usr/include/iceoryx/v2*/iceoryx_posh")
	if len(headers) == 0 || !onPath("iox-roudi") || !onPath("c++") {
		return source{lacks: "g++ iceoryx libiceoryx-posh-dev"}
	}
	include := filepath.Dir(headers[0])
	return source{
		Peer:    bench.Peer{Command: []string{s.path("iceoryx")}, Prepare: startSmallRoudi},
		version: filepath.Base(include),
		compile: []string{
			"c++", "-O2", "-Wall", "-std=c++17", "-DNDEBUG", "-pthread", "-isystem", include, "-o", s.path("iceoryx"),
			s.path("harness", "iceoryx.cpp"), "-liceoryx_posh", "-liceoryx_hoofs", "-liceoryx_platform",
		},
	}
}

func startSmallRoudi(t *bench.Trial) {
	config := filepath.Join(t.Dir, "roudi.toml")
	t.OK(os.WriteFile(config, []byte(smallPools), 0o600))
	startRoudi(t, "--config-file", config)
}

func startDefaultRoudi(t *bench.Trial) { startRoudi(t) }

func startRoudi(t *bench.Trial, args ...string) {
	t.Daemon = new(bench.Process)
	if t.OK(checkNoRoudi()) {
		t.Cleanup(sweepIceoryx)
		startDaemon(t, "iox-roudi", args...)
	}
}

// lockRoudi takes the daemon's lock. Its file need not exist.
func lockRoudi() (unlock func(), err error) {
	f, err := os.Open(roudiLock)
	if errors.Is(err, os.ErrNotExist) {
		return func() {}, nil
	}
	if err == nil {
		if err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			return func() { _ = f.Close() }, nil
		}
		_ = f.Close()
	}
	return nil, fmt.Errorf("another iox-roudi has %s (%w); stop it, or leave iceoryx out with -peers", roudiLock, err)
}

func checkNoRoudi() error {
	unlock, err := lockRoudi()
	if err == nil {
		unlock()
	}
	return err
}

// sweepIceoryx removes what a killed daemon and its clients leave, unless another
// daemon has come since. An orderly stop can hang on a client that died in a call.
func sweepIceoryx() {
	unlock, err := lockRoudi()
	if err != nil {
		return
	}
	defer unlock()
	paths, _ := filepath.Glob("/tmp/mailboxd-bench-[0-9]*")
	if group, err := user.LookupGroupId(strconv.Itoa(os.Getegid())); err == nil {
		paths = append(paths, "/dev/shm/"+group.Name) // the pools
	}
	paths = append(paths, "/dev/shm/iceoryx_mgmt", "/tmp/roudi", "/tmp/roudi.lock", roudiLock)
	for _, path := range paths {
		_ = os.Remove(path)
	}
}
