package registrar

import (
	"github.com/mailboxd/mailboxd/channel"
	pb "github.com/mailboxd/mailboxd/proto"
)

// ringOwner is a ring, and the endpoint that sends in it.
type ringOwner struct {
	*member
	ring *segment
}

func (c *channelState) describe(info *pb.Info, _ detail) func() {
	if c.listener != nil {
		info.Spec = ringSpec(c.listener.spec, nil)
	}
	readers := map[uint64]ringOwner{} // by the ring that they read
	for m, ring := range c.rings {
		readers[channel.Inspect(ring.bytes()).Reading] = ringOwner{m, ring}
	}
	steps := map[*pb.Member]int{}
	for i, m := range c.members {
		ring, shown := c.rings[m], info.Members[i]
		if ring == nil {
			continue
		}
		countInto(shown, ring)
		st := channel.Inspect(ring.bytes())
		peer := c.r.rings[st.Reading]
		if st.Reading == 0 { // it has not looked for a message yet
			peer = readers[ring.id()]
		}
		if peer.member != nil {
			sent := channel.Inspect(peer.ring.bytes()).Sent.Position.Get()
			shown.Peer, shown.Lag = peer.id, min(sent-min(sent, st.Received.Position.Get()), uint64(peer.ring.deed.GetSpec().GetCapacity()))
			info.Depth += int64(shown.Lag)
		}
		if info.Seals == "" && m.status.ready {
			info.Seals = sealsOf(ring)
		}
		if shown.Protocol = ring.deed.GetSpec().GetProtocol(); shown.Protocol != "" {
			steps[shown] = st.Step
		}
	}
	return func() {
		for shown, step := range steps {
			if p, err := channel.Parse(shown.Protocol); err == nil {
				shown.Step = p.Describe(step)
			}
		}
	}
}
