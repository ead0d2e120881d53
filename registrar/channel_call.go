package registrar

import (
	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// call is a new conversation. The dialer takes its sockets first, then the
// listener. From then on it counts against the dialer until the listener is done
// with it, so that a dialer cannot pile up conversations by leaving us.
type call struct {
	from             *member
	dialer, listener sockets
	offered          bool
}

// sockets is one end's two lanes.
type sockets struct{ in, out *segment }

func (s sockets) close() {
	s.in.close()
	s.out.close()
}

func (s sockets) grant(m *member) {
	m.grant(s.in)
	m.grant(s.out)
}

func (c *channelState) sockets(m *member, spec *pb.Spec, in, out *shm.File) sockets {
	s := sockets{in: c.issue(m, &pb.Deed{Use: pb.Use_USE_INBOUND, Spec: spec})}
	s.out = c.issue(m, &pb.Deed{Use: pb.Use_USE_OUTBOUND, Parent: s.in.id()})
	s.in.file, s.out.file = in, out
	return s
}

// introduce starts a dialer's call, or tells it what it is waiting for.
func (c *channelState) introduce(m *member) error {
	if c.listener == nil {
		m.tell(status{}.with(errorf(pb.Reason_REASON_NOT_FOUND, "nobody listens on %q", c.name)))
		return nil
	}
	// A dialer does not get to choose how much memory the listener spends.
	theirs := ringSpec(c.listener.spec, &pb.Spec{Protocol: m.spec.GetProtocol()})
	if err := c.checkCalls(m, theirs); err != nil {
		m.tell(status{}.with(err))
		return nil
	}
	ours := ringSpec(m.spec, theirs)
	if err := channel.CheckDual(channel.Terms{Protocol: ours.GetProtocol()}, channel.Terms{Protocol: theirs.GetProtocol()}); err != nil {
		return errorf(pb.Reason_REASON_PROTOCOL, "%v; the listener of %q follows %q", err, c.name, theirs.GetProtocol())
	}
	if err := c.giveRing(m, ours); err != nil {
		return err
	}
	upOut, upIn, err := shm.SocketPair()
	if err != nil {
		return outOfResources(err)
	}
	downOut, downIn, err := shm.SocketPair()
	if err != nil {
		shm.CloseAll([]*shm.File{upOut, upIn})
		return outOfResources(err)
	}
	call := &call{from: m, dialer: c.sockets(m, ours, downIn, upOut), listener: c.sockets(m, theirs, upIn, downOut)}
	c.dials[m] = call
	call.dialer.grant(m)
	m.tell(status{})
	return nil
}

// checkCalls keeps one user to a quarter of the conversations that the
// listener's quota pays for, and one process to half of that.
func (c *channelState) checkCalls(m *member, ring *pb.Spec) error {
	quota := c.r.policy.Quota(c.listener.caller.UID)
	limit := max(2, min(1024, quota.Slots/4, quota.Memory/int64(channel.Bytes(wire.Slots(ring)))/4))
	var byUser, byProcess int64
	count := func(call *call) {
		if call.from.caller.UID == m.caller.UID {
			if byUser++; call.from.caller.is(m.caller) {
				byProcess++
			}
		}
	}
	for _, call := range c.calls {
		count(call)
	}
	for _, call := range c.dials {
		if !call.offered {
			count(call)
		}
	}
	if byUser >= limit || byProcess >= limit/2 {
		return errorf(pb.Reason_REASON_QUOTA, "the listener of %q has not finished with earlier calls: it takes %d at a time from a user, and %d from a process",
			c.name, limit, limit/2)
	}
	return nil
}

func (c *channelState) offer(call *call) {
	call.offered, c.calls[call.listener.in.id()] = true, call
	call.listener.grant(c.listener)
}

// connect ends an introduction, well or with err. The dialer may have left.
func (c *channelState) connect(call *call, err error) {
	if call.listener.close(); err != nil {
		c.drop(call.from, err)
	}
	call.dialer.close()
	delete(c.dials, call.from)
}
