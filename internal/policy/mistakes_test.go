package policy

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/wire"
)

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v\nwant %s", err, part)
		}
	}
}

const (
	v1       = "version = 1\n"
	aRule    = "[[allow]]\nnames = ['a']\nusers = ['root']\nto = ['read']\n"
	aMailbox = "[[mailbox]]\nname = 'a'\n"
)

// secondRule has key set to value, on line 9.
func secondRule(key, value string) string {
	others := map[string]string{"names": "users = [0]\nto = ['read']", "to": "names = ['a']\nusers = [0]"}[key]
	if others == "" {
		others = "names = ['a']\nto = ['read']"
	}
	return v1 + aRule + "[[allow]]\n" + others + "\n" + key + " = " + value + "\n"
}

// Each of these has one mistake. The error must start with where, and hold remedy.
var wrongFiles = []struct{ text, where, remedy string }{
	{"", "1: version: missing", "version = 1"},
	{aRule, "1: version: missing", "version = 1"},
	{"\nversion = 0", "2: version: there is no format 0", "version = 1"},
	{"version = '1'", "1: version: cannot be a string", "version = 1"},
	{"novel = 1\nversion = 2\n[[deny]]\n???", "2: version: format 2 is newer", "upgrade mailboxd"},

	{"versi0n = 1", "1: versi0n: unknown key", `did you mean "version"?`},
	{v1 + "[[alow]]\nnames = ['a']", "2: alow: unknown key", `did you mean "allow"?`},
	{v1 + "[[deny]]", "2: deny: unknown key", "allow, keep, mailbox, quota, version"},
	{v1 + aRule + "Users = ['*']", "6: allow.Users: unknown key", `did you mean "users"?`},
	{v1 + aRule + "keep = '1m'", "6: allow.keep: unknown key", "move it above the first section"},
	{v1 + "slots = 1", "2: slots: unknown key", "move it under [quota]"},
	{v1 + "[quota.users.imu]\ntotal_memory = 1", "3: quota.users.imu.total_memory: unknown key", "move it under [quota]"},
	{v1 + "quota = {request-rate = 1}", "2: quota.request-rate: unknown key", `did you mean "request_rate"?`},

	{v1 + "[allow]\nnames = ['a']", "2: allow: cannot be a table", "[[allow]]"},
	{v1 + "[mailbox.reserve]", "2: mailbox: cannot be a table", "[[mailbox]]"},
	{v1 + "[[quota]]", "2: quota: cannot be a list of tables", "single brackets"},
	{v1 + "keep = 10", "2: keep: cannot be a number", `"10m"`},
	{v1 + "keep.for = '1m'", "2: keep: cannot be a table", `"10m"`},
	{v1 + "[quota]\nslots = '5'", "3: quota.slots: cannot be a string", "without quotes"},
	{v1 + "[quota.users]\nimu = 5", "3: quota.users.imu: cannot be a number", "[quota.users.NAME]"},
	{v1 + aMailbox + "size = 1.5", "4: mailbox.size: cannot be a decimal number", `"64MiB"`},
	{v1 + aMailbox + "reserve = ['brakes']", "4: mailbox.reserve: cannot be a list", "{ brakes = 2 }"},
	{secondRule("to", "'read'"), "9: allow.to: cannot be a string", `["write", "read"]`},
	{secondRule("users", "[\n0,\ntrue]"), "11: allow.users: cannot be true or false", "numeric id"},

	{v1 + "keep = “10m”", "2: keep: smart quotes", "straight"},
	{v1 + "keep = \"10m”\r\n", "2: keep: smart quotes", "straight"},
	{v1 + "keep = \x9310m\x94", "2: keep: a character that is not UTF-8", "straight"},
	{v1 + "\u00a0keep = '1m'", "2: invisible character U+00A0", "plain space"},
	{"version = 1\rkeep = '1m'\r", "1: version: a carriage return", "LF or CRLF"},
	{"```toml\n" + v1 + "```", "1: a Markdown fence", "delete"},
	{v1 + "[[allow]]\nnames = ['a'\nusers = [0]", "4: expected ',' or ']'", "above this line"},
	{"\x7fELF\x02\x00\x00", "1: not text", "UTF-8"},
	{v1 + "keep = 10m # “long”", "2: keep: ", `"quotes"`},
	{v1 + "keep: '10m'", "2: keep: ", "key = value"},
	{v1 + aRule + "to = ['write']", "6: to: ", "once"},
	{v1 + aMailbox + "name = 'b'", "4: name: ", "once"},
	{v1 + "[quota]\n[quota]", "3: quota: ", "once"},
	{v1 + "[quota]\nslots = 99999999999999999999", "3: quota.slots: ", "smaller"},
	{"version = 99999999999999999999", "1: version: ", "upgrade"},

	{v1 + "keep = '1d'", `2: keep: bad time "1d"`, `"24h"`},
	{v1 + "keep = '-1s'", "2: keep: bad time", `"10m"`},
	{v1 + aRule + "[[allow]]\nusers = [0]\nto = ['read']", "6: allow.names: missing", "names = ["},
	{v1 + "[[allow]]\nnames = ['a']\nto = ['read']", "2: allow.users: missing", "users or groups"},
	{secondRule("to", "[]"), "9: allow.to: missing or empty", "to = ["},
	{secondRule("to", "['read',\n'wirte']"), `10: allow.to: unknown action "wirte"`, `did you mean "write"?`},
	{secondRule("to", "['*']"), "9: allow.to: unknown action", "write, read, listen, dial, inspect, manage"},
	{secondRule("names", "['a',\n'cam?']"), `10: allow.names: bad pattern "cam?"`, "use *"},
	{secondRule("names", "['']"), "9: allow.names: bad pattern", "use *"},
	{secondRule("names", "['/a/*']"), "9: allow.names: bad pattern", "first"},
	{secondRule("names", "['@pairs']"), "9: allow.names: bad pattern", "use *"},
	{secondRule("users", "['root',\n'bob']"), `10: allow.users: unknown user "bob"`, "numeric id"},
	{secondRule("users", "['remote']"), `9: allow.users: cannot look up user "remote": no answer`, "numeric id"},
	{secondRule("users", "['1_0']"), `9: allow.users: unknown user "1_0"`, "numeric id"},
	{secondRule("users", "['0x0']"), `9: allow.users: unknown user "0x0"`, "numeric id"},
	{secondRule("users", "[-1]"), "9: allow.users: user id -1 is out of range", "0 to 4294967294"},
	{secondRule("users", "[4294967296]"), "9: allow.users: user id 4294967296 is out of range", "0 to"},
	{secondRule("groups", "['root']"), `9: allow.groups: unknown group "root"`, "create the group"},
	{secondRule("groups", "['*']"), `9: allow.groups: "*" is not one group`, `users = ["*"]`},

	{v1 + aMailbox + "[[mailbox]]", "4: mailbox.name: missing", "name = "},
	{v1 + aMailbox + aMailbox, `5: mailbox.name: "a" is already declared on line 3`, "rename"},
	{v1 + "[[mailbox]]\nname = 'a/*'", "3: mailbox.name: bad name", "letters"},
	{v1 + aMailbox + "size = '64M'", `4: mailbox.size: bad size "64M"`, "MiB"},
	{v1 + aMailbox + "size = '1,5MiB'", "4: mailbox.size: bad size", "MiB"},
	{v1 + aMailbox + "size = 0", "4: mailbox.size: 0 is out of range", "1 byte to 1GiB"},
	{v1 + aMailbox + "size = 1073741825", "4: mailbox.size: 1073741825 is out of range", "1GiB"},
	{v1 + aMailbox + "readers = 1025", "4: mailbox.readers: 1025 is out of range", "1 to 1024"},
	{v1 + aMailbox + "readers = 0\nreserve = {imu = 9}", "4: mailbox.readers: 0 is out of range", "leave it out"},
	{v1 + aMailbox + "readers = 2\nreserve = {imu = 1, brakes = 2}", "5: mailbox.reserve: 3 slots are reserved, but readers is 2", "raise"},
	{v1 + aMailbox + "reserve = {imu = 1024, brakes = 1}", "4: mailbox.reserve: 1025 slots", "reserve fewer"},
	{v1 + aMailbox + "reserve = {imu = -1}", "4: mailbox.reserve.imu: -1 is out of range", "1 to"},
	{v1 + aMailbox + "[[mailbox]]\nname = 'b'\n[mailbox.reserve]\n'a.b' = 1", `7: mailbox.reserve."a.b": unknown user`, "numeric id"},

	{v1 + "[quota]\nconnections = 0", "3: quota.connections: 0 is out of range", "leave it out"},
	{v1 + "[quota]\nmemory = '16777217TiB'", "3: quota.memory: 16777217TiB is out of range", "1024TiB"},
	{v1 + "[quota.users.imu]\n[quota.users.bob]", "3: quota.users.bob: unknown user", "numeric id"},
	{v1 + "[quota.users.root]\n[quota.users.0]", `3: quota.users.0: the same user as "root"`, "keep one"},
}

