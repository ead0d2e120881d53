package queue

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

var oneSlot = flow.Slots{Size: 8, Capacity: 1}

// sit takes the first free place, as package client does.
func sit(file *shm.File) (Seat, error) {
	seat := Seat{Slots: oneSlot, Alive: func(place int) bool { return file.Held(place, 1) }, Counts: new(stats.Block)}
	for ; ; seat.Place++ {
		if held, err := file.Hold(seat.Place); err != nil {
			return seat, err
		} else if held {
			seat.Memory, err = file.Map(Bytes(oneSlot), true)
			return seat, err
		}
	}
}

// holdASlot keeps a slot in hand until the test says a line.
func holdASlot(args []string) error {
	conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: args[0]})
	if err != nil {
		return err
	}
	_, files, err := shm.NewSocket(conn).Receive(make([]byte, 1))
	if err != nil {
		return err
	}
	seat, err := sit(files[0])
	if err != nil {
		return err
	}
	var finish func() error
	if args[1] == "producer" {
		p := NewProducer(seat)
		var buf []byte
		buf, err = p.Reserve()
		n := copy(buf, "child's")
		finish = func() error { return p.Commit(n, 1) }
	} else {
		c := NewConsumer(seat)
		_, err = c.Take()
		finish = c.Release
	}
	fmt.Println("holding at", seat.Place)
	testkit.Hear()
	return errors.Join(err, finish())
}

func TestStoppedMemberBlocksAndDeadOneDoesNot(t *testing.T) {
	for _, c := range []struct {
		role    string
		killed  bool
		message string
		lost    uint64
	}{
		{"producer", false, "child's", 0},
		{"producer", true, "", 0},
		{"consumer", false, "", 0},
		{"consumer", true, "", 1},
	} {
		t.Run(fmt.Sprint(c.role, " killed ", c.killed), func(t *testing.T) {
			segment, err := shm.Create("mailboxd-test", Bytes(oneSlot))
			testkit.OK(t, err)
			defer segment.Close()
			reopen := func() *shm.File {
				file, err := segment.Reopen(true)
				testkit.OK(t, err)
				t.Cleanup(file.Close)
				return file
			}
			seat := func() Seat {
				seat, err := sit(reopen())
				testkit.OK(t, err)
				t.Cleanup(seat.Memory.Retire)
				return seat
			}
			producer, consumer := NewProducer(seat()), NewConsumer(seat())
			summary := func() Summary {
				return Summarize(producer.Memory.Bytes(), oneSlot, func(place int) bool { return segment.Held(place, 1) })
			}
			if c.role == "consumer" {
				testkit.OK(t, send(producer, "parent's"))
			}
			child := startHolder(t, c.role, reopen())
			child.Expect("holding at 2")
			child.Stop()

			for start := time.Now(); time.Since(start) < 3*sleepLimit; time.Sleep(probeGap) {
				is(t, send(producer, "blocked"), flow.ErrBusy)
				if sum := summary(); consumer.Ready() || sum.Blocker != 2 || sum.Lost != 0 {
					t.Fatalf("with the member stopped: %+v", sum)
				}
			}
			if c.killed {
				child.Kill()
			} else {
				child.Continue()
				child.Say("finish")
				child.Finish()
			}
			if c.message != "" {
				expect(t, consumer, c.message)
			}
			testkit.Eventually(t, "there is room", producer.Ready)
			testkit.OK(t, send(producer, "next"))
			expect(t, consumer, "next")
			if sum := summary(); sum.Blocker != -1 || sum.Lost != c.lost {
				t.Errorf("afterwards: %+v, want %d lost", sum, c.lost)
			}
		})
	}
}

// startHolder gives a child the file, and keeps no copy to hold its place.
func startHolder(t *testing.T, role string, file *shm.File) *testkit.Child {
	defer file.Close()
	path := filepath.Join(testkit.Dir(t), "socket")
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: path})
	testkit.OK(t, err)
	defer listener.Close()
	testkit.OK(t, listener.SetDeadline(time.Now().Add(testkit.Patience)))
	child := testkit.Start(t, "hold", path, role)
	conn, err := listener.AcceptUnix()
	testkit.OK(t, err)
	defer conn.Close()
	testkit.OK(t, shm.NewSocket(conn).Send([]byte{0}, file))
	return child
}
