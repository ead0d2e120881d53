package shm

import (
	"errors"
	"math"
	"net"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Credentials is who the kernel says is at the other end of a connection.
type Credentials struct {
	UID    uint32
	PID    int32    // 0 for a process outside this pid namespace
	Groups []uint32 // the primary group, then the supplementary ones
}

// PeerCredentials returns the peer's identity as it was when it connected.
func PeerCredentials(conn *net.UnixConn) (c Credentials, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return c, err
	}
	err = control(raw, "read peer credentials", func(fd int) error {
		cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err != nil {
			return err
		}
		groups, err := peerGroups(fd)
		c = Credentials{cred.Uid, cred.Pid, append([]uint32{cred.Gid}, groups...)}
		return err
	})
	return c, err
}

func peerGroups(fd int) ([]uint32, error) {
	for size := uint32(256); ; {
		groups := make([]uint32, size/4)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		switch {
		case errno == 0:
			return groups[:min(int(size/4), len(groups))], nil
		case errno != unix.ERANGE || int(size/4) <= len(groups):
			return nil, errno
		}
	}
}

// LockFile takes f's exclusive lock, and reports whether it was free.
func LockFile(f *os.File) (bool, error) {
	raw, err := f.SyscallConn()
	if err != nil {
		return false, err
	}
	err = control(raw, "lock "+f.Name(), func(fd int) error { return unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}

// OpenFileLimit returns how many descriptors this process may have.
func OpenFileLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 1024
	}
	return int(min(limit.Cur, math.MaxInt32))
}
