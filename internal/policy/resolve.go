package policy

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
)

const (
	// These are beyond any machine, and leave room to multiply.
	maxCount  = 1_000_000_000
	maxMemory = 1 << 50
)

// resolver checks what a file's values mean, and makes a Policy of them.
type resolver struct {
	*source
	host host
}

func (r resolver) policy(f file) *Policy {
	var top place
	p := defaults(r.host.memory)
	if f.Keep != nil {
		var err error
		if p.Keep, err = time.ParseDuration(strings.ReplaceAll(*f.Keep, " ", "")); err != nil || p.Keep < 0 {
			r.fail(top.child("keep"), "bad time %.40q: write %s", *f.Keep, wantDuration)
		}
	}
	for i, written := range f.Allow {
		p.rules = append(p.rules, r.rule(top.child("allow").item(i), written))
	}
	p.Declared = r.mailboxes(top.child("mailbox"), f.Mailbox)

	at := top.child("quota")
	// Clamped, not refused: one file may serve unlike machines, and a check
	// from a shell does not see the limit that the service runs under.
	p.TotalMemory = min(r.size(at.child("total_memory"), f.Quota.TotalMemory, p.TotalMemory, maxMemory), r.host.memory)
	p.quota = r.quota(at, f.Quota.fileQuota, defaultQuota(p.TotalMemory))
	p.quotas = map[uint32]Quota{}
	at = at.child("users")
	for name, uid := range r.users(at, maps.Keys(f.Quota.Users)) {
		p.quotas[uid] = r.quota(at.child(name), f.Quota.Users[name], p.quota)
	}
	return p
}

func (r resolver) rule(at place, f fileRule) rule {
	need := func(key string, n int, remedy string) {
		if n > 0 {
			return
		}
		offset, written := r.offsets[at.child(key)]
		if !written {
			offset = r.offsets[at]
		}
		r.failAt(offset, at.child(key).key, "missing or empty: %s", remedy)
	}
	need("names", len(f.Names), `list what the rule covers, such as names = ["camera/*"]`)
	need("users", len(f.Users)+len(f.Groups), `list users or groups; users = ["*"] is everyone`)
	need("to", len(f.To), `list what the rule allows, such as to = ["read"]`)

	out := rule{names: f.Names, actions: f.To}
	for i, pattern := range f.Names {
		if wire.CheckName(strings.ReplaceAll(pattern, "*", "x")) != nil && !Match(pattern, wire.PairName) {
			r.fail(at.child("names").item(i),
				`bad pattern %.200q: use * and up to %d letters, digits and _-./: with none of -./: first, and no ".."`, pattern, wire.MaxName)
		}
	}
	for i, action := range f.To {
		if !slices.Contains(actions, action) {
			r.fail(at.child("to").item(i), "unknown action %.40q: %s", action, choose(string(action), actionNames()))
		}
	}
	for i, name := range f.Users {
		if name.text == "*" {
			out.everyone = true
		} else if uid, ok := r.account(at.child("users").item(i), "user", name.text, r.host.user); ok {
			out.users = append(out.users, uid)
		}
	}
	for i, name := range f.Groups {
		if gid, ok := r.account(at.child("groups").item(i), "group", name.text, r.host.group); ok {
			out.gids = append(out.gids, gid)
		}
	}
	return out
}

func actionNames() (names []string) {
	for _, a := range actions {
		names = append(names, string(a))
	}
	return names
}

func (r resolver) mailboxes(list place, written []fileMailbox) map[string]Mailbox {
	declared, first := map[string]Mailbox{}, map[string]place{}
	for i, f := range written {
		at := list.item(i)
		m, name := r.mailbox(at, f), at.child("name")
		if f.Name == nil {
			r.failAt(r.offsets[at], name.key, `missing: add one, such as name = "imu"`)
		} else if earlier, twice := first[*f.Name]; twice {
			r.fail(name, "%q is already declared on line %d: merge the two, or rename one", *f.Name, r.line(r.offsets[earlier]))
		} else if err := wire.CheckName(*f.Name); err != nil {
			r.fail(name, "%v", err)
		} else {
			declared[*f.Name], first[*f.Name] = m, name
		}
	}
	return declared
}

func (r resolver) mailbox(at place, f fileMailbox) Mailbox {
	m := Mailbox{Size: r.size(at.child("size"), f.Size, 0, wire.MaxSize), Reserved: map[uint32]int64{}}
	reserve, total := at.child("reserve"), int64(0)
	for name, uid := range r.users(reserve, maps.Keys(f.Reserve)) {
		m.Reserved[uid] = r.count(reserve.child(name), new(f.Reserve[name]), 0, wire.MaxReaders)
		total += m.Reserved[uid]
	}
	m.Readers = r.count(at.child("readers"), f.Readers, max(wire.DefaultReaders, total), wire.MaxReaders)
	if total > wire.MaxReaders {
		r.fail(reserve, "%d slots are reserved, but a mailbox has at most %d: reserve fewer", total, wire.MaxReaders)
	} else if total > m.Readers {
		r.fail(reserve, "%d slots are reserved, but readers is %d: raise readers, or reserve fewer", total, m.Readers)
	}
	return m
}

// quota returns base with the limits that f sets.
func (r resolver) quota(at place, f fileQuota, base Quota) Quota {
	return Quota{
		Memory:      r.size(at.child("memory"), f.Memory, base.Memory, maxMemory),
		Mailboxes:   r.count(at.child("mailboxes"), f.Mailboxes, base.Mailboxes, maxCount),
		Slots:       r.count(at.child("slots"), f.Slots, base.Slots, maxCount),
		Connections: r.count(at.child("connections"), f.Connections, base.Connections, maxCount),
		RequestRate: r.count(at.child("request_rate"), f.RequestRate, base.RequestRate, maxCount),
	}
}

// users resolves the keys of a table by user. It refuses two names for one uid.
func (r resolver) users(at place, keys iter.Seq[string]) map[string]uint32 {
	uids, names := map[string]uint32{}, map[uint32]string{}
	inFileOrder := func(a, b string) int { return cmp.Compare(r.offsets[at.child(a)], r.offsets[at.child(b)]) }
	for _, name := range slices.SortedFunc(keys, inFileOrder) {
		uid, ok := r.account(at.child(name), "user", name, r.host.user)
		if other, twice := names[uid]; ok && twice {
			r.fail(at.child(name), "the same user as %.40q (uid %d): keep one of the two", other, uid)
		} else if ok {
			uids[name], names[uid] = uid, name
		}
	}
	return uids
}

// count returns n, or absent in place of one that is left out or wrong.
// It refuses 0, which some would write for "none" and others for "no limit".
func (r resolver) count(at place, n *int64, absent, limit int64) int64 {
	if n == nil {
		return absent
	}
	if *n < 1 || *n > limit {
		r.fail(at, "%d is out of range: write 1 to %d, or leave it out", *n, limit)
		return absent
	}
	return *n
}

// size is count for a number of bytes.
func (r resolver) size(at place, s *scalar, absent, limit int64) int64 {
	if s == nil {
		return absent
	}
	switch n, ok := parseSize(s.text); {
	case !ok:
		r.fail(at, "bad size %.40q: write %s", s.text, wantSize)
	case n < 1 || n > float64(limit):
		r.fail(at, "%.40s is out of range: write 1 byte to %s, or leave it out", s.text, formatSize(limit))
	default:
		return int64(n)
	}
	return absent
}
