package policy

import (
	"maps"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// version is the newest format. Every older one must go on loading.
const version = 1

// file is a policy as it is written. What it leaves out is nil.
type file struct {
	Version int64         `toml:"version"`
	Keep    *string       `toml:"keep"`
	Allow   []fileRule    `toml:"allow"`
	Mailbox []fileMailbox `toml:"mailbox"`
	Quota   struct {
		fileQuota
		TotalMemory *scalar              `toml:"total_memory"`
		Users       map[string]fileQuota `toml:"users"`
	} `toml:"quota"`
}

type fileRule struct {
	Names  []string `toml:"names"`
	Users  []scalar `toml:"users"`
	Groups []scalar `toml:"groups"`
	To     []Action `toml:"to"`
}

type fileMailbox struct {
	Name    *string          `toml:"name"`
	Size    *scalar          `toml:"size"`
	Readers *int64           `toml:"readers"`
	Reserve map[string]int64 `toml:"reserve"`
}

type fileQuota struct {
	Memory      *scalar `toml:"memory"`
	Mailboxes   *int64  `toml:"mailboxes"`
	Slots       *int64  `toml:"slots"`
	Connections *int64  `toml:"connections"`
	RequestRate *int64  `toml:"request_rate"`
}

// scalar is a string or an integer, as it is spelled.
type scalar struct{ text string }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *scalar) UnmarshalText(text []byte) error {
	s.text = string(text)
	return nil
}

// shape says what may stand at a place in the file. The decoder alone would
// ignore the case of keys, and explain a wrong type in Go's terms.
type shape struct {
	kinds []unstable.Kind
	want  string            // completes "write ..."
	keys  map[string]*shape // of a table with fixed keys
	each  *shape            // of a list, or of a table whose keys are users
}

func value(want string, kinds ...unstable.Kind) *shape { return &shape{kinds: kinds, want: want} }

func table(want string, keys map[string]*shape) *shape {
	return &shape{kinds: []unstable.Kind{unstable.Table, unstable.InlineTable}, want: want, keys: keys}
}

func byUser(want string, each *shape) *shape {
	s := table(want, nil)
	s.each = each
	return s
}

func list(want string, each *shape) *shape {
	s := &shape{kinds: []unstable.Kind{unstable.Array}, want: want, each: each}
	if each.keys != nil {
		s.kinds = append(s.kinds, unstable.ArrayTable)
	}
	return s
}

const (
	wantSize     = `a number of bytes, or a size in quotes such as "64MiB" (B, KiB, MiB, GiB, TiB, kB, MB, GB, TB)`
	wantDuration = `a time in quotes such as "90s", "10m" or "24h"`
)

var format = func() *shape {
	count := value("a whole number without quotes", unstable.Integer)
	size := value(wantSize, unstable.Integer, unstable.String)
	account := value("a name in quotes, or a numeric id", unstable.Integer, unstable.String)
	limits := map[string]*shape{"memory": size, "mailboxes": count, "slots": count, "connections": count, "request_rate": count}
	quota := maps.Clone(limits)
	quota["total_memory"] = size
	quota["users"] = byUser("a [quota.users.NAME] section for each user", table("a [quota.users.NAME] section", limits))
	return table("", map[string]*shape{
		"version": value("version = 1", unstable.Integer),
		"keep":    value(wantDuration, unstable.String),
		"allow": list("[[allow]], in double brackets, above each rule", table("an [[allow]] section", map[string]*shape{
			"names":  list(`a list such as ["imu", "camera/*"]`, value("a pattern in quotes", unstable.String)),
			"users":  list(`a list such as ["root", 1000]`, account),
			"groups": list(`a list such as ["mailboxd", 1000]`, account),
			"to":     list(`a list such as ["write", "read"]`, value("an action in quotes", unstable.String)),
		})),
		"mailbox": list("[[mailbox]], in double brackets, above each mailbox", table("a [[mailbox]] section", map[string]*shape{
			"name":    value("one name in quotes", unstable.String),
			"size":    size,
			"readers": count,
			"reserve": byUser("slots by user, such as { brakes = 2 }", count),
		})),
		"quota": table("one [quota] section, in single brackets", quota),
	})
}()

// remedyFor says what to do about a key that the table s does not have.
func (s *shape) remedyFor(key string) string {
	var homes []string
	if top := format.keys[key]; top != nil && top.keys == nil && top.each == nil {
		homes = append(homes, "above the first section")
	}
	if format.keys["allow"].each.keys[key] != nil {
		homes = append(homes, "under [[allow]]")
	}
	if format.keys["mailbox"].each.keys[key] != nil {
		homes = append(homes, "under [[mailbox]]")
	}
	if format.keys["quota"].keys[key] != nil {
		homes = append(homes, "under [quota]")
	}
	known := slices.Sorted(maps.Keys(s.keys))
	if _, ok := nearest(key, known); !ok && homes != nil {
		return "move it " + strings.Join(homes, " or ")
	}
	return choose(key, known)
}
