package client_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"
	"time"
	"unsafe"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/registrar"
)

func (r *rig) writer(spec client.Spec) *client.Writer {
	return must(r.OpenWriter(testkit.Context(r), "imu", spec))
}

func (r *rig) reader() *client.Reader { return must(r.OpenReader(testkit.Context(r), "imu")) }

func (r *rig) next(reader *client.Reader, want string) client.Message {
	r.Helper()
	m, err := reader.Next(testkit.Context(r))
	r.ok(err)
	equal(r, string(m.Data), want)
	return m
}

func TestMessageTellsFreshSeqSkippedAndAge(t *testing.T) {
	r := newRig(t)
	reader := r.reader()
	_, ok := reader.StartRead()
	equal(t, ok, false)
	equal(t, reader.WriterAlive(), false)
	r.fails(errOf(reader.Latest()), client.ErrEmpty)

	w := r.writer(client.Spec{Size: 64})
	r.ok(w.Publish([]byte("one")))
	equal(t, r.next(reader, "one").Seq, 1)
	testkit.Eventually(t, "the writer shows", reader.WriterAlive)
	before := time.Now()
	for _, v := range []string{"two", "three", ""} {
		r.ok(w.Publish([]byte(v)))
	}
	m := r.next(reader, "")
	if age := m.Age(); !m.Fresh || m.Seq != 4 || m.Skipped != 2 || age <= 0 || age > time.Since(before) {
		t.Fatalf("got %+v, %v old", m, age)
	}
	if m = must(reader.Latest()); m.Fresh || m.Seq != 4 || m.Skipped != 0 {
		t.Fatalf("the same value again is %+v", m)
	}
	r.ok(w.Close())
	equal(t, reader.WriterAlive(), false)
}

func TestBuffersAreAlignedAtEverySize(t *testing.T) {
	r := newRig(t)
	reader := r.reader()
	for _, size := range []int{1, 63, 65, 4097, 1 << 20} {
		w := r.writer(client.Spec{Size: size})
		for range 3 {
			buf := w.StartWrite()
			equal(t, len(buf), size)
			r.ok(w.FinishWrite(size))
			r.ok(reader.Wait(testkit.Context(t)))
			m, _ := reader.StartRead()
			equal(t, len(m.Data), size)
			equal(t, (uintptr(unsafe.Pointer(&buf[0]))|uintptr(unsafe.Pointer(&m.Data[0])))%64, 0)
			reader.FinishRead()
		}
		r.ok(w.Close())
	}
}

func TestLateReaderGetsTheLastValue(t *testing.T) {
	r := newRig(t)
	w := r.writer(client.Spec{})
	r.ok(w.Publish([]byte("idle")))
	equal(t, string(must(r.reader().Latest()).Data), "idle")
	r.ok(w.Close())
	equal(t, string(must(r.reader().Latest()).Data), "idle")

	// A successor that has not published yet does not hide it.
	w = r.writer(client.Spec{Size: 8})
	late := r.reader()
	equal(t, string(must(late.Latest()).Data), "idle")
	r.ok(w.Publish([]byte("new")))
	equal(t, r.next(late, "new").Seq, 2)
}

// A control loop only polls, so nothing but StartRead can notice these.
func TestPollingAloneFollowsWritersAndClose(t *testing.T) {
	r := newRig(t)
	reader := r.reader()
	poll := func() (string, bool) {
		m, ok := reader.StartRead()
		defer reader.FinishRead()
		return string(m.Data), ok
	}
	for _, value := range []string{"first", "second", "third"} {
		w := r.writer(client.Spec{})
		testkit.Eventually(t, "the reader follows", func() bool {
			r.ok(w.Publish([]byte(value)))
			got, _ := poll()
			return got == value
		})
		r.ok(w.Publish([]byte("idle")))
		testkit.Eventually(t, "the reader is up to date", func() bool { got, _ := poll(); return got == "idle" })
		r.ok(w.Close())
	}
	r.ok(reader.Close())
	_, ok := poll()
	equal(t, ok, false)
}

