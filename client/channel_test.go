package client_test

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func (r *rig) pair(spec client.ChannelSpec) (a, b *client.Endpoint) {
	a, b, err := r.Pair(testkit.Context(r), spec)
	r.ok(err)
	return a, b
}

func (r *rig) passes(from, to *client.Endpoint, text string) {
	r.Helper()
	r.ok(from.Send(testkit.Context(r), []byte(text)))
	r.receives(to, text)
}

func (r *rig) receives(e *client.Endpoint, want string) {
	r.Helper()
	m, err := e.Receive(testkit.Context(r))
	r.ok(err)
	equal(r, string(m.Data), want)
}

func TestRequestAndResponse(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	brief, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	r.fails(errOf(r.Dial(brief, "echo", client.ChannelSpec{})), context.DeadlineExceeded)

	called := background(func() error { // before anyone listens
		e := must(r.Dial(ctx, "echo", client.ChannelSpec{}))
		equal(t, e.Size(), 99)
		equal(t, string(must(e.Call(ctx, []byte("hello")))), "hello")
		return e.Close()
	})
	listener := must(r.Listen(ctx, "echo", client.ChannelSpec{Size: 99}))
	r.fails(errOf(r.Listen(ctx, "echo", client.ChannelSpec{})), client.ErrInUse)
	e := must(listener.Accept(ctx))
	for m, err := range e.Messages(ctx) {
		r.ok(err)
		r.ok(e.Send(ctx, m.Data))
	}
	r.ok(called())
	r.fails(errOf(e.Receive(ctx)), io.EOF)

	unaccepted := must(r.Dial(ctx, "echo", client.ChannelSpec{}))
	r.ok(listener.Close())
	r.fails(errOf(unaccepted.Receive(ctx)), client.ErrCancelled)
	r.fails(errOf(listener.Accept(ctx)), client.ErrClosed)
}

func TestListenerTakesCallsWithoutEnd(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	listener := must(r.Listen(ctx, "c", client.ChannelSpec{Size: 1, Capacity: 1}))
	for range 600 { // more than it may have from one process at a time
		dialed := must(r.Dial(ctx, "c", client.ChannelSpec{}))
		r.ok(must(listener.Accept(ctx)).Close())
		r.ok(dialed.Close())
	}
}

func TestProtocols(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	r.fails(errOf(r.Listen(ctx, "sum", client.ChannelSpec{Protocol: "?add end"})), client.ErrProtocol, "column 6")
	listener := must(r.Listen(ctx, "sum", client.ChannelSpec{Protocol: "rec X. ?{add. X, stop. !sum. end}"}))
	r.fails(errOf(r.Dial(ctx, "sum", client.ChannelSpec{Protocol: "!add. end"})), client.ErrProtocol, "not dual")

	e, served := must(r.Dial(ctx, "sum", client.ChannelSpec{})), must(listener.Accept(ctx))
	r.fails(e.SendAs(ctx, "sum", nil), client.ErrProtocol, "send add or stop")
	r.fails(errOf(e.Receive(ctx)), client.ErrProtocol, "send add or stop")
	r.ok(e.SendAs(ctx, "stop", nil))
	equal(t, e.Step(), "receive sum")
	equal(t, must(served.Peek(ctx)), "stop")
	r.receives(served, "")
	r.passes(served, e, "42")
	equal(t, e.Label(), "sum")
}

func TestCancelTellsWhatWasNeverReceived(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	a, b := r.pair(client.ChannelSpec{Capacity: 3})
	inner, innerPeer := r.pair(client.ChannelSpec{})
	r.passes(a, b, "got")
	r.ok(a.Send(ctx, []byte("missed")))
	r.ok(a.SendEndpoint(ctx, inner))
	r.ok(b.Send(ctx, []byte("last words")))
	b.Cancel()

	r.receives(a, "last words")
	r.fails(errOf(a.Receive(ctx)), client.ErrCancelled)
	r.fails(a.Send(ctx, nil), client.ErrCancelled)
	missed := a.Unreceived()
	if len(missed) != 2 || string(missed[0].Data) != "missed" || missed[0].Seq != 2 || missed[1].Label != "chan" {
		t.Fatalf("unreceived: %+v", missed)
	}
	r.fails(errOf(innerPeer.Receive(ctx)), client.ErrCancelled)
}

func TestOnlyClosingAnEndpointEndsItWell(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	listener, other := must(r.Listen(ctx, "c", client.ChannelSpec{})), r.connect()
	must(other.Dial(ctx, "c", client.ChannelSpec{}))
	r.ok(other.Close())
	r.fails(errOf(must(listener.Accept(ctx)).Receive(ctx)), client.ErrCancelled)
}

func TestDelegateAndLink(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	left, given := r.pair(client.ChannelSpec{})
	giver, taker := r.pair(client.ChannelSpec{})
	r.ok(left.Send(ctx, []byte("before")))
	r.fails(giver.SendEndpoint(ctx, giver), client.ErrInvalid)
	r.ok(giver.SendEndpoint(ctx, given))
	r.fails(given.Send(ctx, nil), client.ErrClosed, "sent")
	r.fails(errOf(taker.Receive(ctx)), client.ErrMismatch, "ReceiveEndpoint")
	taken := must(taker.ReceiveEndpoint(ctx))
	r.receives(taken, "before")
	r.passes(taken, left, "back")

	middle, right := r.pair(client.ChannelSpec{})
	r.ok(left.Send(ctx, []byte("in flight")))
	r.ok(middle.Send(ctx, []byte("first")))
	r.fails(taken.Link(taken), client.ErrInvalid)
	r.ok(taken.Link(middle))
	r.fails(errOf(middle.Receive(ctx)), client.ErrClosed, "linked")
	r.receives(right, "first")
	r.receives(right, "in flight")
	r.passes(right, left, "direct")
	r.ok(left.Close())
	r.fails(errOf(right.Receive(ctx)), client.ErrEnded)
}
