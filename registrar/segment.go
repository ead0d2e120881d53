package registrar

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"

	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// segment is a memfd that an entry owns, or a socket on its way to a member.
type segment struct {
	deed     *pb.Deed
	encoded  []byte
	typeHash uint64
	file     *shm.File
	memory   *shm.Mapping // read-only; nil for a socket

	// These are set while an entry owns it.
	payer *account
	flows *flows
	sends bool // a page whose counters are a producer's
}

func (s *segment) id() uint64    { return s.deed.GetId() }
func (s *segment) bytes() []byte { return s.memory.Bytes() }

// memfdName ties a memfd to its deed and to this socket. Nobody can rename a
// memfd, so a later registrar here can believe a deed that a client brings back,
// with no state on disk.
func (r *Registrar) memfdName(name string, deed []byte) string {
	return fmt.Sprintf("mailboxd:%s:%x", name, sha256.Sum256(append([]byte(r.site.realPath+"\x00"), deed...)))
}

// issue completes a deed for a member.
func (e *entry) issue(m *member, deed *pb.Deed) *segment {
	deed.Id, deed.Name, deed.Layout = rand.Uint64()|1, e.name, wire.Layout
	deed.Owner, deed.BornNs = m.process, shm.Now()
	encoded, _ := proto.Marshal(deed) // its strings came through proto, so they are valid
	return &segment{deed: deed, encoded: encoded, typeHash: hashOf(deed.GetSpec().GetType())}
}

// create makes a segment, charged to m's user. It has no pages yet: whoever
// first allocates a page is charged for it by the kernel.
func (e *entry) create(m *member, deed *pb.Deed) (*segment, error) {
	size := wire.Bytes(deed)
	if err := e.r.afford(m.caller.process.account, int64(size)); err != nil {
		return nil, err
	}
	s := e.issue(m, deed)
	var err error
	if s.file, err = shm.Create(e.r.memfdName(e.name, s.encoded), size); err == nil {
		s.memory, err = s.file.Map(size, false)
	}
	if err != nil {
		s.close()
		return nil, outOfResources(err)
	}
	e.own(s)
	return s, nil
}

func outOfResources(err error) error { return errorf(pb.Reason_REASON_RESOURCES, "mailboxd: %v", err) }

func (e *entry) own(s *segment) {
	e.segments[s.id()] = s
	s.payer, s.flows = e.r.account(s.deed.GetOwner().GetUid()), e.flowsOf(s.deed.GetOwner().GetLabel())
	e.r.charge(s.payer, int64(wire.Bytes(s.deed)))
}

// release gives up a segment that members have been told to let go of, or nil.
func (e *entry) release(s *segment) {
	if s == nil || s.payer == nil {
		return
	}
	s.flows.add(s, 1)
	e.r.charge(s.payer, -int64(wire.Bytes(s.deed)))
	delete(e.segments, s.id())
	s.payer = nil
	s.close()
}

func (s *segment) close() {
	s.memory.Retire()
	s.file.Close()
}

func (s *segment) writableBy(role pb.Role) bool {
	return role != pb.Role_ROLE_READER || s.deed.GetUse() != pb.Use_USE_DATA
}

// copyFor returns the descriptor to send. Each holder of a segment gets an open
// file of its own, because that is what its place lock belongs to.
func (s *segment) copyFor(role pb.Role) (*shm.File, error) {
	if s.memory == nil {
		return s.file.Dup()
	}
	if s.writableBy(role) {
		return s.file.Reopen(true)
	}
	if f, err := s.file.Reopen(false); err == nil {
		return f, nil
	}
	// A reader under our uid can spoil the file's mode. It is the seals that
	// protect the data, so that must not keep other readers out.
	return s.file.Dup()
}

// verify closes a segment to further writers, now that its only one has mapped
// it. That writer can make the call block, so the mutex is not held.
func (s *segment) verify(role pb.Role) error {
	if use := s.deed.GetUse(); use != pb.Use_USE_RING && (use != pb.Use_USE_DATA || role != pb.Role_ROLE_WRITER) {
		return nil
	}
	_ = s.file.Seal(shm.Closed) // it fails if the seals are final; Check says if they will do
	if err := s.file.Check(wire.Bytes(s.deed), shm.Closed); err != nil {
		return errorf(pb.Reason_REASON_INVALID, "evicted: the client spoilt its segment: %v", err)
	}
	return nil
}
