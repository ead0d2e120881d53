package mbctl

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestStatusesAndHints(t *testing.T) {
	r := newRig(t)
	publish(r, "sensors/imu", pose{})
	r.ok("queue send jobs", "one")
	for _, c := range []struct {
		line   string
		status int
		says   string
	}{
		{"ecko m --count 1", 2, "did you mean echo?"},
		{"queue rcv q", 2, "did you mean recv?"},
		{"help pbu", 2, "did you mean pub?"},
		{"echo m --cuont 1", 2, "did you mean --count?"},
		{"echo", 2, "NAME is missing"},
		{"echo \x1b[2J", 2, `bad name "\x1b[2J"`},
		{"echo m --count 0", 2, "1 or more"},
		{"echo m --timeout -1s", 2, "such as 500ms"},
		{"pub m data.csv", 2, "--file"},
		{"pub m --rate NaN", 2, "messages a second"},
		{"pub m --size 2000000000", 2, "from 1 to 1073741824"},
		{"pub m --hex --binary", 2, "hex"},
		{"evict jobs", 2, "--all"},
		{"evict jobs --client= --role reader", 2, "bad client name"},
		{"evict jobs --role boss", 2, "writer, reader"},
		{"pub m --file " + r.Socket + ".absent", 1, "no such file"},
		{"pub m --file " + t.TempDir(), 1, "is a folder"},
		{"ls --socket " + r.Socket + ".absent", 3, "start mailboxd"},
		{"echo m --socket " + r.Socket + ".absent", 3, "start mailboxd"},
		{"inspect imu", 5, "did you mean sensors/imu?"},
		{"rm jbos", 5, "did you mean jobs?"},
		{"evict jobs --all", 5, "no member"},
		{"echo sensors/ium --timeout 1ms", 0, "did you mean sensors/imu?"},
		{"pub sensors/imu", 6, "has a writer already: sensor"},
		{"echo jobs", 6, "is a queue"},
		{"rm jobs", 6, "--force"},
	} {
		equal(t, r.ends(c.line, "", c.status, c.says), "")
	}

	equal(t, r.ok("--version", "")[:14], "mbctl version ")
	for line, want := range map[string]string{"echo s": "sensors/imu\n", "echo j": "", "queue recv j": "jobs\n", "rm sensors/imu j": "jobs\n", "inspect jobs s": ""} {
		equal(t, r.ends("__complete "+line, "", 0), want+":4\n")
	}
	r.ends("rm --force absent jobs sensors/imu", "", 5, `"absent"`)
	equal(t, r.ok("ls --json", ""), "[]\n")
}

func TestClosedPipesAreQuiet(t *testing.T) {
	r := newRig(t)
	r.ok("pub m", "one")
	r.ok("queue send q", "one\ntwo")
	for _, line := range []string{"echo m", "echo m --json", "queue recv q", "ls", "inspect m --json", "top --interval 50ms", "demo"} {
		out, in := pipe(t)
		_ = out.Close()
		var stderr strings.Builder
		cmd := r.command(line)
		cmd.Stdout, cmd.Stderr = in, &stderr
		if status := r.launch(cmd)(); status != 0 || stderr.Len() > 0 {
			t.Errorf("mbctl %s: status %d, %q", line, status, stderr.String())
		}
	}
}

func TestExamplesAreValid(t *testing.T) {
	walk(Command(), func(cmd *cobra.Command) {
		if path := cmd.CommandPath(); cmd.Example == "" && !strings.Contains(path, "completion") && !strings.Contains(path, "bench") && cmd.Name() != "help" {
			t.Errorf("%s has no example", path)
		}
		for line := range strings.Lines(cmd.Example) {
			_, line, _ = strings.Cut(line, "mbctl ")
			words := strings.Fields(line[:strings.IndexAny(line+"#", "|>#")])
			found, args, err := Command().Find(words)
			if err == nil {
				err = found.ParseFlags(args)
			}
			if err == nil {
				err = found.ValidateArgs(found.Flags().Args())
			}
			if err != nil {
				t.Errorf("mbctl %s: %v", line, err)
			}
		}
	})
}
