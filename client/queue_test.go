package client_test

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestQueuePushesBackAndKeepsOrder(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	consumer := must(r.OpenConsumer(ctx, "q", client.QueueSpec{})) // first, and leaves the shape open
	producer := must(r.OpenProducer(ctx, "q", client.QueueSpec{Size: 8192, Capacity: 2}))
	equal(t, producer.Size(), 8192)
	r.ok(producer.TrySend([]byte("0")))
	r.ok(producer.TrySend([]byte("1")))
	r.fails(producer.TrySend(nil), client.ErrFull)
	brief, cancel := context.WithTimeout(ctx, 5*time.Millisecond)
	defer cancel()
	r.fails(producer.Send(brief, []byte("never")), context.DeadlineExceeded)

	sent := background(func() (err error) {
		for i := 2; i < 1000 && err == nil; i++ {
			err = producer.Send(ctx, []byte(strconv.Itoa(i)))
		}
		return err
	})
	for m, err := range consumer.Messages(ctx) {
		r.ok(err)
		if equal(t, string(m.Data), strconv.Itoa(int(m.Seq-1))); m.Seq == 1000 {
			break
		}
	}
	r.ok(sent())
	r.fails(errOf(consumer.TryReceive()), client.ErrEmpty)
}

func TestMessagesOutliveTheirProducer(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	producer := must(r.OpenProducer(ctx, "q", client.QueueSpec{}))
	copy(must(producer.StartSend(ctx)), "aborted")
	producer.AbortSend()
	r.ok(producer.Send(ctx, []byte("kept")))
	copy(must(producer.StartSend(ctx)), "half")
	r.ok(producer.Close())

	consumer := must(r.OpenConsumer(ctx, "q", client.QueueSpec{}))
	r.ok(must(r.OpenProducer(ctx, "q", client.QueueSpec{})).Send(ctx, []byte("after")))
	equal(t, string(must(consumer.Receive(ctx)).Data), "kept")
	equal(t, string(must(consumer.Receive(ctx)).Data), "after")
}

func TestQueueBadInput(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	early := must(r.OpenReader(ctx, "q"))
	producer := must(r.OpenProducer(ctx, "q", client.QueueSpec{Size: 4, Capacity: 4}))
	r.fails(early.Wait(ctx), client.ErrMismatch, "is a queue")
	r.fails(errOf(r.OpenProducer(ctx, "q", client.QueueSpec{Size: 5})), client.ErrMismatch, "size 4")
	r.fails(errOf(r.OpenConsumer(ctx, "q", client.QueueSpec{Capacity: 5})), client.ErrMismatch, "capacity 4")
	r.fails(errOf(r.OpenConsumer(ctx, "q", client.QueueSpec{Capacity: 1 << 20})), client.ErrInvalid)
	consumer := must(r.OpenConsumer(ctx, "q", client.QueueSpec{}))

	r.fails(producer.Send(ctx, []byte("too long")), client.ErrLength)
	r.fails(producer.FinishSend(0), client.ErrOutOfOrder)
	r.fails(consumer.FinishReceive(), client.ErrOutOfOrder)
	copy(must(producer.StartSend(ctx)), "kept")
	r.fails(errOf(producer.StartSend(ctx)), client.ErrOutOfOrder)
	r.fails(errOf(consumer.TryReceive()), client.ErrBusy)
	r.fails(producer.FinishSend(5), client.ErrLength)
	r.ok(producer.FinishSend(4))
	equal(t, string(must(consumer.Receive(ctx)).Data), "kept")

	time.AfterFunc(5*time.Millisecond, func() { _ = consumer.Close() })
	r.fails(errOf(consumer.Receive(ctx)), client.ErrClosed)
	r.ok(producer.Close())
	r.fails(producer.Send(ctx, nil), client.ErrClosed)
}
