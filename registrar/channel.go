package registrar

import (
	"cmp"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// channelState is a listener, and a ring for each endpoint. The registrar
// introduces a dialer to the listener, and knows nothing of their talk after that.
type channelState struct {
	*entry
	listener *member
	rings    map[*member]*segment
	dials    map[*member]*call // dialers that are being introduced
	calls    map[uint64]*call  // offered to the listener and not released, by its inbound socket
}

const defaultRingCapacity = 64

func (c *channelState) admit(m *member) error {
	switch m.role {
	case pb.Role_ROLE_LISTENER:
		if c.listener != nil {
			return c.inUse("listener", c.listener)
		}
		if err := checkRing(ringSpec(m.spec, nil)); err != nil {
			return err
		}
		c.listener = m
		m.tell(status{ready: true})
	case pb.Role_ROLE_ENDPOINT:
		return c.giveRing(m, ringSpec(m.spec, nil))
	default:
	}
	return nil
}

// ringSpec fills in what one end has left out from what its peer asked for.
func ringSpec(own, peer *pb.Spec) *pb.Spec {
	spec := withSlots(own, peer.GetSize(), cmp.Or(peer.GetCapacity(), defaultRingCapacity))
	spec.Protocol = cmp.Or(own.GetProtocol(), channel.Dual(peer.GetProtocol()))
	return spec
}

func checkRing(spec *pb.Spec) error {
	if n := wire.Slots(spec).Bytes(); n > channel.MaxBytes {
		return errorf(pb.Reason_REASON_INVALID, "%d messages of %d bytes take more than a channel's %d bytes; lower the size or the capacity",
			spec.GetCapacity(), spec.GetSize(), channel.MaxBytes)
	}
	return nil
}

func (c *channelState) giveRing(m *member, spec *pb.Spec) error {
	if err := checkRing(spec); err != nil {
		return err
	}
	ring, err := c.create(m, &pb.Deed{Use: pb.Use_USE_RING, Spec: spec})
	if err != nil {
		return err
	}
	c.keep(m, ring)
	m.grant(ring)
	return nil
}

func (c *channelState) keep(m *member, ring *segment) {
	c.rings[m], c.r.rings[ring.id()] = ring, ringOwner{m, ring}
}

func (c *channelState) restore(m *member, held []*segment) error {
	if m.role == pb.Role_ROLE_LISTENER {
		return c.admit(m)
	}
	if len(held) != 1 || !held[0].madeFor(m, pb.Use_USE_RING) || c.r.rings[held[0].id()].member != nil {
		return errorf(pb.Reason_REASON_INVALID, "the endpoint came back without a ring of its own")
	}
	c.keep(m, c.adopt(held[0]))
	m.has(held[0])
	return nil
}

func (c *channelState) taken(m *member, s *segment) {
	if s.memory == nil { // while we have a socket, its holder's death does not show
		delete(m.holds, s.id())
		s.close()
	}
	if call := c.calls[s.deed.GetParent()]; call != nil && m == c.listener {
		c.connect(call, nil)
	}
}

func (c *channelState) refused(m *member, s *segment, why string) {
	if m != c.listener {
		c.drop(m, cannotUse(why))
		return
	}
	delete(m.holds, s.id())
	if call := c.calls[cmp.Or(s.deed.GetParent(), s.id())]; call != nil {
		delete(c.calls, call.listener.in.id())
		c.connect(call, errorf(pb.Reason_REASON_RESOURCES, "the listener of %q could not take the call: %s", c.name, why))
	}
}

func (c *channelState) released(m *member, id uint64) bool {
	call := c.calls[id]
	if call == nil || m != c.listener {
		return false
	}
	delete(c.calls, id)
	c.connect(call, nil)
	return true
}

func (c *channelState) leave(m *member) {
	if ring := c.rings[m]; ring != nil {
		delete(c.rings, m)
		delete(c.r.rings, ring.id())
		c.release(ring)
	}
	if call := c.dials[m]; call != nil {
		delete(c.dials, m)
		if call.dialer.close(); !call.offered {
			c.hangUp(call)
		}
	}
	if m == c.listener {
		c.listener = nil
		gone := errorf(pb.Reason_REASON_NOT_FOUND, "the listener of %q left during the call; dial again", c.name)
		for dialer := range c.dials {
			c.drop(dialer, gone)
		}
		for _, call := range c.calls {
			c.hangUp(call)
		}
		clear(c.calls)
	}
}

func (c *channelState) settle() {
	var busy *callers // counted only if someone dials
	for _, m := range slices.Clone(c.members) {
		switch ring, call := c.rings[m], c.dials[m]; {
		case m.status.ready:
		case ring == nil:
			if busy == nil {
				busy = c.callers()
			}
			if err := c.introduce(m, busy); err != nil {
				c.drop(m, err)
			}
		case m.stageOf(ring) != taken:
		case call == nil:
			m.tell(status{ready: true})
		case !call.offered:
			c.offer(call)
		}
	}
}

func (*channelState) linger() time.Duration { return 0 }
