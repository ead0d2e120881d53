package mbctl

import (
	"fmt"
	"os"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/mailboxd/mailboxd/internal/layout"
	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/show"
	pb "github.com/mailboxd/mailboxd/proto"
)

// entry is a mailbox, a queue or a channel, as ls, inspect and top report it.
// Each field is always there, and is zero where the kind has no use for it.
type entry struct {
	Name        string   `json:"name"`
	Kind        string   `json:"kind"`
	Status      string   `json:"status"`
	Findings    []string `json:"findings"`
	Size        int64    `json:"size"`
	Type        string   `json:"type"`
	MemoryBytes int64    `json:"memory_bytes"`
	Seals       string   `json:"seals"`
	Declared    bool     `json:"declared"`
	Sent        uint64   `json:"sent"`
	Received    uint64   `json:"received"`
	AgeNs       *int64   `json:"age_ns"`

	Generation  uint64 `json:"generation"`
	Seq         uint64 `json:"seq"`
	WriterAlive bool   `json:"writer_alive"`
	Slots       int64  `json:"slots"`
	SlotsUsed   int64  `json:"slots_used"`

	Capacity int64  `json:"capacity"`
	Depth    int64  `json:"depth"`
	Lost     uint64 `json:"lost"`
	Protocol string `json:"protocol"`

	Members []member `json:"members"`
}

// member is one open handle.
type member struct {
	ID       uint64 `json:"id"`
	Role     string `json:"role"`
	Label    string `json:"client"`
	PID      int32  `json:"pid"`
	UID      uint32 `json:"uid"`
	User     string `json:"user"`
	Sent     uint64 `json:"sent"`
	Received uint64 `json:"received"`
	Skipped  uint64 `json:"skipped"`
	Faults   uint64 `json:"faults"`
	Lag      uint64 `json:"lag"`
	AgeNs    *int64 `json:"age_ns"`
	Stopped  bool   `json:"stopped"`
	Absent   bool   `json:"absent"`
	Joining  bool   `json:"joining"`
	Holding  bool   `json:"holding"`
	Blocking bool   `json:"blocking"`
	Problem  string `json:"problem"`
	Peer     uint64 `json:"peer"`
	Protocol string `json:"protocol"`
	Step     string `json:"step"`
}

// word turns ROLE_WRITER into writer.
func word(enum fmt.Stringer) string {
	_, name, _ := strings.Cut(enum.String(), "_")
	return strings.ToLower(name)
}

func entryOf(info *pb.Info) entry {
	spec := info.GetSpec()
	e := entry{
		Name: info.GetName(), Kind: word(info.GetKind()), Size: spec.GetSize(),
		MemoryBytes: info.GetMemoryBytes(), Seals: info.GetSeals(), Declared: info.GetDeclared(),
		Sent: messagesOf(info.GetSent()), Received: messagesOf(info.GetReceived()), AgeNs: info.AgeNs,
		Generation: info.GetGeneration(), Seq: info.GetSeq(), WriterAlive: info.GetWriterAlive(),
		Slots: spec.GetReaders(), SlotsUsed: info.GetSlotsUsed(),
		Capacity: spec.GetCapacity(), Depth: info.GetDepth(), Lost: info.GetLost(), Protocol: spec.GetProtocol(),
		Members: membersOf(info.GetMembers()),
	}
	if t := spec.GetType(); t != nil {
		e.Type = layout.String(t)
	}
	e.diagnose()
	return e
}

func messagesOf(flows []*pb.Flow) (n uint64) {
	for _, f := range flows {
		n += f.GetCounters().GetMessages()
	}
	return n
}

func membersOf(all []*pb.Member) []member {
	members := []member{}
	for _, m := range all {
		p, received := m.GetProcess(), m.GetReceived()
		members = append(members, member{
			ID: m.GetId(), Role: word(m.GetRole()), Label: p.GetLabel(), PID: p.GetPid(), UID: p.GetUid(), User: userName(p.GetUid()),
			Sent: m.GetSent().GetMessages(), Received: received.GetMessages(), Skipped: received.GetSkipped(), Faults: received.GetFaults(),
			Lag: m.GetLag(), AgeNs: m.AgeNs, Stopped: isStopped(p), Absent: m.GetAbsent(), Joining: m.GetJoining(),
			Holding: m.GetHolding(), Blocking: m.GetBlocking(), Problem: m.GetProblem().GetMessage(),
			Peer: m.GetPeer(), Protocol: m.GetProtocol(), Step: m.GetStep(),
		})
	}
	return members
}

// String names a member in a sentence.
func (m member) String() string {
	stopped := ""
	if m.Stopped {
		stopped = ", stopped"
	}
	return fmt.Sprintf("%s %s (pid %d, user %s%s)", m.Role, m.Label, m.PID, m.User, stopped)
}

// with returns the members that have one of the roles.
func (e entry) with(roles ...pb.Role) (members []member) {
	for _, m := range e.Members {
		for _, role := range roles {
			if m.Role == word(role) {
				members = append(members, m)
			}
		}
	}
	return members
}

func (e entry) is(kind pb.Kind) bool { return e.Kind == word(kind) }

var userNames struct {
	sync.Mutex
	byUID map[uint32]string
}

// userName returns a user's name, else its number.
func userName(uid uint32) string {
	userNames.Lock()
	defer userNames.Unlock()
	name, ok := userNames.byUID[uid]
	if !ok {
		name = strconv.FormatUint(uint64(uid), 10)
		if u, err := user.LookupId(name); err == nil {
			name = u.Username
		}
		if userNames.byUID == nil {
			userNames.byUID = map[uint32]string{}
		}
		userNames.byUID[uid] = name
	}
	return name
}

var stoppedUser = regexp.MustCompile(`(?s)\nState:\t[Tt] .*\nUid:\t\d+\t(\d+)\t`)

// isStopped reports whether a signal or a debugger has stopped a process. The pid
// is the registrar's, so in another pid namespace at least the user must match.
func isStopped(p *pb.Process) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.GetPid()))
	m := stoppedUser.FindSubmatch(status)
	return m != nil && string(m[1]) == strconv.FormatUint(uint64(p.GetUid()), 10)
}

// matching returns the names that match one of the patterns, or all for none.
func matching(list *pb.ListResponse, patterns []string) (infos []*pb.Info) {
	for _, info := range list.GetInfos() {
		if len(patterns) == 0 || slices.ContainsFunc(patterns, func(p string) bool { return policy.Match(p, info.GetName()) }) {
			infos = append(infos, info)
		}
	}
	return infos
}

// timeText shows nanoseconds, or nothing for nil.
func timeText(ns *int64) string {
	if ns == nil {
		return ""
	}
	return show.Duration(time.Duration(*ns))
}

func number[N int32 | int64 | uint64](n N) string { return fmt.Sprint(n) }
