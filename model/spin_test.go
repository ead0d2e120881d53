package model

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// run is one directive of a model.
type run struct {
	refute bool
	flags  []string
}

func (r run) String() string {
	verb := "check"
	if r.refute {
		verb = "refute"
	}
	return strings.Join(append([]string{verb}, r.flags...), "")
}

var (
	directive = regexp.MustCompile(`(?m)^[ \t]*//[ \t]*(check|refute):(.*)$`)
	define    = regexp.MustCompile(`^-D(\w+)(=\S+)?$`)
	complaint = regexp.MustCompile(`(?m)^pan:\d+: (.*)$`)
	cutShort  = regexp.MustCompile(`max search depth too small|out of memory|MEMLIM bound|Search not completed`)
	stored    = regexp.MustCompile(`(\S+) states, stored`)
)

// directives finds a model's runs. A flag that the model never mentions is an
// error, because a misspelt one would quietly check something else.
func directives(text string) (runs []run, err error) {
	body := directive.ReplaceAllString(text, "")
	for _, m := range directive.FindAllStringSubmatch(text, -1) {
		r := run{refute: m[1] == "refute", flags: strings.Fields(m[2])}
		for _, flag := range r.flags {
			name := define.FindStringSubmatch(flag)
			if name == nil || !regexp.MustCompile(`\b`+name[1]+`\b`).MatchString(body) {
				return nil, fmt.Errorf("%q is not -D and a name that the model uses", flag)
			}
		}
		runs = append(runs, r)
	}
	return runs, nil
}

// search runs the model checker, and returns its report.
func search(t *testing.T, model string, r run, depth int) string {
	t.Helper()
	spin, gcc, dir := testkit.NeedTool(t, "spin"), testkit.NeedTool(t, "gcc"), t.TempDir()
	do := func(program string, args ...string) string {
		cmd := exec.CommandContext(t.Context(), program, args...)
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, out)
		}
		return string(out)
	}
	do(spin, append(append([]string{"-a"}, r.flags...), model)...)
	optimise := "-O1"
	if r.refute { // it ends at the first error, so compiling is most of its cost
		optimise = "-O0"
	}
	do(gcc, optimise, "-w", "-DSAFETY", "-DNOFAIR", "-DMEMLIM=2048", "-DVECTORSZ=2048", "-o", "pan", "pan.c")
	return do(filepath.Join(dir, "pan"), "-n", "-w22", fmt.Sprint("-m", depth))
}

// judge says what is wrong with a report, or nothing.
func judge(r run, report string) string {
	var found string
	if m := complaint.FindStringSubmatch(report); m != nil {
		found = m[1]
	}
	// pan words a bad index as an assertion, but that is a fault of the model.
	refuted := strings.HasPrefix(found, "invalid end state") ||
		strings.HasPrefix(found, "assertion violated") && !strings.Contains(found, "invalid array index")
	switch {
	case r.refute && refuted:
		return ""
	case found != "":
		return found
	case cutShort.MatchString(report) || !strings.Contains(report, "errors: 0"):
		return "the search was incomplete"
	case r.refute:
		return "the seeded bug was not found"
	}
	return ""
}

func TestModels(t *testing.T) {
	models, err := filepath.Glob("*.pml")
	testkit.OK(t, err)
	if len(models) == 0 {
		t.Fatal("there is no model")
	}
	for _, name := range models {
		t.Run(strings.TrimSuffix(name, ".pml"), func(t *testing.T) {
			t.Parallel()
			text, err := os.ReadFile(name)
			testkit.OK(t, err)
			path, err := filepath.Abs(name)
			testkit.OK(t, err)
			runs, err := directives(string(text))
			testkit.OK(t, err)
			kinds := map[bool]bool{}
			for _, r := range runs {
				kinds[r.refute] = true
				t.Run(r.String(), func(t *testing.T) {
					t.Parallel()
					report := search(t, path, r, 1e6)
					if wrong := judge(r, report); wrong != "" {
						t.Fatalf("%s\n%s", wrong, report)
					}
					t.Logf("%s; %s", stored.FindString(report), cmp.Or(complaint.FindString(report), "no error"))
				})
			}
			if len(kinds) != 2 {
				t.Error("a model needs a check line and a refute line")
			}
		})
	}
}

// The runner must not pass what it did not see hold, or fail, as it should.
func TestRunnerRefuses(t *testing.T) {
	if _, err := directives("// check: -DTYPO\n#ifdef TYPE\n#endif\n"); err == nil {
		t.Error("a misspelt flag was accepted")
	}
	for name, c := range map[string]struct{ body, asCheck, asRefute string }{
		"sound":     {"skip", "", "not found"},
		"deadlock":  {"i == 1", "invalid end state", ""},
		"too deep":  {"do :: i < 200 -> i++ :: else -> break od", "incomplete", "incomplete"},
		"bad index": {"i = 2; a[i]++; a[0] == 0", "array index", "array index"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := filepath.Join(t.TempDir(), "m.pml")
			testkit.OK(t, os.WriteFile(path, []byte("byte i, a[2]\nactive proctype p() { "+c.body+" }\n"), 0o600))
			report := search(t, path, run{refute: true}, 50)
			for refute, want := range map[bool]string{false: c.asCheck, true: c.asRefute} {
				if got := judge(run{refute: refute}, report); (got == "") != (want == "") || !strings.Contains(got, want) {
					t.Errorf("refute=%v: judged %q, want %q\n%s", refute, got, want, report)
				}
			}
		})
	}
}
