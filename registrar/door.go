package registrar

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"

	pb "github.com/mailboxd/mailboxd/proto"
)

// minOpenFiles is the least limit under which the default quotas allow anything.
const minOpenFiles = 128

var errStarved = errorf(pb.Reason_REASON_RESOURCES, "mailboxd has too many open files; raise its limit (ulimit -n, LimitNOFILE=)")

// door is a listening socket. It keeps descriptors in reserve, so that a caller
// can still be told when there are none left, rather than wait in silence.
type door struct {
	*net.UnixListener

	mu     sync.Mutex
	spares []*os.File
	closed bool
}

const spares = 2

func newDoor(l *net.UnixListener) *door {
	d := &door{UnixListener: l}
	d.restock()
	return d
}

// restock fills the reserve, and reports whether it could.
func (d *door) restock() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.spares) < spares && !d.closed {
		spare, err := os.Open("/proc/self")
		if err != nil {
			return false
		}
		d.spares = append(d.spares, spare)
	}
	return true
}

func (d *door) spend(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for ; n > 0 && len(d.spares) > 0; n-- {
		_ = d.spares[0].Close()
		d.spares = d.spares[1:]
	}
}

// accept fails only once the door is closed. starved says that the connection
// has cost a descriptor of the reserve, and must be refused.
func (d *door) accept() (conn *net.UnixConn, starved bool, err error) {
	for {
		if d.restock() {
			conn, err = d.AcceptUnix()
		}
		if conn == nil && !errors.Is(err, net.ErrClosed) {
			// With no descriptor free, accept fails whether anyone calls or not.
			d.spend(1)
			_ = d.SetDeadline(time.Now().Add(time.Millisecond))
			conn, err = d.AcceptUnix()
			_ = d.SetDeadline(time.Time{})
			starved = !d.restock()
		}
		if conn != nil || errors.Is(err, net.ErrClosed) {
			return conn, starved, err
		}
		starved = false
		time.Sleep(10 * time.Millisecond)
	}
}

func (d *door) Close() error {
	d.mu.Lock()
	d.closed = true
	d.mu.Unlock()
	d.spend(spares)
	return d.UnixListener.Close()
}
