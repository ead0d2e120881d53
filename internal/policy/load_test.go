package policy

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

const (
	root, sensor, brakes, imu, camera = 0, 101, 102, 103, 104
	mailboxd, control, telemetry      = 201, 202, 203
)

func among(ids map[string]uint32) lookup {
	return func(name string) (uint32, error) {
		if id, ok := ids[name]; ok {
			return id, nil
		}
		if name == "remote" {
			return 0, errors.New("no answer")
		}
		return 0, errNoAccount
	}
}

var vehicle = host{
	user:   among(map[string]uint32{"root": root, "sensor": sensor, "brakes": brakes, "imu": imu, "camera": camera}),
	group:  among(map[string]uint32{"mailboxd": mailboxd, "control": control, "telemetry": telemetry}),
	memory: 4 << 30,
}

func contents(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func mustParse(t *testing.T, text string, h host) *Policy {
	t.Helper()
	p, err := parse("p.toml", []byte(text), h)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func who(uid uint32, groups ...uint32) shm.Credentials {
	return shm.Credentials{UID: uid, Groups: groups}
}

// may lists all that p allows c on name.
func may(p *Policy, c shm.Credentials, name string) string {
	var allowed []string
	for _, a := range actions {
		if p.Allows(c, a, name) {
			allowed = append(allowed, string(a))
		}
	}
	return strings.Join(allowed, " ")
}

const everything = "write read listen dial inspect manage"

func TestVersion1KeepsItsMeaning(t *testing.T) {
	p := mustParse(t, contents(t, "testdata/version1.toml"), vehicle)
	equal(t, "keep", p.Keep, 90*time.Minute)
	equal(t, "total", p.TotalMemory, 1e9)
	equal(t, "declared", p.Declared, map[string]Mailbox{
		"imu":               {64, 4, map[uint32]int64{brakes: 2, 2000: 1}},
		"sensors/front/raw": {3 << 19, 9, map[uint32]int64{brakes: 9}},
		"status":            {0, 8, map[uint32]int64{}},
	})
	equal(t, "anyone's quota", p.Quota(7), Quota{64 << 20, 10, 20, 30, 1000})
	equal(t, "sensor's quota", p.Quota(sensor), Quota{512 << 20, 11, 21, 31, 41})
	equal(t, "inherited quota", p.Quota(2000), Quota{64 << 20, 10, 5, 30, 1000})
	for _, c := range []struct {
		who        shm.Credentials
		name, want string
	}{
		{who(sensor), "sensors/a/b", "write listen"},
		{who(2000), "imu", "write listen"},
		{who(2001), "imu", "write listen"},
		{who(sensor), "imu2", ""},
		{who(7, 7, control), "sensors/a/raw", "read dial"},
		{who(7, 3000), "sensors/raw", ""},
		{who(sensor, 3000), "sensors/a/raw", "write read listen dial"},
		{who(control, sensor), "sensors/a/raw", ""},
		{who(7), wire.PairName, "inspect"},
		{who(root), "imu", "manage"},
	} {
		equal(t, c.name, may(p, c.who, c.name), c.want)
	}
}

func TestAFileAllowsNobodyByItself(t *testing.T) {
	p := mustParse(t, "version = 1", vehicle)
	equal(t, "root admitted", p.Admits(who(root, 0)), false)
	equal(t, "own user admitted", p.Admits(who(uint32(os.Geteuid()))), false)
	equal(t, "keep", p.Keep, 10*time.Minute)
	equal(t, "quota", p.Quota(7), defaultQuota(3<<30))
}

func TestDefault(t *testing.T) {
	self := uint32(os.Geteuid())
	equal(t, "root", may(Default(), who(root), "imu"), everything)
	equal(t, "own user", may(Default(), who(self), "imu"), everything)
	equal(t, "another admitted", Default().Admits(who(self+1, 0, self)), false)
}

func TestTotalMemory(t *testing.T) {
	for line, want := range map[string]int64{"": 3 << 30, `total_memory = "3MiB"`: 3 << 20, `total_memory = "1TiB"`: 4 << 30} {
		p := mustParse(t, "version = 1\n[quota]\n"+line, vehicle)
		equal(t, line, p.TotalMemory, want)
		equal(t, line+", one user's share", p.Quota(7).Memory, want/3*2)
	}
}

func TestSizes(t *testing.T) {
	for written, want := range map[string]int64{
		`1`: 1, `1_024`: 1024, `0x40`: 64, `+5`: 5, `"64"`: 64, `"010"`: 10, `"64B"`: 64, `"2kB"`: 2000, `"2 kib"`: 2048,
		`"1.001MB"`: 1_001_000, `"0.5GiB"`: 1 << 29, `"1GiB"`: wire.MaxSize, `"1\u00a0KiB"`: 1024,
	} {
		equal(t, written, mustParse(t, "version = 1\n[[mailbox]]\nname = 'a'\nsize = "+written, vehicle).Declared["a"].Size, want)
	}
}

func TestEverySpellingOfTOML(t *testing.T) {
	sections := "version = 1\n[[allow]]\nnames = ['a']\nusers = [5]\nto = ['read']\n" +
		"[[mailbox]]\nname = 'a'\nreserve.brakes = 1\n[quota.users.imu]\nslots = 3\n[quota]\nmemory = 9"
	inline := "'version' = 1\nallow = [{names = ['a'], users = [5], to = ['read']}]\n" +
		"mailbox = [{name = 'a', reserve = {brakes = 1}}]\nquota.memory = 9\nquota.users = {imu.slots = 3}"
	equal(t, "inline", mustParse(t, inline, vehicle), mustParse(t, sections, vehicle))
}

func TestAsWindowsSavesIt(t *testing.T) {
	plain := contents(t, "testdata/version1.toml")
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	in16 := func(order binary.ByteOrder, text string) string {
		b, _ := binary.Append(nil, order, utf16.Encode([]rune(text)))
		return string(b)
	}
	for name, saved := range map[string]string{
		"CRLF":                crlf,
		"UTF-8 with a mark":   "\uFEFF" + crlf,
		"UTF-16 LE":           in16(binary.LittleEndian, "\uFEFF"+crlf),
		"UTF-16 BE":           in16(binary.BigEndian, "\uFEFF"+crlf),
		"UTF-16 with no mark": in16(binary.LittleEndian, crlf),
		"code page":           "# f\xfcr die Bremsen \x96 \x93neu\x94\r\n" + crlf,
	} {
		equal(t, name, mustParse(t, saved, vehicle), mustParse(t, plain, vehicle))
	}
}

const example = "../../deploy/policy.toml"

func TestExampleAsShipped(t *testing.T) {
	bare := host{among(map[string]uint32{"root": root}), among(map[string]uint32{"mailboxd": mailboxd}), 64 << 20}
	p := mustParse(t, contents(t, example), bare)
	equal(t, "root", may(p, who(root), "a/b"), everything)
	equal(t, "a member", may(p, who(7, 7, mailboxd), "a/b"), "write read listen dial inspect")
	equal(t, "another admitted", p.Admits(who(7, 7)), false)
}

func TestExampleUncommented(t *testing.T) {
	p := mustParse(t, regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(contents(t, example), "$1"), vehicle)
	equal(t, "imu", may(p, who(imu), "sensors/imu"), "write")
	equal(t, "camera", may(p, who(camera), "sensors/imu"), "")
	equal(t, "brakes", may(p, who(brakes), "sensors/camera/front"), "read inspect")
	equal(t, "declared", p.Declared["sensors/imu"], Mailbox{64, 8, map[uint32]int64{brakes: 2}})
	equal(t, "camera's quota", p.Quota(camera), Quota{512 << 20, 32, 128, 16, 1000})
}

func TestManual(t *testing.T) {
	manual := contents(t, "../../docs/policy.md")
	_, text, _ := strings.Cut(manual, "```toml\n")
	text, _, _ = strings.Cut(text, "```")
	equal(t, "brakes", may(mustParse(t, text, vehicle), who(brakes), "sensors/imu"), "read inspect")
	_, err := parse("policy.toml", []byte(strings.Replace(text, "names", "nmaes", 1)), vehicle)
	if err == nil || !strings.Contains(manual, err.Error()) {
		t.Errorf("the manual does not show the error: %v", err)
	}
}

func save(t *testing.T, text string, mode fs.FileMode) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "p.toml")
	if err := os.WriteFile(path, []byte(text), mode); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestLoadUsesTheMachinesAccounts(t *testing.T) {
	const rule = "version = 1\n[[allow]]\nnames = ['*']\nto = ['read']\nusers = ['root']\ngroups = ['root']"
	p, err := Load(save(t, rule, 0o600))
	if err != nil {
		t.Fatal(err)
	}
	equal(t, "admitted", []bool{p.Admits(who(0, 7)), p.Admits(who(7, 0)), p.Admits(who(7, 7))}, []bool{true, true, false})
	for _, name := range []string{`"no-such-account"`, `"root\u0000x"`, `""`} {
		_, err = Load(save(t, strings.ReplaceAll(rule, "'root'", name), 0o600))
		wantError(t, err, "p.toml:5: allow.users: unknown user", "p.toml:6: allow.groups: unknown group")
	}
}

func TestLoadRefusesWhatIsNoPolicy(t *testing.T) {
	dir := t.TempDir()
	pipe := filepath.Join(dir, "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	cases := map[string]string{
		dir:                        "not its folder",
		filepath.Join(dir, "gone"): "no such file or directory: check the path",
		pipe:                       "version: missing",
		save(t, "version = 1\n#"+strings.Repeat("x", maxFile), 0o600): "larger than 1 MiB",
	}
	if os.Geteuid() != 0 {
		cases[save(t, "version = 1", 0)] = "permission denied: let uid"
	}
	for path, want := range cases {
		_, err := Load(path)
		wantError(t, err, path+":", want)
	}
	if _, err := Load(filepath.Join(dir, "gone")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%v is not fs.ErrNotExist", err)
	}
}
