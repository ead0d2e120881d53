package daemon_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// supervisor is systemd's end of the notification socket.
type supervisor struct {
	t    testing.TB
	conn *net.UnixConn
}

func supervise(t testing.TB, cmd *exec.Cmd) supervisor {
	path := filepath.Join(testkit.Dir(t), "notify")
	conn := must(net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path}))
	t.Cleanup(func() { _ = conn.Close() })
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+path)
	return supervisor{t, conn}
}

func (s supervisor) next() string {
	s.t.Helper()
	testkit.OK(s.t, s.conn.SetReadDeadline(time.Now().Add(testkit.Patience)))
	buf := make([]byte, 4096)
	n, err := s.conn.Read(buf)
	testkit.OK(s.t, err)
	return string(buf[:n])
}

// activate passes sockets as systemd does. Only a shell knows the pid in time.
func activate(cmd *exec.Cmd, sockets ...*os.File) *exec.Cmd {
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `LISTEN_PID=$$ exec "$@"`, "sh"}, cmd.Args...)
	cmd.Env, cmd.ExtraFiles = append(cmd.Env, fmt.Sprint("LISTEN_FDS=", len(sockets))), sockets
	return cmd
}

func listening(t *testing.T, network, address string) *os.File {
	l := must(net.Listen(network, address))
	f := must(l.(interface{ File() (*os.File, error) }).File())
	t.Cleanup(func() { _, _ = f.Close(), l.Close() })
	return f
}

func TestNotifiesOfReadinessReloadsAndStop(t *testing.T) {
	t.Parallel()
	cmd := command(t, "--config", "policy.toml")
	setPolicy := func(text string) {
		testkit.OK(t, os.WriteFile(filepath.Join(cmd.Dir, "policy.toml"), []byte(text), 0o644))
	}
	setPolicy(testkit.OpenPolicy)
	notices := supervise(t, cmd)
	d := testkit.Run(t, cmd)
	mentions(t, notices.next(), "READY=1")
	c := must(client.Connect(testkit.Context(t), client.WithSocket(filepath.Join(cmd.Dir, "default")))) // with no waiting
	defer c.Close()

	reload := func(text, status string) error {
		setPolicy(text)
		d.Signal(syscall.SIGHUP)
		mentions(t, notices.next(), "RELOADING=1\nMONOTONIC_USEC=")
		mentions(t, notices.next()+"\n", "READY=1\n", status)
		_, err := c.OpenReader(testkit.Context(t), "imu")
		return err
	}
	testkit.OK(t, reload("nonsense", "reload failed"))
	if err := reload("version = 1", "STATUS=Serving\n"); !errors.Is(err, client.ErrDenied) {
		t.Fatalf("got %v under a policy that allows nothing", err)
	}
	d.Signal(syscall.SIGTERM)
	mentions(t, notices.next(), "STOPPING=1")
	ends(t, d, 0, "reload failed", "policy.toml:1", "reloaded")
}

func TestSocketActivationAcrossARestart(t *testing.T) {
	t.Parallel()
	ctx, path := testkit.Context(t), filepath.Join(testkit.Dir(t), "s")
	socket := listening(t, "unix", path)
	bound := must(os.Stat(path))

	first := testkit.Run(t, activate(command(t), socket))
	w := must(connect(t, path, "sensor").OpenWriter(ctx, "imu", client.Spec{}))
	testkit.OK(t, w.Publish([]byte("kept")))
	first.Signal(syscall.SIGTERM)
	ends(t, first, 0)
	if !os.SameFile(bound, must(os.Stat(path))) {
		t.Fatal("it replaced systemd's socket")
	}
	must(os.Stat(path + ".lock"))

	testkit.Run(t, activate(command(t, "--socket", path), socket))
	r := must(connect(t, path, "control").OpenReader(ctx, "imu"))
	if m := must(r.Next(ctx)); string(m.Data) != "kept" {
		t.Fatalf("read %q", m.Data)
	}
}

func TestWrongSocketsFromActivation(t *testing.T) {
	t.Parallel()
	dir := testkit.Dir(t)
	good := listening(t, "unix", dir+"/good")
	for _, c := range []struct {
		cmd  *exec.Cmd
		says string
	}{
		{activate(command(t), good, good), "passed 2 sockets"},
		{activate(command(t, "--socket", dir+"/other"), good), "leave out --socket"},
		{activate(command(t), listening(t, "tcp", "127.0.0.1:0")), "ListenStream="},
		{activate(command(t), listening(t, "unixpacket", dir+"/packets")), "ListenStream="},
		{activate(command(t), listening(t, "unix", "@"+dir)), "ListenStream="},
	} {
		ends(t, testkit.Run(t, c.cmd), 1, c.says)
	}
}