// An idle read costs several times more if it is not inlined.
func TestStartReadIsInlined(t *testing.T) {
	t.Parallel()
	out, err := exec.CommandContext(t.Context(), "go", "build", "-gcflags=-m", ".").CombinedOutput()
	if err != nil || !bytes.Contains(out, []byte("can inline (*Reader).StartRead\n")) {
		t.Fatalf("StartRead is past the compiler's budget for inlining, or the build failed: %v", err)
	}
}

func TestAbortAndUpdate(t *testing.T) {
	r := newRig(t)
	w, reader := r.writer(client.Spec{}), r.reader()
	r.ok(w.Publish([]byte("abc")))
	copy(w.StartWrite(), "xxx")
	w.AbortWrite()
	r.fails(w.FinishWrite(3), client.ErrOutOfOrder, "StartWrite")
	buf, n := w.StartUpdate()
	r.next(reader, "abc")
	buf[1] = 'B'
	r.ok(w.FinishWrite(n))
	r.next(reader, "aBc")
}

func TestBadInput(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	for _, name := range []string{"", "a b", "../x", "-x", "\x1b[31m", "@pair", string(make([]byte, 200))} {
		r.fails(errOf(r.OpenWriter(ctx, name, client.Spec{})), client.ErrInvalid, "name")
		r.fails(errOf(r.OpenReader(ctx, name)), client.ErrInvalid, "name")
	}
	for _, spec := range []client.Spec{{Size: -1}, {Size: 1<<30 + 1}, {Readers: -1}, {Readers: 1025}} {
		r.fails(errOf(r.OpenWriter(ctx, "imu", spec)), client.ErrInvalid, "use 1 to")
	}
	r.fails(errOf(r.OpenWriter(ctx, "imu", client.Spec{Size: 1 << 30, Readers: 1024})), client.ErrQuota, "memory")

	w := must(r.connect(client.WithName("first")).OpenWriter(ctx, "imu", client.Spec{Size: 4, Readers: 1}))
	r.fails(errOf(r.OpenWriter(ctx, "imu", client.Spec{})), client.ErrInUse, "first", strconv.Itoa(os.Getpid()))
	r.fails(errOf(r.OpenProducer(ctx, "imu", client.QueueSpec{})), client.ErrMismatch, "is a mailbox")
	reader := r.reader()
	r.fails(errOf(r.OpenReader(ctx, "imu")), client.ErrNoSlot, "Readers")

	copy(w.StartWrite(), "kept")
	r.fails(w.FinishWrite(5), client.ErrLength, "5", "4")
	r.fails(w.FinishWrite(-1), client.ErrLength)
	r.ok(w.FinishWrite(4))
	r.fails(w.Publish([]byte("too long")), client.ErrLength)
	r.next(reader, "kept")

	_, first := reader.StartRead()
	_, second := reader.StartRead()
	equal(t, first && !second, true)
	r.fails(reader.Err(), client.ErrOutOfOrder, "FinishRead")

	r.ok(reader.Close())
	r.ok(reader.Close())
	r.fails(reader.Wait(ctx), os.ErrClosed)
	r.next(r.reader(), "kept") // the slot is free at once
	r.ok(w.Close())
	r.fails(w.Publish(nil), client.ErrClosed)
	r.ok(r.Close())
	r.fails(errOf(r.OpenReader(ctx, "imu")), client.ErrClosed)
}

func TestReaderWithoutASlotGetsOneLater(t *testing.T) {
	r := newRig(t)
	first, second := r.reader(), r.reader()
	r.ok(r.writer(client.Spec{Readers: 1}).Publish([]byte("v")))
	r.fails(second.Wait(testkit.Context(t)), client.ErrNoSlot)
	r.ok(first.Close())
	testkit.Eventually(t, "the slot passes on", func() bool { return second.Err() == nil })
	r.next(second, "v")
}

