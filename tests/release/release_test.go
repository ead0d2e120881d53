// Package release runs programs built from earlier releases beside today's.
package release

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestMain(m *testing.M) { testkit.Main(m, nil) }

// releases are commits of this repository, oldest first.
var releases = []string{"b54de8f7f3629d0c8cea8f0c6f9792c383b0a273"}

const partyFolder = "tests/release/party"

// build is the programs of one version.
type build struct{ name, daemon, party string }

func buildRelease(t *testing.T, commit string) build {
	git := func(args ...string) *exec.Cmd {
		return exec.Command(testkit.NeedTool(t, "git"), append([]string{"-c", "safe.directory=*", "-C", testkit.Root()}, args...)...)
	}
	testkit.Need(t, git("cat-file", "-e", commit).Run() == nil, "the repository's history")
	dir := t.TempDir()
	run := func(cmd *exec.Cmd) {
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%q: %v\n%s", cmd.Args, err, out)
		}
	}
	run(git("archive", "--output", filepath.Join(dir, "source.tar"), commit))
	run(exec.Command("tar", "xf", "source.tar"))
	testkit.OK(t, os.CopyFS(filepath.Join(dir, "party"), os.DirFS(filepath.Join(testkit.Root(), partyFolder))))
	run(exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", "bin/", "./cmd/mailboxd", "./party"))
	return build{"released", filepath.Join(dir, "bin", "mailboxd"), filepath.Join(dir, "bin", "party")}
}

func TestReleasedProgramsWorkBesideNewOnes(t *testing.T) {
	today := build{"new", testkit.Build(t, "cmd/mailboxd"), testkit.Build(t, partyFolder)}
	for _, commit := range releases {
		both := []build{buildRelease(t, commit), today}
		for _, sender := range both {
			for _, receiver := range both {
				t.Run(fmt.Sprintf("%.7s, %s to %s", commit, sender.name, receiver.name), func(t *testing.T) {
					upgrade(t, sender, receiver, both...)
				})
			}
		}
	}
}

// upgrade replaces one daemon by the next, under two programs that keep running.
func upgrade(t *testing.T, sender, receiver build, daemons ...build) {
	socket := filepath.Join(testkit.Dir(t), "s")
	start := func(program string, args ...string) *testkit.Child {
		cmd := exec.Command(program, args...)
		cmd.Env = append(os.Environ(), wire.SocketEnv+"="+socket)
		return testkit.Run(t, cmd)
	}
	from, to := start(sender.party, "sender"), start(receiver.party, "receiver")
	sent := 0
	pass := func(name string) {
		t.Helper()
		from.Say(name)
		to.Say(name)
		sent++
		to.Expect(fmt.Sprint(sent, sent, sent))
		from.Expect("received")
	}
	conn, err := wire.Dial(socket)
	testkit.OK(t, err)
	defer conn.Close()

	for _, d := range daemons {
		daemon := start(d.daemon)
		pass(d.name)
		testkit.Eventually(t, "the first mailbox has its writer and its reader", func() bool {
			info, _ := pb.NewRegistrarClient(conn).Inspect(t.Context(), &pb.InspectRequest{Name: daemons[0].name + "/mailbox"})
			members := info.GetMembers()
			return len(members) == 2 && !members[0].GetAbsent() && !members[1].GetAbsent()
		})
		pass(daemons[0].name)
		daemon.Kill()
	}
}
