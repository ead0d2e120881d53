package mbctl

import (
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"

	"github.com/mailboxd/mailboxd/internal/show"
)

const (
	noWrap      = "\x1b[?7l"
	wrap        = "\x1b[?7h"
	eraseLine   = "\x1b[K"
	home        = "\x1b[H"
	enterScreen = "\x1b[?1049h\x1b[?25l" + noWrap // the alternate screen, with no cursor
	leaveScreen = wrap + "\x1b[?25h\x1b[?1049l"
)

// The keys that a terminal in raw mode no longer acts on.
const (
	ctrlC         = 0x03
	ctrlD         = 0x04
	ctrlZ         = 0x1a
	ctrlBackslash = 0x1c
)

// screen is a terminal that is taken over, and given back as it was.
type screen struct {
	out     *os.File
	saved   *term.State // nil where standard input is no terminal
	keys    chan byte
	resized chan os.Signal
}

func openScreen(out *os.File) *screen {
	s := &screen{out: out, keys: make(chan byte), resized: make(chan os.Signal, 1)}
	signal.Notify(s.resized, syscall.SIGWINCH)
	if s.enter(); s.saved != nil {
		go s.listen()
	}
	return s
}

// listen runs until the process ends: nothing interrupts the read.
func (s *screen) listen() {
	for key := make([]byte, 1); ; s.keys <- key[0] {
		if _, err := os.Stdin.Read(key); err != nil {
			key[0] = ctrlD
		}
	}
}

func (s *screen) enter() {
	s.saved, _ = term.MakeRaw(int(os.Stdin.Fd())) // without keys, signals still end it
	_, _ = s.out.WriteString(enterScreen)
}

func (s *screen) leave() {
	_, _ = s.out.WriteString(leaveScreen)
	if s.saved != nil {
		_ = term.Restore(int(os.Stdin.Fd()), s.saved)
	}
}

func (s *screen) close() {
	signal.Stop(s.resized)
	s.leave()
}

// quits acts on a key, and reports whether it asks for the end.
func (s *screen) quits(key byte) bool {
	if key == ctrlZ {
		s.suspend()
	}
	return key == 'q' || key == 'Q' || key == ctrlC || key == ctrlD || key == ctrlBackslash
}

// suspend stops the job as the terminal would have, until it is continued.
func (s *screen) suspend() {
	s.leave()
	defer s.enter()
	continued := make(chan os.Signal, 1)
	signal.Notify(continued, syscall.SIGCONT)
	defer signal.Stop(continued)
	if syscall.Kill(0, syscall.SIGTSTP) == nil {
		select {
		case <-continued:
		case <-time.After(time.Second): // a job with no shell above it is not stopped
		}
	}
}

// draw replaces the screen with as much of a frame as fits, in one write.
func (s *screen) draw(frame func(width, height int) []string) error {
	width, height, err := term.GetSize(int(s.out.Fd()))
	if err != nil || width < 1 || height < 1 {
		width, height = 80, 24
	}
	// Erasing after a line would take the last column of a full one.
	_, err = s.out.WriteString(home + eraseLine + strings.Join(fitted(frame(width, height), width, height), "\r\n"+eraseLine))
	return err
}

// fitted returns exactly height lines, of at most width characters.
func fitted(frame []string, width, height int) []string {
	lines := make([]string, height)
	for i, line := range frame[:min(len(frame), height)] {
		lines[i] = show.Clip(line, width)
	}
	return lines
}