func TestWrongFiles(t *testing.T) {
	for _, c := range wrongFiles {
		_, err := parse("p.toml", []byte(c.text), vehicle)
		if got := fmt.Sprint(err); !strings.HasPrefix(got, "p.toml:"+c.where) || !strings.Contains(got, c.remedy) || strings.Contains(got, "\n") {
			t.Errorf("%q\n got %s\nwant p.toml:%s ... %s", c.text, got, c.where, c.remedy)
		}
	}
}

func TestMistakesAreListedInOrder(t *testing.T) {
	_, err := parse("p.toml", []byte(v1+"[quota]\nslots = 0\n"+strings.Repeat("[[mailbox]]\n", 12)), vehicle)
	lines := strings.Split(fmt.Sprint(err), "\n")
	equal(t, "lines", len(lines), maxMistakes+1)
	equal(t, "first", strings.HasPrefix(lines[0], "p.toml:3: quota.slots"), true)
	equal(t, "last", lines[len(lines)-1], "p.toml:13: and 3 more from here on")
}

// FuzzParse checks that any file gives a policy within limits, or printable
// mistakes with their lines.
func FuzzParse(f *testing.F) {
	f.Add(contents(f, "testdata/version1.toml"))
	for _, c := range wrongFiles {
		f.Add(c.text)
	}
	form := regexp.MustCompile(`^(p\.toml:[1-9]\d*: \PC+\n)+$`)
	f.Fuzz(func(t *testing.T, text string) {
		p, err := parse("p.toml", []byte(text), vehicle)
		if err != nil {
			if p != nil || !form.MatchString(err.Error()+"\n") {
				t.Fatalf("got %v and %q", p, err)
			}
			return
		}
		if p.Keep < 0 || p.TotalMemory < 1 || p.TotalMemory > vehicle.memory {
			t.Fatalf("out of range: %+v", p)
		}
		for name, m := range p.Declared {
			free := m.Readers
			for _, n := range m.Reserved {
				free -= n
			}
			if wire.CheckName(name) != nil || m.Size < 0 || m.Size > wire.MaxSize || m.Readers < 1 || m.Readers > wire.MaxReaders || free < 0 || free > m.Readers {
				t.Fatalf("out of range: %q %+v", name, m)
			}
		}
	})
}
