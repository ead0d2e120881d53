package deploy_test

import (
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

// No container runs here. This only shows that the three files fit together.
func TestContainerFilesAgree(t *testing.T) {
	var compose struct {
		Services map[string]struct {
			User             string
			Command, Volumes []string
			Network          string `yaml:"network_mode"`
			IPC, PID         string
		}
	}
	testkit.OK(t, yaml.Unmarshal([]byte(read("container/compose.yaml")), &compose))
	rules, dockerfile := must(policy.Load("container/policy.toml")), read("container/Dockerfile")

	for name, want := range map[string]struct {
		program string
		may     policy.Action
	}{
		"mailboxd": {"cmd/mailboxd", policy.Inspect},
		"sensor":   {"examples/sensor", policy.Write},
		"control":  {"examples/control", policy.Read},
	} {
		s := compose.Services[name]
		read("../" + want.program + "/main.go")
		if len(s.Command) == 0 || s.Command[0] != "/usr/bin/"+path.Base(want.program) || !strings.Contains(dockerfile, " ./"+want.program) {
			t.Fatalf("%s runs %q, want %s as the Dockerfile builds it", name, s.Command, want.program)
		}
		shared := slices.DeleteFunc(s.Volumes, func(v string) bool { return strings.HasPrefix(v, "./policy.toml:") })
		if len(shared) != 1 || strings.TrimSuffix(shared[0], ":ro") != "socket:"+path.Dir(wire.SystemSocket) || s.Network != "none" || s.IPC+s.PID != "" {
			t.Errorf("%s shares more or less than the socket's folder: %+v", name, s)
		}
		uid, _, _ := strings.Cut(s.User, ":")
		who := shm.Credentials{UID: uint32(must(strconv.ParseUint(uid, 10, 32)))}
		for _, action := range []policy.Action{policy.Inspect, policy.Write, policy.Read} {
			if got := rules.Allows(who, action, "imu"); got != (action == want.may) {
				t.Errorf("%s may %s imu: %v", name, action, got)
			}
		}
	}
	if owner := "--chown=" + compose.Services["mailboxd"].User + " "; !strings.Contains(dockerfile, owner) {
		t.Errorf("the Dockerfile does not make the socket's folder with %s", owner)
	}
}
