package policy

import (
	"errors"
	"math"
	"os/user"
	"strconv"
	"strings"
	"unicode"
)

// host is what a policy needs to know about the machine.
type host struct {
	user, group lookup
	memory      int64 // the daemon's limit, in bytes
}

// lookup returns the id of a user or a group, or errNoAccount.
type lookup func(name string) (uint32, error)

var errNoAccount = errors.New("no such account")

// maxID leaves out -1, which the kernel takes for "no id".
const maxID = math.MaxUint32 - 1

func lookupUser(name string) (uint32, error) {
	u, err := user.Lookup(name)
	if errors.As(err, new(user.UnknownUserError)) {
		return 0, errNoAccount
	} else if err != nil {
		return 0, err
	}
	id, err := strconv.ParseUint(u.Uid, 10, 32)
	return uint32(id), err
}

func lookupGroup(name string) (uint32, error) {
	g, err := user.LookupGroup(name)
	if errors.As(err, new(user.UnknownGroupError)) {
		return 0, errNoAccount
	} else if err != nil {
		return 0, err
	}
	id, err := strconv.ParseUint(g.Gid, 10, 32)
	return uint32(id), err
}

// account returns the id that name stands for. A decimal number is an id, whether
// or not an account has it: a container's users have none on the host.
func (r resolver) account(at place, what, name string, find lookup) (id uint32, ok bool) {
	if n, err := strconv.ParseInt(name, 10, 64); err == nil {
		if n < 0 || n > maxID {
			r.fail(at, "%s id %d is out of range: write 0 to %d", what, n, int64(maxID))
			return 0, false
		}
		return uint32(n), true
	}
	if strings.Contains(name, "*") {
		r.fail(at, `%.40q is not one %s: name each; only a rule's users = ["*"] means everyone`, name, what)
		return 0, false
	}
	// The C library would read "root\x00x" as "root".
	err := errNoAccount
	if name != "" && !strings.ContainsFunc(name, unicode.IsControl) {
		id, err = find(name)
	}
	if errors.Is(err, errNoAccount) {
		r.fail(at, "unknown %s %.40q: check the spelling, create the %s, or write its numeric id", what, name, what)
	} else if err != nil {
		r.fail(at, "cannot look up %s %.40q: %v: write its numeric id", what, name, err)
	}
	return id, err == nil
}
