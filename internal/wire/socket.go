package wire

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	pb "github.com/mailboxd/mailboxd/proto"
)

const (
	// SocketEnv names the variable that overrides the default socket.
	SocketEnv = "MAILBOX_SOCKET"
	// SystemSocket is where root's registrar, and the packaged one, listen.
	SystemSocket = "/run/mailboxd/mailboxd.sock"
)

// userSocket does not depend on the environment, so that a user's shells,
// services and cron jobs all find the same registrar.
func userSocket() string { return fmt.Sprintf("/tmp/mailboxd-%d/mailboxd.sock", os.Geteuid()) }

// ownDir reports whether only this user can have put something into dir.
func ownDir(dir string) bool {
	info, err := os.Lstat(dir)
	if err != nil {
		return false
	}
	st, ok := info.Sys().(*syscall.Stat_t)
	return ok && info.IsDir() && int(st.Uid) == os.Geteuid() && info.Mode().Perm()&0o022 == 0
}

// ListenPath returns where a registrar listens when it is not told.
func ListenPath() (string, error) {
	if path := os.Getenv(SocketEnv); path != "" {
		return path, nil
	}
	if os.Geteuid() == 0 {
		return SystemSocket, nil
	}
	dir := filepath.Dir(userSocket())
	if _ = os.Mkdir(dir, 0o755); !ownDir(dir) {
		return "", fmt.Errorf("%s is not a folder that only you can write; remove it, or pass --socket", dir)
	}
	return userSocket(), nil
}

// DialPath returns where a client looks when it is not told: the user's own
// registrar if there is one, else the system's.
func DialPath() string {
	if path := os.Getenv(SocketEnv); path != "" {
		return path
	}
	if os.Geteuid() == 0 {
		return SystemSocket
	}
	if _, err := os.Stat(userSocket()); err == nil && ownDir(filepath.Dir(userSocket())) {
		return userSocket()
	}
	return SystemSocket
}

// DeskPath returns the descriptor socket that goes with a registrar's socket.
func DeskPath(socket string) string { return socket + ".fd" }

// CheckPath makes sure that a socket's path fits a Unix socket address.
func CheckPath(socket string) error {
	if limit := 107 - len(DeskPath("")); len(socket) > limit {
		return Errorf(pb.Reason_REASON_INVALID, "the socket path %s has %d bytes; choose one of at most %d", socket, len(socket), limit)
	}
	return nil
}

// Retry is the longest pause between attempts to reach a registrar.
const Retry = 50 * time.Millisecond

// Dial returns a connection to a registrar. It connects on first use, and again
// whenever the registrar has gone.
func Dial(socket string) (*grpc.ClientConn, error) {
	return dial(socket, func(conn *net.UnixConn) net.Conn { return conn })
}

func dial(socket string, wrap func(*net.UnixConn) net.Conn) (*grpc.ClientConn, error) {
	if err := CheckPath(socket); err != nil {
		return nil, err
	}
	return grpc.NewClient("passthrough:///mailboxd",
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: socket})
			if err != nil {
				return nil, err
			}
			return wrap(conn), nil
		}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: Retry / 4, Multiplier: 1.6, Jitter: 0.2, MaxDelay: Retry},
			MinConnectTimeout: 10 * time.Second,
		}),
		grpc.WithIdleTimeout(0),
		grpc.WithStaticStreamWindowSize(1<<20), // no pings to measure bandwidth
		grpc.WithStaticConnWindowSize(1<<20),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(1<<28)),
	)
}
