package mbctl

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// terminal is mbctl on a pseudo-terminal.
type terminal struct {
	t             *testing.T
	master, slave *os.File
	modes         *unix.Termios // before mbctl started
	seen          string
	wait          func() int
}

func (r rig) onTerminal(line string) *terminal {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	testkit.Need(r.t, err == nil, "pseudo-terminals")
	raw, err := master.SyscallConn() // Fd would turn deadlines off
	testkit.OK(r.t, err)
	var n int
	testkit.OK(r.t, raw.Control(func(fd uintptr) {
		if err = unix.IoctlSetPointerInt(int(fd), unix.TIOCSPTLCK, 0); err == nil {
			n, err = unix.IoctlGetInt(int(fd), unix.TIOCGPTN)
		}
	}))
	testkit.OK(r.t, err)
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|syscall.O_NOCTTY, 0)
	testkit.OK(r.t, err)
	r.t.Cleanup(func() { _, _ = master.Close(), slave.Close() })
	term := &terminal{t: r.t, master: master, slave: slave}
	term.modes = term.presentModes()
	term.resize(100, 20)
	cmd := r.command(line)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = slave, slave, slave
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	term.wait = r.launch(cmd)
	return term
}

func (term *terminal) presentModes() *unix.Termios {
	modes, err := unix.IoctlGetTermios(int(term.slave.Fd()), unix.TCGETS)
	testkit.OK(term.t, err)
	return modes
}

func (term *terminal) resize(width, height uint16) {
	testkit.OK(term.t, unix.IoctlSetWinsize(int(term.slave.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Col: width, Row: height}))
}

// until returns the output up to the end of the next match.
func (term *terminal) until(pattern string) (output string) {
	term.t.Helper()
	testkit.OK(term.t, term.master.SetReadDeadline(time.Now().Add(testkit.Patience)))
	for wanted, buf := regexp.MustCompile(pattern), make([]byte, 4096); ; {
		if at := wanted.FindStringIndex(term.seen); at != nil {
			output, term.seen = term.seen[:at[1]], term.seen[at[1]:]
			return output
		}
		n, err := term.master.Read(buf)
		if term.seen += string(buf[:n]); err != nil {
			term.t.Fatalf("no %q in %q: %v", pattern, term.seen[max(len(term.seen)-2000, 0):], err)
		}
	}
}

func (term *terminal) press(key string) {
	_, err := term.master.WriteString(key)
	testkit.OK(term.t, err)
}

func TestEchoEscapesOnATerminal(t *testing.T) {
	r, payload := newRig(t), "é\x1b]0;title\a\r\n\u009b\x9b\u202e."
	r.ok("pub m --binary", payload)
	for _, flags := range []string{"", "--raw"} {
		equal(t, r.onTerminal("echo m --count 1 "+flags).until(`\.\r\n`), `é\x1b]0;title\a\r\n\u009b\x9b\u202e.`+"\r\n")
	}
	equal(t, r.ok("echo m --count 1", ""), payload+"\n")
}

func TestProgressOnATerminal(t *testing.T) {
	r := newRig(t)
	term := r.onTerminal("queue send q --capacity 2 --file " + r.file("a\nb\nc\nd\n"))
	term.until(`sent 2 of 4 \(50%\) queue full`)
	term.press("\x03")
	term.until(regexp.QuoteMeta("\r" + noWrap + wrap + eraseLine))
	equal(t, term.wait(), 130)
}

func TestTopOnATerminal(t *testing.T) {
	r := newRig(t)
	r.start("pub imu --rate 100 --file " + r.file(strings.Repeat("x\n", 20000)))
	r.start("echo imu --raw")
	term := r.onTerminal("top --interval 50ms")
	term.until(regexp.QuoteMeta(enterScreen))
	const live = `imu +mailbox +[1-9][\d.]*k?/s +[\d.]+.?s +[\d.]+.?s `
	term.until(live)
	term.resize(30, 3)
	term.until(`NAME +RATE +AGE +STATUS\r`)
	term.resize(100, 20)
	r.Kill()
	term.until("waiting for mailboxd")
	r.Restart()
	term.until(live)
	term.press("q")
	term.until(regexp.QuoteMeta(leaveScreen))
	equal(t, term.wait(), 0)
	equal(t, *term.presentModes(), *term.modes)
}

func TestTopFitsAnyScreen(t *testing.T) {
	view := top{interval: time.Hour, last: sample{at: time.Now()}}
	for i := range 30 {
		view.rows = append(view.rows, activity{entry: entry{Name: fmt.Sprint("name", i), Status: statusOK}})
	}
	view.rows[25].Status, view.rows[25].Findings = "idle", []string{"it is silent"}
	for width := 1; width < 90; width += 4 {
		for height := 1; height < 40; height++ {
			shown := fitted(view.frame(width, height), width, height)
			for _, line := range shown {
				if utf8.RuneCountInString(line) > width || len(shown) != height {
					t.Fatalf("%dx%d: %q", width, height, shown)
				}
			}
			if width > 8 {
				contains(t, strings.Join(shown, "\n"), "name25")
			}
		}
	}
}
