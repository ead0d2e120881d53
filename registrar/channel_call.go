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
	offered, hungUp  bool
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
func (c *channelState) introduce(m *member, busy *callers) error {
	if !busy.room(m) {
		m.tell(busy.wait)
		return nil
	}
	// A dialer does not get to choose how much memory the listener spends.
	theirs := ringSpec(c.listener.spec, &pb.Spec{Protocol: m.spec.GetProtocol()})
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
	if err := c.r.claim(m.caller, introductions); err != nil {
		shm.CloseAll([]*shm.File{upOut, upIn, downOut, downIn})
		return err
	}
	busy.add(m)
	call := &call{from: m, dialer: c.sockets(m, ours, downIn, upOut), listener: c.sockets(m, theirs, upIn, downOut)}
	c.dials[m] = call
	call.dialer.grant(m)
	m.tell(status{})
	return nil
}

// callers is how many conversations each user and process has with the listener.
// A user gets a quarter of those that the listener's quota pays for, and a
// process half of that.
type callers struct {
	limit     int64
	users     map[*account]int64
	processes map[*process]int64
	wait      status // for a dialer that finds no listener, or is past its limit
}

func (c *channelState) callers() *callers {
	n := &callers{users: map[*account]int64{}, processes: map[*process]int64{}}
	if c.listener == nil {
		n.wait = n.wait.with(errorf(pb.Reason_REASON_NOT_FOUND, "nobody listens on %q", c.name))
		return n
	}
	quota, ring := c.r.policy.Quota(c.listener.caller.UID), channel.Bytes(wire.Slots(ringSpec(c.listener.spec, nil)))
	n.limit = max(2, min(1024, quota.Slots/4, quota.Memory/int64(ring)/4))
	n.wait = n.wait.with(errorf(pb.Reason_REASON_QUOTA,
		"the listener of %q has not finished with earlier calls: it takes %d at a time from a user, and %d from a process",
		c.name, n.limit, n.limit/2))
	for _, call := range c.calls {
		n.add(call.from)
	}
	for _, call := range c.dials {
		if !call.offered {
			n.add(call.from)
		}
	}
	return n
}

func (n *callers) add(m *member) {
	n.users[m.caller.process.account]++
	n.processes[m.caller.process]++
}

func (n *callers) room(m *member) bool {
	return n.users[m.caller.process.account] < n.limit && n.processes[m.caller.process] < n.limit/2
}

// hangUp closes our copies of a call's sockets.
func (c *channelState) hangUp(call *call) {
	if !call.hungUp {
		call.hungUp = true
		call.dialer.close()
		call.listener.close()
		c.r.unclaim(call.from.caller, introductions)
	}
}

func (c *channelState) offer(call *call) {
	call.offered, c.calls[call.listener.in.id()] = true, call
	call.listener.grant(c.listener)
}

// connect ends an introduction, well or with err. The dialer may have left.
func (c *channelState) connect(call *call, err error) {
	if c.hangUp(call); err != nil {
		c.drop(call.from, err)
	}
	delete(c.dials, call.from)
}
