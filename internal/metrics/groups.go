package metrics

import (
	"maps"
	"slices"
	"strconv"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// group is the series that are shown or left out together: those of one name,
// one writer, one reader or one user.
type group struct {
	key    key
	owner  int64 // a uid, or nobody
	points []point
	timed  *pb.Counters // a reader's histogram
}

type key struct{ name, side, label string }

// nobody owns a group that has no members.
const nobody = -1

type point struct {
	family
	value  float64
	labels []string
}

func (g *group) add(f family, value float64, labels ...string) {
	g.points = append(g.points, point{f, value, labels})
}

// series returns how many series Prometheus makes of the group.
func (g *group) series() int {
	if g.timed == nil {
		return len(g.points)
	}
	return len(g.points) + len(g.timed.GetLatencyBuckets()) + 2 // the sum and the count
}

var kinds = map[pb.Kind]struct {
	name  string
	roles []string
}{
	pb.Kind_KIND_MAILBOX: {"mailbox", []string{"writer", "reader"}},
	pb.Kind_KIND_QUEUE:   {"queue", []string{"producer", "consumer"}},
	pb.Kind_KIND_CHANNEL: {"channel", []string{"listener", "endpoint"}},
}

var roles = map[pb.Role]struct {
	name     string
	receives bool
}{
	pb.Role_ROLE_WRITER:   {"writer", false},
	pb.Role_ROLE_READER:   {"reader", true},
	pb.Role_ROLE_PRODUCER: {"producer", false},
	pb.Role_ROLE_CONSUMER: {"consumer", true},
	pb.Role_ROLE_LISTENER: {"listener", false},
	pb.Role_ROLE_DIALER:   {"endpoint", true},
	pb.Role_ROLE_ENDPOINT: {"endpoint", true},
}

func groupsOf(s *pb.ListResponse) (groups []*group) {
	for _, a := range s.GetAccounts() {
		uid := strconv.FormatUint(uint64(a.GetUid()), 10)
		g := &group{key: key{side: "user", label: uid}, owner: int64(a.GetUid())}
		g.add(userMemory, float64(a.GetMemoryBytes()), uid)
		g.add(userMemoryLimit, float64(a.GetMemoryLimitBytes()), uid)
		groups = append(groups, g)
	}
	for _, info := range s.GetInfos() {
		groups = append(groups, nameGroup(info))
		groups = append(groups, writerGroups(info)...)
		groups = append(groups, readerGroups(info)...)
	}
	return groups
}

// ownerOf returns the user of the oldest member.
func ownerOf(members []*pb.Member) int64 {
	if len(members) == 0 {
		return nobody
	}
	return int64(members[0].GetProcess().GetUid())
}

func nameGroup(info *pb.Info) *group {
	name, kind := info.GetName(), kinds[info.GetKind()]
	// Not a reader's, or one that came first could spend the name's place.
	senders := slices.DeleteFunc(slices.Clone(info.GetMembers()), func(m *pb.Member) bool { return roles[m.GetRole()].receives })
	g := &group{key: key{name: name}, owner: ownerOf(senders)}
	g.add(nameInfo, 1, name, kind.name)
	g.add(nameMemory, float64(info.GetMemoryBytes()), name)

	members := map[string]float64{}
	for _, m := range info.GetMembers() {
		members[roles[m.GetRole()].name]++
	}
	for _, role := range kind.roles {
		g.add(nameMembers, members[role], name, role)
	}
	var found float64
	for _, f := range slices.Concat(info.GetSent(), info.GetReceived()) {
		found += float64(f.GetCounters().GetFaults())
	}
	g.add(faults, found, name)

	switch info.GetKind() {
	case pb.Kind_KIND_MAILBOX:
		var alive float64
		if info.GetWriterAlive() {
			alive = 1
		}
		g.add(writerAlive, alive, name)
		g.add(writerStarts, float64(info.GetGeneration()), name)
		g.add(slotsUsed, float64(info.GetSlotsUsed()), name)
		g.add(slotsLimit, float64(info.GetSpec().GetReaders()), name)
		if info.AgeNs != nil {
			g.add(valueAge, seconds(info.GetAgeNs()), name)
		}
	case pb.Kind_KIND_QUEUE:
		g.add(capacity, float64(info.GetSpec().GetCapacity()), name)
		g.add(oldestAge, seconds(info.GetAgeNs()), name)
		g.add(lost, float64(info.GetLost()), name)
		fallthrough
	default:
		g.add(depth, float64(info.GetDepth()), name)
	}
	return g
}

func writerGroups(info *pb.Info) (groups []*group) {
	byLabel := map[string][]*pb.Member{}
	for _, m := range info.GetMembers() {
		if label := m.GetProcess().GetLabel(); m.GetSent() != nil {
			byLabel[label] = append(byLabel[label], m)
		}
	}
	for _, f := range info.GetSent() {
		name, label := info.GetName(), f.GetLabel()
		g := &group{key: key{name, "writer", label}, owner: ownerOf(byLabel[label])}
		g.add(publications, float64(f.GetCounters().GetMessages()), name, label)
		g.add(publishedBytes, float64(f.GetCounters().GetBytes()), name, label)
		groups = append(groups, g)
	}
	return groups
}

// reader is the handles of one label. One that has gone has only counters, and
// one that waits for a writer has only members.
type reader struct {
	counters *pb.Counters
	members  []*pb.Member
}

func readerGroups(info *pb.Info) (groups []*group) {
	readers := map[string]reader{}
	for _, f := range info.GetReceived() {
		readers[f.GetLabel()] = reader{counters: f.GetCounters()}
	}
	for _, m := range info.GetMembers() {
		if !roles[m.GetRole()].receives {
			continue
		}
		// Gauges of members are summed where the registrar sums their counters.
		label := m.GetProcess().GetLabel()
		_, known := readers[label]
		if _, summed := readers[wire.OtherLabel]; !known && (summed || len(readers) >= wire.MaxFlows) {
			label = wire.OtherLabel
		}
		readers[label] = reader{readers[label].counters, append(readers[label].members, m)}
	}
	for _, label := range slices.Sorted(maps.Keys(readers)) {
		groups = append(groups, readers[label].group(info, label))
	}
	return groups
}

func (r reader) group(info *pb.Info, label string) *group {
	name := info.GetName()
	g := &group{key: key{name, "reader", label}, owner: ownerOf(r.members), timed: r.counters}
	g.add(reads, float64(r.counters.GetMessages()), name, label)
	g.add(readBytes, float64(r.counters.GetBytes()), name, label)
	g.add(readerHandles, float64(len(r.members)), name, label)
	if info.GetKind() == pb.Kind_KIND_MAILBOX {
		g.add(skipped, float64(r.counters.GetSkipped()), name, label)
	}

	var lag uint64
	age := int64(-1)
	for _, m := range r.members {
		if lag = max(lag, m.GetLag()); m.AgeNs != nil {
			age = max(age, m.GetAgeNs())
		}
	}
	if len(r.members) > 0 && info.GetKind() != pb.Kind_KIND_QUEUE { // consumers share the queue's depth
		g.add(readerLag, float64(lag), name, label)
	}
	if age >= 0 {
		g.add(readerAge, seconds(age), name, label)
	}
	return g
}
