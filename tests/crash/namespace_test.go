package crash

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

const decade = 10 * 365 * 24 * time.Hour

// farBack is about as far as a clock can be set back: it may not go below zero.
func farBack() time.Duration { return -time.Duration(shm.Now()) / 100 * 99 }

// apart makes a command run in namespaces of its own, with its clock offset.
func apart(t *testing.T, offset time.Duration, cmd *exec.Cmd) *exec.Cmd {
	testkit.NeedRoot(t)
	unshare := testkit.NeedTool(t, "unshare")
	args := []string{
		"--pid", "--mount", "--net", "--ipc", "--time", fmt.Sprint("--monotonic=", int64(offset.Seconds())),
		"--fork", "--kill-child", "--mount-proc",
	}
	testkit.Need(t, exec.Command(unshare, append(args, "true")...).Run() == nil, "pid, mount and time namespaces")
	if cmd.Path == "/proc/self/exe" {
		self, err := os.Executable()
		testkit.OK(t, err)
		cmd.Path = self
	}
	cmd.Path, cmd.Args = unshare, append(append(append([]string{unshare}, args...), cmd.Path), cmd.Args[1:]...)
	return cmd
}

// jail is the order "jail DIR": make the empty DIR the root, with nothing in it
// but the socket's folder, under another path.
func jail(_ context.Context, h *hand, order words) (any, error) {
	if os.Getpid() != 1 {
		return nil, errors.New("this process has no namespaces of its own")
	}
	root, folder := order[1], filepath.Dir(h.socket)
	h.socket = filepath.Join("/run", filepath.Base(h.socket))
	return "ok", errors.Join(
		os.Mkdir(root+"/run", 0o755), unix.Mount(folder, root+"/run", "", unix.MS_BIND, ""), unix.Chroot(root), os.Chdir("/"))
}

func (r *rig) jailed(offset time.Duration) *party {
	root := testkit.Dir(r)
	p := &party{Child: testkit.Run(r, apart(r.T, offset, testkit.Command("puppet", r.socket))), t: r.T}
	p.do("jail %s", root)
	return p
}

// daemonApart starts mailboxd in namespaces of its own, and returns what kills it.
func daemonApart(t *testing.T, socket string, offset time.Duration) (kill func()) {
	child := testkit.Run(t, apart(t, offset, exec.Command(testkit.Build(t, "cmd/mailboxd"), "--socket", socket)))
	var conn *net.UnixConn
	testkit.Eventually(t, "mailboxd listens", func() bool {
		conn, _ = net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
		return conn != nil
	})
	defer conn.Close()
	who, err := shm.PeerCredentials(conn) // its pid, as this process numbers it
	testkit.OK(t, err)
	return func() {
		testkit.OK(t, syscall.Kill(int(who.PID), syscall.SIGKILL))
		child.Wait() // unshare outlives it
	}
}

// trueAge makes sure that a message's age, as its receiver and the daemon tell it,
// lies between what the test's own clock allows.
func (r *rig) trueAge(k kind, from, to *party, serial int) {
	r.Helper()
	before := time.Now()
	from.do("put %d", serial)
	after := time.Now()
	time.Sleep(20 * time.Millisecond) // so that an age of 0 is wrong
	check := func(whose string, age func() int64) {
		const slack = 5 * time.Millisecond // for aligning the clocks
		least := time.Since(after) - slack
		if got, most := time.Duration(age()), time.Since(before)+slack; got < least || got > most {
			r.Errorf("%s: %s gives an age of %v, want %v to %v", k.name, whose, got, least, most)
		}
	}
	if k != channels {
		check("Inspect", func() int64 {
			return r.inspect(k.name, "the age is known", func(info *pb.Info) bool { return info.AgeNs != nil }).GetAgeNs()
		})
	}
	to.says("get", serial)
	check("the receiver", func() int64 { return int64(to.number("age")) })
}

func TestNamespaces(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name                    string
		from, to, daemon, again time.Duration
	}{
		{"sender ahead", decade, farBack(), 0, 0},
		{"receiver ahead, daemon apart", farBack(), decade, 2 * decade, farBack()},
	} {
		t.Run(c.name, func(t *testing.T) {
			var r *rig
			var restart func()
			if c.daemon == 0 {
				r = newRig(t)
				restart = r.daemon.Restart
			} else {
				r = rigAt(t, filepath.Join(testkit.Dir(t), "s"))
				kill := daemonApart(t, r.socket, c.daemon)
				restart = func() { kill(); daemonApart(t, r.socket, c.again) }
			}
			pairs := map[kind][2]*party{}
			for _, k := range kinds {
				from, to := r.jailed(c.from), r.jailed(c.to)
				k.join(from, to, k.name)
				r.trueAge(k, from, to, 1)
				pairs[k] = [2]*party{from, to}
			}
			restart()
			for k, members := range map[kind]int{mailboxes: 2, queues: 2, channels: 3} {
				r.attached(k.name, members)
				r.trueAge(k, pairs[k][0], pairs[k][1], 2)
			}

			// Deaths show across namespaces, where every process has pid 1.
			pairs[queues][0].do("begin")
			for _, pair := range pairs {
				pair[0].Kill()
			}
			testkit.Eventually(t, "the writer is gone", func() bool { return pairs[mailboxes][1].do("alive") == "false" })
			pairs[channels][1].fails("get", "ErrPeerDied")
			for _, k := range []kind{mailboxes, queues} {
				successor := r.jailed(c.to)
				successor.do("open %s %s", k.from, k.name)
				successor.passes(pairs[k][1], 3)
			}
		})
	}
}
