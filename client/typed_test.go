package client_test

import (
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

type pose struct {
	Tick int64
	At   [3]float32
}

type otherPose struct {
	Tick int64
	At   [3]float64
}

func TestTypedMailbox(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	reader := must(client.OpenTypedReader[pose](ctx, r.Client, "pose"))
	r.fails(errOf(reader.Latest()), client.ErrEmpty)
	w := must(client.OpenTypedWriter[pose](ctx, r.Client, "pose", client.Spec{}))
	equal(t, *w.StartUpdate(), pose{})
	r.ok(w.Publish(pose{1, [3]float32{1, 2, 3}}))
	w.StartUpdate().Tick = 2
	r.ok(w.FinishWrite())
	for m, err := range reader.Messages(ctx) {
		r.ok(err)
		equal(t, *m.Value, pose{2, [3]float32{1, 2, 3}})
		equal(t, m.Seq, 2)
		break
	}
	r.fails(errOf(client.OpenTypedReader[otherPose](ctx, r.Client, "pose")), client.ErrMismatch, "[3]float32", "[3]float64")
	equal(t, len(must(must(r.OpenReader(ctx, "pose")).Latest()).Data), 24)

	// The type changes under an open reader, and back.
	r.ok(w.Close())
	other := must(client.OpenTypedWriter[otherPose](ctx, r.Client, "pose", client.Spec{}))
	r.ok(other.Publish(otherPose{Tick: 3}))
	r.fails(reader.Wait(ctx), client.ErrMismatch, "otherPose")
	equal(t, must(reader.Latest()).Tick, 2)
	equal(t, reader.WriterAlive(), false)
	r.ok(other.Close())
	r.ok(must(client.OpenTypedWriter[pose](ctx, r.Client, "pose", client.Spec{})).Publish(pose{Tick: 4}))
	testkit.Eventually(t, "the mismatch is over", func() bool { return reader.Err() == nil })
	equal(t, must(reader.Next(ctx)).Tick, 4)
}

func TestTypesWithAddressesAreRefused(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	type nested struct{ Parts [2]struct{ Note string } }
	r.fails(errOf(client.OpenTypedWriter[nested](ctx, r.Client, "x", client.Spec{})), client.ErrInvalid, "Parts[].Note", "string")
	r.fails(errOf(client.OpenTypedReader[struct{ P *int }](ctx, r.Client, "x")), client.ErrInvalid, ".P", "pointer")
	r.fails(errOf(client.OpenTypedProducer[[]byte](ctx, r.Client, "x", client.QueueSpec{})), client.ErrInvalid, "slice")
	r.fails(errOf(client.OpenTypedWriter[pose](ctx, r.Client, "x", client.Spec{Size: 8})), client.ErrInvalid, "24")
}

func TestTypedQueue(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	consumer := must(client.OpenTypedConsumer[pose](ctx, r.Client, "q", client.QueueSpec{}))
	producer := must(client.OpenTypedProducer[pose](ctx, r.Client, "q", client.QueueSpec{Capacity: 2}))
	r.fails(errOf(client.OpenTypedConsumer[otherPose](ctx, r.Client, "q", client.QueueSpec{})), client.ErrMismatch, "otherPose")
	r.ok(producer.Send(ctx, pose{Tick: 1}))
	must(producer.StartSend(ctx)).Tick = 2
	r.ok(producer.FinishSend())
	r.fails(producer.TrySend(pose{}), client.ErrFull)
	equal(t, must(consumer.Receive(ctx)).Tick, 1)
	equal(t, must(consumer.TryReceive()).Tick, 2)

	r.fails(errOf(r.OpenProducer(ctx, "q", client.QueueSpec{})), client.ErrMismatch, "untyped bytes")
	r.ok(producer.Send(ctx, pose{}))
	equal(t, len(must(must(r.OpenConsumer(ctx, "q", client.QueueSpec{})).Receive(ctx)).Data), 24)
}

func TestTypedChannel(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	a, b, err := r.Pair(ctx, client.ChannelSpec{Size: 24})
	r.ok(err)
	r.ok(client.SendValue(ctx, a, "pose", pose{Tick: 7}))
	r.fails(client.SendValue(ctx, a, "", otherPose{}), client.ErrLength)
	r.fails(a.SendAs(ctx, "chan", nil), client.ErrProtocol, "SendEndpoint")
	must(client.TryStartSendValue[pose](a))
	a.AbortSend()
	must(a.StartSend(ctx))
	r.fails(a.FinishSendValue(""), client.ErrOutOfOrder)
	r.fails(errOf(client.ReceiveValue[[3]int64](ctx, b)), client.ErrMismatch, "pose", "[3]int64")
	equal(t, must(client.ReceiveValue[pose](ctx, b)).Tick, 7)
	equal(t, b.Label(), "pose")
	r.fails(errOf(client.TryStartReceiveValue[pose](b)), client.ErrEmpty)
}
