package registrar

import (
	"cmp"

	"github.com/mailboxd/mailboxd/internal/layout"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// withSlots fills in a spec's size and capacity: up to most slots, in 16 MiB.
func withSlots(asked *pb.Spec, size, most int64) *pb.Spec {
	size = cmp.Or(asked.GetSize(), size, wire.DefaultSize)
	return &pb.Spec{Size: size, Capacity: cmp.Or(asked.GetCapacity(), min(max(16<<20/size, 2), most)), Type: asked.GetType()}
}

// checkType makes sure that a member and a segment agree. Anyone may look at
// typed values as bytes, but not add bytes to them.
func checkType(m *member, s *segment) error {
	if m.typeHash == s.typeHash || m.typeHash == 0 && m.role != pb.Role_ROLE_PRODUCER {
		return nil
	}
	return errorf(pb.Reason_REASON_MISMATCH,
		"%q holds %s, but this handle wants %s; use the same type on both sides, and if what it holds is left over from an older program, run mbctl rm",
		m.entry.name, layout.String(s.deed.GetSpec().GetType()), layout.String(m.spec.GetType()))
}

func hashOf(t *pb.Type) uint64 {
	if t == nil {
		return 0
	}
	return layout.Hash(t)
}