func TestMostReaders(t *testing.T) {
	r := newRig(t)
	w := r.writer(client.Spec{Size: 8, Readers: 1024})
	var readers []*client.Reader
	for range 1024 {
		readers = append(readers, r.reader())
	}
	for i, reader := range readers { // each holds a buffer of its own
		r.ok(w.Publish([]byte(strconv.Itoa(i))))
		r.ok(reader.Wait(testkit.Context(t)))
		m, _ := reader.StartRead()
		defer func() { equal(t, string(m.Data), strconv.Itoa(i)) }()
	}
	for range 10 {
		r.ok(w.Publish([]byte("later")))
	}
}

func TestConnectNamesTheSocketOrWaits(t *testing.T) {
	r := newRig(t)
	socket := filepath.Join(testkit.Dir(t), "none")
	r.fails(errOf(client.Connect(t.Context(), client.WithSocket(socket))), client.ErrNoRegistrar, socket, "start mailboxd")
	r.fails(errOf(client.Connect(t.Context(), client.WithName("a b"))), client.ErrInvalid)

	brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	r.fails(errOf(client.Connect(brief, client.WithSocket(socket), client.WaitForRegistrar())), context.DeadlineExceeded, socket)

	connected := background(func() error {
		return must(client.Connect(testkit.Context(t), client.WithSocket(socket), client.WaitForRegistrar())).Close()
	})
	defer must(registrar.Start(registrar.Config{Socket: socket})).Close()
	r.ok(connected())
}

func TestWaitEndsWithItsContextAndWithClose(t *testing.T) {
	r := newRig(t)
	for _, withWriter := range []bool{false, true} {
		if withWriter {
			r.writer(client.Spec{})
		}
		reader := r.reader()
		brief, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		r.fails(reader.Wait(brief), context.DeadlineExceeded)
		cancel()
		time.AfterFunc(10*time.Millisecond, func() { _ = reader.Close() })
		r.fails(reader.Wait(testkit.Context(t)), client.ErrClosed)
	}
}

func TestWaitDuringAReadKeepsItsBytes(t *testing.T) {
	r := newRig(t)
	w, reader := r.writer(client.Spec{Readers: 1}), r.reader()
	r.ok(w.Publish([]byte("held")))
	r.ok(reader.Wait(testkit.Context(t)))
	m, _ := reader.StartRead()
	for range 5 {
		r.ok(w.Publish([]byte("next")))
		r.ok(reader.Wait(testkit.Context(t)))
	}
	equal(t, string(m.Data), "held")
}

func TestCloseNeverCrashesTheUser(t *testing.T) {
	r := newRig(t)
	for range 20 {
		w, reader := r.writer(client.Spec{Size: 1 << 16}), r.reader()
		started := make(chan struct{})
		wrote := background(func() (err error) {
			for err == nil {
				clear(w.StartWrite())
				err = w.FinishWrite(w.Size())
				runtime.Gosched()
			}
			return err
		})
		read := background(func() error {
			r.ok(reader.Wait(testkit.Context(t)))
			close(started)
			for m, err := range reader.Messages(testkit.Context(t)) {
				if err != nil {
					return err
				}
				equal(t, m.Data[len(m.Data)-1], 0)
			}
			return nil
		})
		<-started
		r.ok(reader.Close())
		r.ok(w.Close())
		runtime.GC()
		r.fails(wrote(), client.ErrClosed)
		r.fails(read(), client.ErrClosed)
	}
}

func TestFinishWriteThatSucceedsDuringCloseIsRead(t *testing.T) {
	r := serialRig(t) // with one thread, Close is likely to land inside a FinishWrite
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	reader := must(client.OpenTypedReader[uint64](testkit.Context(t), r.Client, "imu"))
	for round := range 30 {
		w := must(client.OpenTypedWriter[uint64](testkit.Context(t), r.Client, "imu", client.Spec{}))
		var last uint64
		wrote := background(func() error {
			for w.Publish(last+1) == nil {
				last++
			}
			return nil
		})
		r.ok(reader.Wait(testkit.Context(t)))
		r.ok(w.Close())
		r.ok(wrote())
		if got, _ := reader.Latest(); got < last {
			t.Fatalf("round %d: FinishWrite of %d returned nil, but the reader has %d", round, last, got)
		}
	}
}

