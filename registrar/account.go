package registrar

import (
	"fmt"
	"time"

	"golang.org/x/time/rate"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// resource is something that is counted for each uid and for each process.
type resource int

const (
	connections resource = iota
	desks
	calls
	refusals // calls that are being refused
	slots
	deposits
	introductions // dials whose sockets we still hold
	resources
)

// limit returns a uid's share of a resource, and the key that sets it.
func (res resource) limit(q policy.Quota) (key string, n int64) {
	switch res {
	case connections, desks:
		return "connections", q.Connections
	case calls: // each handle is one, and there is room to be told of the limit on those
		return "slots", q.Slots + 128
	case deposits: // a writer brings back a page for each reader
		return "slots", int64(min(4*wire.MaxReaders, shm.OpenFileLimit()/8))
	case introductions:
		return "slots", max(16, q.Slots/8)
	case refusals:
		return "request_rate", 1024
	default:
		return "slots", q.Slots
	}
}

// processShare is how much of its uid's limit one process may use, so that a
// process gone wild does not lock out the others of the same user.
func processShare(limit int64) int64 { return limit - limit/4 }

type usage struct {
	used     [resources]int64
	requests *rate.Limiter
}

// request reports whether one more request fits a rate, with a second's burst.
func (u *usage) request(perSecond int64) bool {
	if u.requests == nil || u.requests.Limit() != rate.Limit(perSecond) {
		u.requests = rate.NewLimiter(rate.Limit(perSecond), int(perSecond))
	}
	return u.requests.Allow()
}

// account is what one uid uses.
type account struct {
	usage
	uid           uint32
	memory, names int64
	processes     map[int32]*process
}

// process is what one pid uses. Those outside our pid namespace count as one.
type process struct {
	usage
	account *account
	pid     int32
	fading  bool
	pests   int // see maxPests
}

// caller is the far end of a connection.
type caller struct {
	shm.Credentials
	process *process
	refusal error // why none of its calls is served
	hangUp  func()
	due     chan ticket // to enclose with the next write; a channel, so that its length needs no mutex
}

func (r *Registrar) account(uid uint32) *account {
	a := r.accounts[uid]
	if a == nil {
		a = &account{uid: uid, processes: map[int32]*process{}}
		r.accounts[uid] = a
	}
	return a
}

// greet counts a new connection of either socket.
func (r *Registrar) greet(who shm.Credentials, res resource, starved bool) *caller {
	c := &caller{Credentials: who}
	if c.refusal = r.admit(c); c.refusal != nil {
		return c
	}
	if starved {
		c.refusal = r.deny(who.UID, "open_files", errStarved)
		return c
	}
	a := r.account(who.UID)
	if c.process = a.processes[who.PID]; c.process == nil {
		c.process = &process{account: a, pid: who.PID}
		a.processes[who.PID] = c.process
	}
	if c.refusal = r.claim(c, res); c.refusal != nil {
		r.fade(c.process)
	}
	return c
}

// take takes one of a resource, if the caller may have another.
func (r *Registrar) take(c *caller, res resource) bool {
	p := c.process
	_, limit := res.limit(r.policy.Quota(c.UID))
	if p.account.used[res] >= limit || p.used[res] >= processShare(limit) {
		return false
	}
	p.used[res]++
	p.account.used[res]++
	return true
}

// claim is take with a refusal that is counted, and names the quota.
func (r *Registrar) claim(c *caller, res resource) error {
	if r.take(c, res) {
		return nil
	}
	p := c.process
	key, limit := res.limit(r.policy.Quota(c.UID))
	if p.account.used[res] >= limit {
		return r.overQuota(c.UID, key, "uid %d has %d in use", c.UID, p.account.used[res])
	}
	return r.overQuota(c.UID, key, "this process has %d in use, three quarters of what uid %d may have", p.used[res], c.UID)
}

// unclaim undoes take or claim.
func (r *Registrar) unclaim(c *caller, res resource) {
	c.process.used[res]--
	c.process.account.used[res]--
	r.fade(c.process)
}

// fade forgets a process that uses nothing, but not before its request rate has
// recovered: otherwise it could start afresh by connecting again.
func (r *Registrar) fade(p *process) {
	if p.fading || p.used != [resources]int64{} {
		return
	}
	p.fading = true
	time.AfterFunc(time.Second, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if p.fading = false; p.used == [resources]int64{} && p.account.processes[p.pid] == p {
			delete(p.account.processes, p.pid)
		}
	})
}

// request counts one call against the caller's rate.
func (r *Registrar) request(c *caller) error {
	limit := r.policy.Quota(c.UID).RequestRate
	if !c.process.request(processShare(limit)) || !c.process.account.request(limit) {
		return r.overQuota(c.UID, "request_rate", "uid %d may make %d requests a second, and one process three quarters of them", c.UID, limit)
	}
	return nil
}

// afford makes sure that a user can be charged for more memory.
func (r *Registrar) afford(a *account, bytes int64) error {
	if limit := r.policy.Quota(a.uid).Memory; a.memory+bytes > limit {
		return r.overQuota(a.uid, "memory", "this needs %d bytes, and uid %d has %d of %d in use", bytes, a.uid, a.memory, limit)
	}
	if limit := r.policy.TotalMemory; r.memory+bytes > limit {
		return r.overQuota(a.uid, "total_memory", "this needs %d bytes, and all users together have %d of %d in use", bytes, r.memory, limit)
	}
	return nil
}

func (r *Registrar) charge(a *account, bytes int64) {
	a.memory += bytes
	r.memory += bytes
}

func (r *Registrar) overQuota(uid uint32, key, format string, args ...any) error {
	return r.deny(uid, key, errorf(pb.Reason_REASON_QUOTA,
		"over the quota on %s: %s; use less, or raise %[1]s under [quota] in the policy",
		key, fmt.Sprintf(format, args...)))
}
