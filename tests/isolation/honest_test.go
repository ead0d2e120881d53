package isolation_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

const valueSize = 256

// value returns bytes that all depend on n, and end in their checksum.
func value(n uint64) []byte {
	v := bytes.Repeat(binary.LittleEndian.AppendUint64(nil, n), valueSize/8)[:valueSize-4]
	return binary.LittleEndian.AppendUint32(v, crc32.ChecksumIEEE(v))
}

func whole(v []byte) bool {
	return len(v) == valueSize && bytes.Equal(v, value(binary.LittleEndian.Uint64(v)))
}

func (p *peer) client() *client.Client {
	return must(client.Connect(p.ctx, client.WithSocket(p.socket)))
}

// sensorSlots is room for three honest readers and one more.
const sensorSlots = 4

// sensor publishes in bursts to the mailbox that its argument names.
var sensor = define(func(p *peer) {
	w := must(p.client().OpenWriter(p.ctx, p.args[0], client.Spec{Size: valueSize, Readers: sensorSlots}))
	check(w.Publish(value(0)))
	fmt.Println("publishing")
	for n := uint64(1); ; n++ {
		if check(w.Publish(value(n))); n%16 == 0 {
			nap()
		}
	}
})

// nap leaves the processor to others for a moment.
func nap() {
	runtime.Gosched()
	_ = unix.Nanosleep(&unix.Timespec{Nsec: 20_000}, nil) // a signal may cut it short
}

func (w *world) startSensor(name string) *testkit.Child {
	w.Helper()
	child := w.honest(sensor, name)
	child.Expect("publishing")
	return child
}

func (w *world) reader(name string) *client.Reader {
	w.Helper()
	r, err := w.OpenReader(w.ctx, name)
	w.ok(err)
	return r
}

func (w *world) writer(name string) *client.Writer {
	w.Helper()
	writer, err := w.OpenWriter(w.ctx, name, client.Spec{Size: valueSize, Readers: sensorSlots})
	w.ok(err)
	return writer
}

// follow reads n new values in place, each whole and later than the last.
func (w *world) follow(r *client.Reader, n int) {
	w.Helper()
	var last uint64
	for m, err := range r.Messages(w.ctx) {
		if w.ok(err); !whole(m.Data) || m.Seq <= last {
			w.Fatalf("value %d came after %d, and holds %x", m.Seq, last, m.Data)
		}
		if last, n = m.Seq, n-1; n == 0 {
			return
		}
	}
}
