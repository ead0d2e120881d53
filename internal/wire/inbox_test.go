package wire

import (
	"bytes"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

// enclose puts a new segment into the inbox, for a ticket that repeats one byte.
func enclose(t *testing.T, in *inbox, fill byte) (ticket []byte, segment *shm.File) {
	segment, err := shm.Create("test", shm.Line)
	testkit.OK(t, err)
	t.Cleanup(segment.Close)
	ticket = bytes.Repeat([]byte{fill}, TicketSize)
	in.put(Tag([TicketSize]byte(ticket)), segment)
	return ticket, segment
}

func isOpen(f *shm.File) bool {
	_, err := f.Seals()
	return err == nil
}

// Clients that are already built compute the same tag.
func TestTagIsFixed(t *testing.T) {
	if tag := Tag([TicketSize]byte{2, 0, 0, 0, 0, 0, 0, 0xff, 9}); tag != 0x7f80000000000001 {
		t.Fatalf("the tag is %#x", tag)
	}
}

func TestInboxGivesEachSegmentOnce(t *testing.T) {
	in := inbox{sweeper: stoppedTimer()}
	older, olderSegment := enclose(t, &in, 1)
	in.age()
	newer, newerSegment := enclose(t, &in, 2)
	_, twin := enclose(t, &in, 2)
	if in.take(newer[:8]) != nil || in.take(make([]byte, TicketSize)) != nil || isOpen(twin) {
		t.Error("it answered a wrong ticket, or kept two segments for one")
	}
	if in.take(newer) != newerSegment || in.take(older) != olderSegment || in.take(newer) != nil || in.take(older) != nil {
		t.Error("a ticket did not give its own segment, once")
	}
	if in.close(); !isOpen(olderSegment) || !isOpen(newerSegment) {
		t.Error("it closed a segment that it had given out")
	}
}

// stoppedTimer keeps an inbox from sweeping by itself.
func stoppedTimer() *time.Timer {
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	return timer
}

func TestInboxDropsWhatNobodyTakes(t *testing.T) {
	var in inbox
	for fill := range byte(2) { // the second comes after the sweeper has stopped
		_, segment := enclose(t, &in, fill)
		testkit.Eventually(t, "the segment is closed, and no timer is left", func() bool {
			in.mu.Lock()
			defer in.mu.Unlock()
			return !isOpen(segment) && in.sweeper == nil
		})
	}
}

func TestClosedInboxKeepsNothing(t *testing.T) {
	in := inbox{sweeper: stoppedTimer()}
	_, older := enclose(t, &in, 1)
	in.age()
	_, newer := enclose(t, &in, 2)
	in.close()
	if _, late := enclose(t, &in, 3); isOpen(older) || isOpen(newer) || isOpen(late) {
		t.Fatalf("still open: %t, %t, %t", isOpen(older), isOpen(newer), isOpen(late))
	}
}
