package shm_test

import (
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

func TestRetiredAddressesComeBackWithTheCollectorOff(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	addressSpace := func() int {
		statm, err := os.ReadFile("/proc/self/statm")
		testkit.OK(t, err)
		pages, err := strconv.Atoi(strings.Fields(string(statm))[0])
		testkit.OK(t, err)
		return pages * os.Getpagesize()
	}
	const size = 4 << 30
	f, err := shm.Create("retired", size)
	testkit.OK(t, err)
	defer f.Close()
	before := addressSpace()
	for range 40 {
		m, err := f.Map(size, false)
		testkit.OK(t, err)
		m.Retire()
	}
	testkit.Eventually(t, "most of the addresses are back", func() bool { return addressSpace()-before < 30*size })
}
