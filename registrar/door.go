package registrar

import (
	"errors"
	"net"
	"time"

	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// minOpenFiles is the least limit under which the default quotas allow anything.
const minOpenFiles = 128

var errStarved = errorf(pb.Reason_REASON_RESOURCES, "mailboxd has too many open files; raise its limit (ulimit -n, LimitNOFILE=)")

// door is a listening socket that answers even when no descriptor is free.
type door struct {
	*net.UnixListener
	reserve *reserve
}

// accept fails only once the door is closed. starved says that the connection
// has a descriptor that the reserve lacks, and must be refused.
func (d *door) accept() (conn *net.UnixConn, starved bool, err error) {
	for {
		// With no descriptor free, accept fails whether anyone calls or not. A
		// spare that is spent on nobody could go to a segment, and stay there.
		if conn, err = d.AcceptUnix(); err != nil && shm.Called(d.UnixListener) {
			d.reserve.spend(1)
			conn, err = d.AcceptUnix()
		}
		starved = !d.reserve.restock()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return conn, starved, err
		}
		time.Sleep(10 * time.Millisecond)
	}
}