func TestWaitAnyCoversEveryKind(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	var handles []client.Waitable
	var writers []*client.Writer
	for i := range 150 { // more than one system call takes
		writers = append(writers, must(r.OpenWriter(ctx, fmt.Sprint("m", i), client.Spec{Size: 1, Readers: 1})))
		handles = append(handles, must(r.OpenReader(ctx, fmt.Sprint("m", i))))
	}
	consumer, listener := must(r.OpenConsumer(ctx, "q", client.QueueSpec{})), must(r.Listen(ctx, "c", client.ChannelSpec{}))
	near, far, err := r.Pair(ctx, client.ChannelSpec{})
	r.ok(err)
	handles = append(handles, consumer, listener, near)
	wakes := func(want int, act func() error) {
		t.Helper()
		acted := make(chan error, 1)
		time.AfterFunc(5*time.Millisecond, func() { acted <- act() }) // most likely into a sleep
		equal(t, must(client.WaitAny(ctx, handles...)), want)
		r.ok(<-acted)
	}
	for _, i := range []int{0, 149} {
		wakes(i, func() error { return writers[i].Publish([]byte("x")) })
		r.next(handles[i].(*client.Reader), "x")
	}
	wakes(150, func() error { return must(r.OpenProducer(ctx, "q", client.QueueSpec{})).Send(ctx, nil) })
	must(consumer.TryReceive())
	wakes(151, func() error { return errOf(r.Dial(ctx, "c", client.ChannelSpec{})) })
	must(listener.Accept(ctx))
	wakes(152, func() error { return far.Send(ctx, nil) })

	// Two that stay ready take turns.
	r.ok(writers[7].Publish(nil))
	equal(t, must(client.WaitAny(ctx, handles...))+must(client.WaitAny(ctx, handles...)), 7+152)
	r.ok(consumer.Close())
	i, err := client.WaitAny(ctx, listener, consumer)
	equal(t, i, 1)
	r.fails(err, client.ErrClosed)
}

func TestHandlesOutliveTheRegistrar(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	w, reader := r.writer(client.Spec{}), r.reader()
	producer, consumer := must(r.OpenProducer(ctx, "q", client.QueueSpec{})), must(r.OpenConsumer(ctx, "q", client.QueueSpec{}))
	listener := must(r.Listen(ctx, "c", client.ChannelSpec{}))
	near, far := must(r.Dial(ctx, "c", client.ChannelSpec{})), must(listener.Accept(ctx))
	for round := range 2 {
		r.ok(r.registrar.Close())
		text := []byte(strconv.Itoa(round))
		r.ok(w.Publish(text))
		r.next(reader, string(text))
		r.ok(producer.Send(ctx, text))
		r.ok(near.Send(ctx, text))
		equal(t, string(must(far.Receive(ctx)).Data), string(text))
		equal(t, reader.WriterAlive(), true)

		r.start()
		testkit.Eventually(t, "all seven are back", func() bool {
			back := 0
			for _, info := range r.registrar.Snapshot().GetInfos() {
				for _, m := range info.GetMembers() {
					if !m.GetAbsent() {
						back++
					}
				}
			}
			return back == 7
		})
		equal(t, r.registrar.Snapshot().GetRestarts(), uint64(round+1))
		r.fails(errOf(r.OpenWriter(ctx, "imu", client.Spec{})), client.ErrInUse)
		late := r.reader()
		r.next(late, string(text))
		r.ok(late.Close())
		second := must(r.OpenConsumer(ctx, "q", client.QueueSpec{}))
		equal(t, string(must(second.Receive(ctx)).Data), string(text))
		r.ok(second.Close())
	}
	r.fails(errOf(consumer.TryReceive()), client.ErrEmpty)
	must(r.Dial(ctx, "c", client.ChannelSpec{}))
}
