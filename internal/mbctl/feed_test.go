package mbctl

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestScan(t *testing.T) {
	long := strings.Repeat("x", 200_000)
	for _, c := range []struct {
		format
		input, want string
	}{
		{format{}, "\ufeffa\r\n\r\n \t\n b \r\r\n\ufeffc", "1:a|4: b |5:c|"},
		{format{}, "\xff\xfea\x00\r\x00\n\x00\xe9\x00", "1:a|2:é|"},
		{format{}, "a\rb\r\rc\r", "1:a|2:b|4:c|"},
		{format{}, "a\rb\nc\rd", "1:a\rb|2:c\rd|"},
		{format{}, long + "\nend\n", "1:" + long + "|2:end|"},
		{format{}, "", ""},
		{format{hex: true}, "4142\r\n\n43 44\n45:4a\n0x47, 0X48", "1:AB|3:CD|4:EJ|5:GH|"},
		{format{hex: true}, "41\n4 1", `1:A|line 2 has "4", which is not hex; write two digits for each byte, or leave out --hex`},
		{format{hex: true}, "::", "line 1 has no hex digits; remove it, or leave out --hex"},
		{format{binary: true}, "\xff\xfe\r\n\n", "0:\xff\xfe\r\n\n|"},
	} {
		var got string
		if err := c.scan(iotest.OneByteReader(strings.NewReader(c.input)), func(p payload) error {
			got += fmt.Sprintf("%d:%s|", p.line, p.data)
			return nil
		}); err != nil {
			got += err.Error()
		}
		equal(t, got, c.want)
	}
}

func TestPacerKeepsItsTimetable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, start := newPacer(5000), time.Now()
		p.nap = func(d time.Duration) { time.Sleep(d + 150*time.Microsecond) } // every wake is late
		send := func(n int) time.Duration {
			for range n {
				testkit.OK(t, p.wait(t.Context()))
			}
			return time.Since(start).Round(time.Millisecond)
		}
		equal(t, send(5000), time.Second)
		time.Sleep(300 * time.Millisecond)
		equal(t, send(5000), 2*time.Second) // a short stall is made up for
		time.Sleep(time.Minute)
		equal(t, send(5000), time.Minute+3*time.Second) // and a long one is not
	})
}

func TestLongLinesAreNeverCut(t *testing.T) {
	r, long := newRig(t), strings.Repeat("x", 5000)
	input := "short\n" + long + "\n"
	file := r.file(input)

	r.ends("pub m --size 100 --file "+file, "", 1, "line 2 has 5000 bytes", "nothing was sent")
	equal(t, r.ok("ls --json", ""), "[]\n")
	r.ends("pub m --size 100", input, 1, "line 2 has 5000 bytes", "1 message sent")
	r.ok("pub m --file "+file, "")
	equal(t, r.ok("echo m --count 1", ""), long+"\n")

	r.ok("queue send small", "first")
	r.ends("queue send small --file "+file, "", 1, "line 2 has 5000 bytes", "--size 8192", "nothing was sent")
	equal(t, r.ok("queue recv small --timeout 1ms", ""), "first\n")

	// Later senders take the queue as it is, whatever they would have made.
	r.ok("queue send big --size 6000", "first")
	r.ok("queue send big --file "+file, "")
	r.ok("queue send big", input)
	equal(t, r.ok("queue recv big --timeout 1ms", ""), "first\n"+input+input)
}

func TestPubGrowsOnALivePipe(t *testing.T) {
	r := newRig(t)
	echo, pub := r.start("echo m"), r.start("pub m")
	for _, n := range []int{10, 5000, 20, 300_000} {
		line := strings.Repeat("y", n)
		pub.Say(line)
		echo.Expect(line)
	}
	pub.Hangup()
	pub.Finish()
}

func TestBinaryAndDoubtfulInput(t *testing.T) {
	r, blob := newRig(t), "\xff\xfe\x00\r\n\n"+strings.Repeat("\x01", 9000)
	r.ok("pub m --binary", blob)
	equal(t, r.ok("echo m --count 1 --raw", ""), blob)
	r.ok("queue send q --hex", "de ad\n00")
	equal(t, r.ok("queue recv q --count 2 --hex", ""), "dead\n00\n")
	r.ends("queue send q --hex --file "+r.file("00\nzz\n"), "", 1, "line 2", "nothing was sent")
	r.ends("queue send q", "21\xb0\n", 0, "line 1 is not UTF-8")
	r.ends("queue send q", "\n", 0, "nothing was sent")
	equal(t, r.ok("queue recv q --timeout 1ms", ""), "21\xb0\n")
}

func TestFeedsEndQuietlyOnASignal(t *testing.T) {
	r := newRig(t)
	reading := r.start("pub m")
	r.awaitMembers("m", pb.Role_ROLE_WRITER, 1)
	quietly(t, reading, syscall.SIGINT, 130)

	blocked := r.start("queue send q --capacity 2 --file " + r.file("a\nb\nc\n"))
	r.await("q", "the queue is full", func(e entry) bool { return e.Depth == 2 })
	quietly(t, blocked, syscall.SIGTERM, 143)
	equal(t, r.ok("queue recv q --timeout 1ms", ""), "a\nb\n")
}
