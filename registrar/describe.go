package registrar

import (
	"maps"
	"slices"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// detail is what Inspect adds to List.
type detail struct{ buffers, value bool }

// Snapshot describes everything, as the List call does for a user who may
// inspect every name.
func (r *Registrar) Snapshot() *pb.ListResponse { return r.list(nil) }

// list describes what a caller, or nil for the registrar itself, may see. It
// takes the mutex for one entry at a time, so that opens go on meanwhile.
func (r *Registrar) list(c *caller) *pb.ListResponse {
	r.mu.Lock()
	p := r.policy
	visible := func(name string) bool { return c == nil || p.Allows(c.Credentials, policy.Inspect, name) }
	resp := &pb.ListResponse{LatencyBoundsNs: slices.Clone(stats.Bounds[:]), Restarts: r.site.restarts}
	all := visible("*")
	if all {
		resp.Denials, resp.MemoryBytes, resp.MemoryLimitBytes = maps.Clone(r.denials), r.memory, p.TotalMemory
	}
	for _, uid := range slices.Sorted(maps.Keys(r.accounts)) {
		if a := r.accounts[uid]; all && (a.memory > 0 || len(a.processes) > 0) || c != nil && c.UID == uid {
			resp.Accounts = append(resp.Accounts, &pb.Account{Uid: uid, MemoryBytes: a.memory, MemoryLimitBytes: p.Quota(uid).Memory})
		}
	}
	names := slices.Collect(maps.Keys(r.entries))
	r.mu.Unlock()

	slices.Sort(names)
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return !visible(name) }) {
		var finish func() *pb.Info
		r.mu.Lock()
		if e := r.entries[name]; e != nil {
			finish = e.describe(detail{})
		}
		r.mu.Unlock()
		if finish != nil {
			resp.Infos = append(resp.Infos, finish())
		}
	}
	return resp
}

// describe returns a function that completes the description without the mutex.
func (e *entry) describe(d detail) func() *pb.Info {
	info := &pb.Info{Name: e.name, Kind: e.kind, Declared: e.declared()}
	for _, m := range e.members {
		info.Members = append(info.Members, m.describe())
	}
	for _, s := range e.segments {
		info.MemoryBytes += int64(wire.Bytes(s.deed))
	}
	info.Sent, info.Received = e.describeFlows()
	rest := e.state.describe(info, d)
	return func() *pb.Info {
		if rest != nil {
			rest()
		}
		return info
	}
}

func (m *member) describe() *pb.Member {
	return &pb.Member{
		Id: m.id, Role: m.role, Process: m.process,
		Absent: m.absent(), Joining: !m.absent() && !m.status.ready, Problem: m.status.asProblem(),
	}
}

func sealsOf(s *segment) string {
	seals, _ := s.file.Seals() // none, if it cannot say
	return seals.String()
}

// ageOf returns the time since a stamp, or nil for none.
func ageOf(stamp int64) *int64 {
	if stamp <= 0 {
		return nil
	}
	return new(max(shm.Now()-stamp, 0))
}
