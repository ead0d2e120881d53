package bench

// The names of the peers.
const (
	Ours    = "mailboxd"
	Bare    = "bare" // the exchange protocol alone, in C
	Futex   = "futex"
	Iceoryx = "iceoryx"
	Socket  = "socket"
	Lock    = "rwlock"
)

// Percentiles returns the columns of recorded times, and then any others.
func Percentiles(more ...Column) []Column {
	return append([]Column{{"p50", "ns"}, {"p99", "ns"}, {"p99.9", "ns"}}, more...)
}

// Scenarios returns the measurements of latency and throughput.
func Scenarios() []Scenario {
	small, large, asleep := pingPong(Args{}, 2), pingPong(Args{Size: 4 << 20}, 2), pingPong(Args{Sleep: 1}, 1)
	return []Scenario{{
		Name: "spin", Title: "one-way latency of a mailbox, reader spinning", Columns: Percentiles(),
		Cases: []Case{
			{Name: "mailboxd 64 B", Peer: Ours, Run: small, Against: "bare C"},
			{Name: "mailboxd 4 MiB", Peer: Ours, Run: large, Against: "mailboxd 64 B"},
			{Name: "bare C", Peer: Bare, Run: small},
			{Name: "bare C with a timestamp", Peer: Bare, Run: rally("stamp", Args{}, 2), Against: "bare C"},
			{Name: "iceoryx 64 B", Peer: Iceoryx, Run: small, Against: "mailboxd 64 B"},
			{Name: "iceoryx 4 MiB", Peer: Iceoryx, Run: large, Against: "mailboxd 4 MiB"},
		},
	}, {
		Name: "sleep", Title: "one-way latency of 64 B, reader asleep", Columns: Percentiles(Column{"slept", "%"}),
		Cases: []Case{
			{Name: "mailboxd", Peer: Ours, Run: asleep, Against: "bare futex"},
			{Name: "bare futex", Peer: Futex, Run: asleep},
			{Name: "iceoryx WaitSet", Peer: Iceoryx, Run: asleep, Against: "mailboxd"},
			{Name: "Unix socket", Peer: Socket, Run: asleep, Against: "mailboxd"},
		},
	}, {
		Name: "publish", Title: "one publication of 64 B to idle readers", Columns: Percentiles(Column{"a reader", "ns"}),
		Cases: []Case{
			{Name: "mailboxd to 1", Peer: Ours, Run: fanOut(1, 1), Against: "bare C to 1"},
			{Name: "mailboxd to 8", Peer: Ours, Run: fanOut(8, 8), Against: "bare C to 8"},
			{Name: "mailboxd to 64", Peer: Ours, Run: fanOut(64, 64), Against: "bare C to 64"},
			{Name: "mailboxd to 1,024", Peer: Ours, Run: fanOut(1024, 1024), Against: "mailboxd to 64"},
			{Name: "mailboxd to 1 in 1,024 slots", Peer: Ours, Run: fanOut(1, 1024), Against: "mailboxd to 1"},
			{Name: "bare C to 1", Peer: Bare, Run: fanOut(1, 1)},
			{Name: "bare C to 8", Peer: Bare, Run: fanOut(8, 8)},
			{Name: "bare C to 64", Peer: Bare, Run: fanOut(64, 64)},
			{Name: "iceoryx to 1", Peer: Iceoryx, Run: fanOut(1, 1), Against: "mailboxd to 1"},
			{Name: "iceoryx to 8", Peer: Iceoryx, Run: fanOut(8, 8), Against: "mailboxd to 8"},
			{Name: "iceoryx to 64", Peer: Iceoryx, Run: fanOut(64, 64), Against: "mailboxd to 64"},
		},
	}, {
		Name: "poll", Title: "one read with nothing new", Columns: Percentiles(),
		Cases: []Case{
			{Name: "mailboxd", Peer: Ours, Run: emptyPoll, Against: "bare C"},
			{Name: "bare C", Peer: Bare, Run: emptyPoll},
			{Name: "iceoryx", Peer: Iceoryx, Run: emptyPoll, Against: "mailboxd"},
		},
	}, {
		Name: "queue", Title: "throughput of 64 B messages on two CPUs, none dropped",
		Columns: []Column{{"rate", "million/s"}, {"a message", "ns"}},
		Cases: []Case{
			{Name: "mailboxd 1 to 1", Peer: Ours, Run: stream(1), Against: "Unix socket 1 to 1"},
			{Name: "mailboxd 4 to 4", Peer: Ours, Run: stream(4), Against: "mailboxd 1 to 1"},
			{Name: "iceoryx 1 to 1", Peer: Iceoryx, Run: stream(1), Against: "mailboxd 1 to 1"},
			{Name: "Unix socket 1 to 1", Peer: Socket, Run: stream(1)},
			{Name: "Unix socket 4 to 4", Peer: Socket, Run: stream(4), Against: "mailboxd 4 to 4"},
		},
	}, {
		Name: "channel", Title: "round trip of 64 B, both sides spinning", Columns: Percentiles(),
		Cases: []Case{
			{Name: "mailboxd direct", Peer: Ours, Run: conversation(0), Against: "bare C"},
			{Name: "mailboxd after 100 links", Peer: Ours, Run: conversation(100), Against: "mailboxd direct"},
			{Name: "bare C", Peer: Bare, Run: pingPong(Args{}, 1)},
			{Name: "bare C with a timestamp", Peer: Bare, Run: rally("stamp", Args{}, 1), Against: "bare C"},
			{Name: "iceoryx", Peer: Iceoryx, Run: pingPong(Args{}, 1), Against: "mailboxd direct"},
		},
	}}
}

func pingPong(a Args, per int) func(*Trial) Figures { return rally("ping", a, per) }

func rally(role string, a Args, per int) func(*Trial) Figures {
	return func(t *Trial) Figures {
		lead := t.Start(role, a)
		t.Start(role, a)
		t.Go()
		return t.Times(lead, per)
	}
}

func fanOut(readers, slots int) func(*Trial) Figures {
	return func(t *Trial) Figures {
		batch := max(256/readers, 1) // so that the clock is under 2% of a sample
		writer := t.Start("publish", Args{Count: slots, Batch: batch})
		holder := t.Start("hold", Args{Count: readers})
		writer.Go()
		f := t.Times(writer, batch)
		holder.Go()
		holder.Report()
		f["a reader"] = f["p50"] / float64(readers)
		return f
	}
}

func emptyPoll(t *Trial) Figures {
	const batch = 4096
	reader := t.Start("poll", Args{Batch: batch})
	t.Start("ping", Args{})
	t.Go()
	return t.Times(reader, batch)
}

func stream(each int) func(*Trial) Figures {
	return func(t *Trial) Figures {
		for _, role := range []string{"produce", "consume"} {
			for range each {
				t.Start(role, Args{Count: each})
			}
		}
		t.Go()
		p := t.Watch()
		return Figures{"rate": p.Count / p.Elapsed.Seconds() / 1e6, "a message": float64(p.Elapsed) / p.Count}
	}
}

func conversation(links int) func(*Trial) Figures {
	return func(t *Trial) Figures {
		a := Args{Count: links}
		lead := t.Start("call", a)
		t.Start("call", a)
		if links > 0 {
			t.Start("link", a)
		}
		t.Go()
		return t.Times(lead, 1)
	}
}
