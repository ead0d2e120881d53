// Package policy reads the policy file, and answers who may do what and how much.
package policy

import (
	"os"
	"slices"
	"strings"
	"time"

	"github.com/mailboxd/mailboxd/shm"
)

// Action is something that a rule can allow.
type Action string

// The actions. Write and Read cover mailboxes and queues.
const (
	Write   Action = "write"
	Read    Action = "read"
	Listen  Action = "listen"
	Dial    Action = "dial"
	Inspect Action = "inspect"
	Manage  Action = "manage"
)

var actions = []Action{Write, Read, Listen, Dial, Inspect, Manage}

// Policy is a checked policy, with names resolved. It never changes.
type Policy struct {
	// Keep is how long a last value outlives its mailbox's last member.
	Keep time.Duration
	// TotalMemory bounds the segments of all users together.
	TotalMemory int64
	// Declared has the mailboxes that the file declares, by name.
	Declared map[string]Mailbox

	rules  []rule
	quota  Quota
	quotas map[uint32]Quota
}

// Mailbox is a declared mailbox.
type Mailbox struct {
	Size     int64 // 0 leaves it to the writer
	Readers  int64
	Reserved map[uint32]int64 // reader slots, by uid
}

type rule struct {
	names       []string
	everyone    bool
	users, gids []uint32
	actions     []Action
}

// Default is the policy without a file: this process's user and root may do
// everything, and nobody else anything.
func Default() *Policy {
	p := defaults(memoryLimit())
	p.rules = []rule{{names: []string{"*"}, users: []uint32{0, uint32(os.Geteuid())}, actions: actions}}
	return p
}

func defaults(memory int64) *Policy {
	total := memory / 4 * 3
	return &Policy{Keep: 10 * time.Minute, TotalMemory: total, quota: defaultQuota(total)}
}

func (r rule) covers(who shm.Credentials) bool {
	return r.everyone || slices.Contains(r.users, who.UID) ||
		slices.ContainsFunc(who.Groups, func(gid uint32) bool { return slices.Contains(r.gids, gid) })
}

// Admits reports whether any rule is for who.
func (p *Policy) Admits(who shm.Credentials) bool {
	return slices.ContainsFunc(p.rules, func(r rule) bool { return r.covers(who) })
}

// Allows reports whether who may take the action on name.
func (p *Policy) Allows(who shm.Credentials, action Action, name string) bool {
	return slices.ContainsFunc(p.rules, func(r rule) bool {
		return slices.Contains(r.actions, action) && r.covers(who) &&
			slices.ContainsFunc(r.names, func(pattern string) bool { return Match(pattern, name) })
	})
}

// Quota returns a user's limits.
func (p *Policy) Quota(uid uint32) Quota {
	if q, ok := p.quotas[uid]; ok {
		return q
	}
	return p.quota
}

// Match reports whether name fits pattern, in which * stands for any run of
// characters. Unlike in path.Match, that includes slashes.
func Match(pattern, name string) bool {
	parts := strings.Split(pattern, "*")
	if len(parts) == 1 {
		return pattern == name
	}
	name, ok := strings.CutPrefix(name, parts[0])
	for _, part := range parts[1 : len(parts)-1] {
		if ok {
			_, name, ok = strings.Cut(name, part)
		}
	}
	return ok && strings.HasSuffix(name, parts[len(parts)-1])
}
