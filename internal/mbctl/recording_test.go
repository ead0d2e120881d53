package mbctl

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

// eachRecording runs a test on generated lines, and on real recordings where
// they lie beside the checkout.
func eachRecording(t *testing.T, names []string, test func(r rig, path string, lines []string)) {
	for _, name := range append(names, "generated") {
		t.Run(name, func(t *testing.T) {
			r, path := newRig(t), filepath.Join(testkit.Root(), "..", "shared", "data", name)
			if name == "generated" {
				var text strings.Builder
				for i := range 1500 {
					fmt.Fprintf(&text, "%d,%s\n%s", i, strings.Repeat("x", i%150), strings.Repeat("\n", i%2))
				}
				path = r.file(text.String())
			}
			text, err := os.ReadFile(path)
			if err != nil {
				t.Skipf("the recording is not part of the project: %v", err)
			}
			test(r, path, linesOf(string(text)))
		})
	}
}

func linesOf(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}

// gather starts commands that each print to a file, and returns what they have so far.
func (r rig) gather(n int, line string) (printed func(i int) string, interrupt func()) {
	dir := r.t.TempDir()
	var cmds []*exec.Cmd
	var waits []func() int
	for i := range n {
		out, err := os.Create(filepath.Join(dir, fmt.Sprint(i)))
		testkit.OK(r.t, err)
		cmd := r.command(line)
		cmd.Stdout, cmd.Stderr = out, out
		cmds, waits = append(cmds, cmd), append(waits, r.launch(cmd))
		testkit.OK(r.t, out.Close())
	}
	printed = func(i int) string {
		text, err := os.ReadFile(filepath.Join(dir, fmt.Sprint(i)))
		testkit.OK(r.t, err)
		return string(text)
	}
	return printed, func() {
		for i, cmd := range cmds {
			testkit.OK(r.t, cmd.Process.Signal(syscall.SIGINT))
			equal(r.t, waits[i](), 0)
		}
	}
}

func TestRecordingReachesThreeReaders(t *testing.T) {
	eachRecording(t, []string{"imu.csv", "candump.log"}, func(r rig, path string, lines []string) {
		printed, interrupt := r.gather(3, "echo imu")
		r.awaitMembers("imu", pb.Role_ROLE_READER, 3)
		r.ok("pub imu --rate 5000 --file "+path, "")
		for i := range 3 {
			testkit.Eventually(r.t, "the last line comes", func() bool { return strings.HasSuffix(printed(i), lines[len(lines)-1]+"\n") })
		}
		interrupt()
		for i := range 3 {
			rest := lines
			for line := range strings.Lines(printed(i)) {
				at := slices.Index(rest, strings.TrimSuffix(line, "\n"))
				if at < 0 {
					r.t.Fatalf("reader %d printed %q, which is no line of the input, or is out of order", i, line)
				}
				rest = rest[at+1:]
			}
		}
	})
}

func TestRecordingGoesThroughAQueue(t *testing.T) {
	eachRecording(t, []string{"candump.log"}, func(r rig, path string, lines []string) {
		r.ok("queue send one --file "+path, "")
		equal(r.t, r.ok("queue recv one --timeout 50ms", ""), strings.Join(lines, "\n")+"\n")

		var senders []*testkit.Child
		for range 4 {
			senders = append(senders, r.start("queue send many --file "+path))
		}
		printed, interrupt := r.gather(3, "queue recv many")
		r.awaitMembers("many", pb.Role_ROLE_CONSUMER, 3)
		for _, s := range senders {
			s.Finish()
		}
		r.await("many", "the queue is empty", func(e entry) bool { return e.Depth == 0 })
		interrupt()
		got, want := map[string]int{}, map[string]int{}
		for _, line := range linesOf(printed(0) + printed(1) + printed(2)) {
			got[line]++
		}
		for _, line := range lines {
			want[line] += 4
		}
		if !maps.Equal(got, want) {
			r.t.Error("not every line came once for each sender")
		}
	})
}
