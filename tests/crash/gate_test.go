package crash

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

// atTheGate is what a puppet says when it is ready to be stopped.
const atTheGate = "at the gate"

// turnstile counts the messages between a client and the daemon, on both sockets
// and in both directions, and holds all back from the Nth until SIGCONT. It is a
// relay in the client's own process, so the daemon sees that process live and die.
type turnstile struct {
	mu   sync.Mutex
	left int
	road road
}

// road is how a client's segments reach it.
type road string

const (
	enclosed road = "enclosed"
	fetched  road = "fetched" // the enclosures are lost on the way
)

// gate is the order "gate SOCKET N ROAD": connect through a turnstile at SOCKET,
// which counts from then on.
func gate(ctx context.Context, h *hand, order words) (any, error) {
	t, daemon := &turnstile{road: road(order[3])}, h.socket
	h.socket = order[1]
	if err := relay("unix", h.socket, daemon, t.frames); err != nil {
		return nil, err
	}
	if err := relay("unixpacket", wire.DeskPath(h.socket), wire.DeskPath(daemon), t.packets); err != nil {
		return nil, err
	}
	err := h.connect(ctx)
	if err == nil && t.road == enclosed { // a client fetches its first segment in any case
		var w *client.Writer
		if w, err = h.client.OpenWriter(ctx, fmt.Sprint("first", os.Getpid()), client.Spec{}); err == nil {
			err = w.Close()
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.left = order.number(2)
	return "ok", err
}

func (t *turnstile) pass() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.left--; t.left == 0 {
		continued := make(chan os.Signal, 1)
		signal.Notify(continued, syscall.SIGCONT)
		fmt.Println(atTheGate)
		<-continued
	}
}

func relay(network, near, far string, forward func(from, to *net.UnixConn, outward bool)) error {
	l, err := net.ListenUnix(network, &net.UnixAddr{Name: near})
	if err != nil {
		return err
	}
	go func() {
		for {
			inner, err := l.AcceptUnix()
			if err != nil {
				panic(err)
			}
			outer, err := net.DialUnix(network, nil, &net.UnixAddr{Name: far})
			if err != nil {
				_ = inner.Close()
				time.Sleep(time.Millisecond)
				continue
			}
			for _, ends := range [][2]*net.UnixConn{{inner, outer}, {outer, inner}} {
				go func() {
					forward(ends[0], ends[1], ends[0] == inner)
					_, _ = inner.Close(), outer.Close()
				}()
			}
		}
	}()
	return nil
}

// frames forwards HTTP/2. Each gRPC message is a frame of data.
func (t *turnstile) frames(conn, to *net.UnixConn, outward bool) {
	const preface, header, data = 24, 9, 0
	var segments []*shm.File // each keeps its tag when it is passed on
	defer func() { shm.CloseAll(segments) }()
	from := shm.WithEnclosures(conn, func(_ int64, segment *shm.File) { segments = append(segments, segment) })
	if outward {
		if _, err := io.CopyN(to, from, preface); err != nil {
			return
		}
	}
	for {
		frame := make([]byte, header)
		if _, err := io.ReadFull(from, frame); err != nil {
			return
		}
		frame = append(frame, make([]byte, int(frame[0])<<16|int(frame[1])<<8|int(frame[2]))...)
		if _, err := io.ReadFull(from, frame[header:]); err != nil {
			return
		}
		if frame[3] == data {
			t.pass()
		}
		var err error
		if t.road == enclosed && len(segments) > 0 {
			err = shm.NewSocket(to).Send(frame, segments...)
		} else {
			_, err = to.Write(frame)
		}
		if err != nil {
			return
		}
		shm.CloseAll(segments)
		segments = nil
	}
}

func (t *turnstile) packets(from, to *net.UnixConn, _ bool) {
	in, out, packet := shm.NewSocket(from), shm.NewSocket(to), make([]byte, 4096)
	for {
		n, files, err := in.Receive(packet)
		if err != nil {
			return
		}
		t.pass()
		err = out.Send(packet[:n], files...)
		if shm.CloseAll(files); err != nil {
			return
		}
	}
}
