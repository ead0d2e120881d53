package deploy_test

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
)

// settings returns the values that the two units give a key.
func settings(key string) (values []string) {
	for line := range strings.Lines(read("systemd/mailboxd.service") + read("systemd/mailboxd.socket")) {
		if value, ok := strings.CutPrefix(strings.TrimSpace(line), key+"="); ok {
			values = append(values, value)
		}
	}
	return values
}

func packagedAddress(t *testing.T) string {
	return replace(t, settings("Environment")[0], "MAILBOXD_METRICS=", "")
}

func TestUnitsPassSystemdAnalyze(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	service, socket := filepath.Join(dir, "mailboxd.service"), filepath.Join(dir, "mailboxd.socket")
	text := replace(t, read("systemd/mailboxd.service"), "/usr/bin/mailboxd", testkit.Build(t, "cmd/mailboxd"))
	testkit.OK(t, os.WriteFile(service, []byte(text), 0o644))
	testkit.OK(t, os.WriteFile(socket, []byte(read("systemd/mailboxd.socket")), 0o644))
	// A mistyped key is only a warning, so the output counts too.
	if out := run(t, "systemd-analyze", "verify", "--man=no", service, socket); strings.Contains(out, "mailboxd") {
		t.Error(out)
	}
	run(t, "systemd-analyze", "security", "--offline=true", "--threshold=15", service)
}

func TestUnitsGiveTheRegistrarWhatItNeeds(t *testing.T) {
	for key, want := range map[string]string{
		"ListenStream":             wire.SystemSocket,
		"RuntimeDirectory":         filepath.Base(filepath.Dir(wire.SystemSocket)),
		"RuntimeDirectoryPreserve": "yes",
		"DynamicUser":              "",
		"PrivateUsers":             "",
	} {
		if got := strings.Join(settings(key), " "); got != want {
			t.Errorf("%s is %q, want %q", key, got, want)
		}
	}
}

// syscalls expands one of systemd's groups of system calls.
func syscalls(t *testing.T, name string) (names []string) {
	if !strings.HasPrefix(name, "@") {
		return []string{name}
	}
	for _, m := range regexp.MustCompile(`(?m)^ +([@\w-]+)$`).FindAllStringSubmatch(run(t, "systemd-analyze", "syscall-filter", name), -1) {
		names = append(names, syscalls(t, m[1])...)
	}
	return names
}

// The unit's own command line runs, socket-activated, and its calls are traced.
func TestServiceStaysWithinItsSystemCallFilter(t *testing.T) {
	t.Parallel()
	allowed := map[string]bool{}
	for _, filter := range settings("SystemCallFilter") {
		groups, denies := strings.CutPrefix(filter, "~")
		for group := range strings.FieldsSeq(groups) {
			for _, name := range syscalls(t, group) {
				allowed[name] = !denies
			}
		}
	}

	dir := testkit.Dir(t)
	socket, policy, trace := dir+"/s", dir+"/policy.toml", dir+"/trace"
	testkit.OK(t, os.WriteFile(policy, []byte(testkit.OpenPolicy), 0o644))
	start := replace(t, settings("ExecStart")[0], "/usr/bin/mailboxd", testkit.Build(t, "cmd/mailboxd"))
	start = replace(t, replace(t, start, "/etc/mailboxd/policy.toml", policy), "${MAILBOXD_METRICS}", "127.0.0.1:0")
	args := []string{"--listen", socket, testkit.NeedTool(t, "strace"), "-D", "-f", "-o", trace} // -D keeps the pid
	d := testkit.Run(t, exec.Command(testkit.NeedTool(t, "systemd-socket-activate"), append(args, strings.Fields(start)...)...))
	logged(t, d, "(Listening on)")

	c, ctx := connect(t, socket, "user"), testkit.Context(t)
	testkit.OK(t, must(c.OpenWriter(ctx, "imu", client.Spec{})).Publish(nil))
	must(c.OpenReader(ctx, "imu"))
	must(c.OpenProducer(ctx, "can", client.QueueSpec{Capacity: 4}))
	must(c.Listen(ctx, "mode", client.ChannelSpec{}))
	must(c.Dial(ctx, "mode", client.ChannelSpec{}))
	resp, err := http.Get("http://" + logged(t, d, metricsLogged) + "/metrics")
	testkit.OK(t, err)
	testkit.OK(t, resp.Body.Close())
	d.Signal(syscall.SIGHUP)
	logged(t, d, "(reloaded)")
	d.Signal(syscall.SIGTERM)
	d.Finish()

	made := map[string]bool{}
	for _, m := range regexp.MustCompile(`(?m)^\d+ +(\w+)\(`).FindAllStringSubmatch(read(trace), -1) {
		made[m[1]] = true
	}
	if !made["memfd_create"] {
		t.Fatalf("the trace has only %v", made)
	}
	for name := range made {
		if !allowed[name] {
			t.Errorf("mailboxd calls %s, which the unit forbids", name)
		}
	}
}
