package channel

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// refused makes sure of a protocol error that ends with want.
func refused(t *testing.T, err error, want string) {
	t.Helper()
	if !errors.Is(err, ErrProtocol) || !strings.HasSuffix(err.Error(), want) {
		t.Errorf("got %v\nwant a protocol error that ends in: %s", err, want)
	}
}

var malformed = map[string]string{
	"":                         `line 1, column 1: want "!", "?", "rec", "end" or a variable, got the end of the text`,
	"!a":                       `line 1, column 3: want ".", got the end of the text`,
	"!.end":                    `line 1, column 2: want a label, got "."`,
	"!end.end":                 `line 1, column 2: want a label, got "end"`,
	"!é.end":                   `line 1, column 2: want a label, got "é"`,
	"end end":                  `line 1, column 5: want nothing more, got "end"`,
	"!{}":                      `line 1, column 3: want a label, got "}"`,
	"!{a.end b.end}":           `line 1, column 9: want "}", got "b"`,
	"?{\n  a.end,\n  a.end\n}": `line 3, column 3: a is offered twice`,
	"rec X.X":                  `line 1, column 7: X repeats with no send or receive in between`,
	"!a.rec X.rec Y.X":         `line 1, column 16: X repeats with no send or receive in between`,
	"rec .end":                 `line 1, column 5: want a variable, got "."`,
	"!{a.rec X.!b.X, c.X}":     `line 1, column 19: X is not bound: write "rec X." before it, or "!X" or "?X" for a message`,
}

func TestMalformedProtocols(t *testing.T) {
	for text, want := range malformed {
		_, err := Parse(text)
		refused(t, err, want)
	}
}

func TestProtocolLimits(t *testing.T) {
	r := strings.Repeat
	for _, c := range []struct {
		limit int
		text  func(n int) string
		want  string
	}{
		{MaxLabel, func(n int) string { return "!" + r("a", n) + ".end" }, "is longer than 31 bytes"},
		{4096, func(n int) string { return r(" ", n-3) + "end" }, "it has 4097 bytes, and the limit is 4096"},
		{255, func(n int) string { return r("!a.", n) + "end" }, "column 766: there are more than 255 steps"},
		{32, func(n int) string { return r("!{a.", n) + "end" + r("}", n) }, "nested more than 32 deep"},
		{32, func(n int) string { return r("rec X.", n) + "end" }, "nested more than 32 deep"},
	} {
		_, err := Parse(c.text(c.limit))
		testkit.OK(t, err)
		_, err = Parse(c.text(c.limit + 1))
		refused(t, err, c.want)
	}
}

func TestDuality(t *testing.T) {
	for _, c := range [][3]string{
		{"", ""},
		{"end", "end"},
		{"!{a.end, b.?c.end}", "?{b.!c.end, a.end}"},
		{"rec X.!a.X", "?a.rec Y.?a.?a.Y"},
		{"rec X.!a.rec X.?b.X", "?a.rec Y.!b.Y"},
		{"", "end", "one end has a protocol and the other has none"},
		{"!a.end", "!a.end", "where one would send a, the other would send a"},
		{"!a.end", "?b.end", "where one would send a, the other would receive b"},
		{"!a.end", "?{a.end, b.end}", "where one would send a, the other would receive a or b"},
		{"!a.end", "?a.?b.end", "where one would end, the other would receive b"},
		{"rec X.!a.X", "?a.?a.end", "where one would send a, the other would end"},
	} {
		a, b := Terms{Protocol: c[0]}, Terms{Protocol: c[1]}
		if c[2] == "" {
			testkit.OK(t, errors.Join(CheckDual(a, b), CheckDual(b, a)))
		} else {
			refused(t, CheckDual(a, b), c[2])
			is(t, CheckDual(b, a), ErrProtocol)
		}
	}
}

func TestImpossibleTermsAreRefused(t *testing.T) {
	for _, terms := range []Terms{
		{State: -1}, {State: 4}, {State: 1, Ahead: []string{"b"}}, {State: 3, Ahead: []string{"b"}},
		{Ahead: make([]string, maxAhead+1)},
	} {
		terms.Protocol = "?a.!b.end"
		_, err := terms.session()
		refused(t, err, "an endpoint at a step that its protocol does not have")
	}
}

// A peer can hand a linker an end whose sends ahead multiply the work.
func TestCheckingDualityIsBounded(t *testing.T) {
	ahead := slices.Repeat([]string{"x"}, maxAhead)
	a := Terms{Protocol: "rec X.?{p.!x.X" + choices(400) + "}", Ahead: ahead}
	b := Terms{Protocol: "rec X.!{p.X" + choices(400) + "}"}
	refused(t, CheckDual(a, b), "too many sends are ahead to check that the ends are dual; receive first")
}

func choices(n int) (text string) {
	for i := range n {
		text += fmt.Sprintf(",c%d.X", i)
	}
	return text
}

// expectFinished makes sure that the protocol is at its end, and the peer too.
func (h *holder) expectFinished() {
	h.t.Helper()
	_, err := h.tryReceive()
	is(h.t, err, ErrEnded)
	_, err = h.Receiver.find(true)
	is(h.t, err, ErrEnded)
}

const adder = "rec X.!{add.X, sum.?total.end}"

func TestWrongStepIsRefusedAndHarmless(t *testing.T) {
	a, b := pairWith(t, 4, adder)
	refused(t, a.trySend("total", ""), "tried to send total; the next step is: send add or sum")
	refused(t, a.trySend("", ""), "tried to send with no label; the next step is: send add or sum")
	refused(t, a.trySend(strings.Repeat("x", MaxLabel+1), ""), "is longer than 31 bytes")
	_, err := a.tryReceive()
	refused(t, err, "tried to receive; the next step is: send add or sum")
	refused(t, b.trySend("add", ""), "tried to send add; the next step is: receive add or sum")

	a.say("add", "sum")
	b.expect("add", "sum")
	testkit.OK(t, b.trySend("", "42"))
	if a.expect("42"); a.Receiver.Tag().Label != "total" {
		t.Errorf("the only label allowed came as %q", a.Receiver.Tag().Label)
	}
	refused(t, a.trySend("add", ""), "tried to send add; the next step is: end")
	_, err = a.tryReceive()
	is(t, err, ErrProtocol)
	is(t, err, ErrEnded)
}

// unchecked returns an end that follows protocol, and a peer that follows none.
func unchecked(t *testing.T, protocol string) (honest, rogue *holder) {
	pa, pb := parcels(t, 4, protocol)
	pb.Terms.Protocol = ""
	return open(t, pa), open(t, pb)
}

func TestPeersWrongStepEndsTheConversation(t *testing.T) {
	a, rogue := unchecked(t, Dual(adder))
	testkit.OK(t, errors.Join(rogue.trySend("add", "1"), rogue.trySend("total", "2"), rogue.trySend("add", "3")))
	a.expect("1")
	for range 2 {
		_, err := a.tryReceive()
		refused(t, err, `the peer sent "total"; the next step is: receive add or sum`)
	}
	is(t, a.trySend("total", ""), ErrProtocol)
	rogue.expectOver(ErrCancelled)
}

func TestEndingEarlyIsNoOrderlyEnd(t *testing.T) {
	a, b := pairWith(t, 4, adder)
	a.close(false)
	b.expectOver(ErrCancelled)

	a, rogue := unchecked(t, Dual(adder))
	rogue.close(false)
	_, err := a.receive()
	refused(t, err, "the peer ended; the next step is: receive add or sum")

	a, b = pairWith(t, 4, "!a.end")
	a.say("a")
	a.close(false)
	b.expect("a")
	b.expectFinished()
}

func TestOnlyAnEndIsAnEnd(t *testing.T) {
	a, _ := pairWith(t, 4, "!chan.end")
	refused(t, a.trySend("", "bytes"), "chan stands for an endpoint; the next step is: send chan")

	a, _ = pairWith(t, 4, "!x.end")
	e, peer := pair(t)
	refused(t, a.delegate(e), "tried to send chan; the next step is: send x")
	e.say("unharmed")
	peer.expect("unharmed")

	a, rogue := unchecked(t, "?chan.end")
	testkit.OK(t, rogue.trySend(EndLabel, "bytes"))
	_, err := a.tryReceive()
	refused(t, err, "stands for an endpoint; the next step is: receive chan")
}

// sorter is the protocol of an insertion sort that gives up one element at a time.
const sorter = "rec X.!{insert.X, least.?{some.X, none.end}}"

func TestSendingAhead(t *testing.T) {
	a, b := pairWith(t, 8, sorter)
	a.say("insert", "insert", "least", "least", "least")
	a = a.moved() // and the new holder knows of them
	b.expect("insert", "insert", "least")
	b.say("some")
	b.expect("least")
	b.say("some")
	b.expect("least")
	b.say("none")
	a.expect("some", "some", "none")
	a.close(false)
	b.expectFinished()
}

func TestSendAheadThatTheAnswerRulesOut(t *testing.T) {
	a, b := pairWith(t, 8, sorter)
	a.say("least", "insert")
	refused(t, a.trySend("some", ""), "tried to send some; the next step is: receive some or none")
	b.expect("least")
	b.say("none")
	_, err := a.tryReceive()
	refused(t, err, "insert was sent ahead, but after the peer's none the next step is: end")
}

func TestSendingAheadHasALimit(t *testing.T) {
	a, b := pairWith(t, 2*maxAhead, "rec X.?a.!b.X")
	a.say(slices.Repeat([]string{"b"}, maxAhead)...)
	refused(t, a.trySend("b", ""), "1024 sends are ahead already; the next step is: receive a")
	b.say("a")
	a.expect("a")
	a.say("b")
}

func TestLinkChecksWhatIsLeftOfTheProtocols(t *testing.T) {
	left, a := pairWith(t, 4, "!x.?y.?z.end")
	b, right := pairWith(t, 4, "!hello.!x.?z.end")
	refused(t, link(a, b), "where one would receive x, the other would send hello")
	b.say("hello")
	refused(t, link(a, b), "where one would send y, the other would receive z")
	a.say("y") // ahead of x, which will now go to right
	testkit.OK(t, link(a, b))
	left.say("x")
	right.expect("hello", "x")
	right.say("z")
	left.expect("y", "z")
	left.close(false)
	right.expectFinished()
}

func FuzzParse(f *testing.F) {
	for text := range malformed {
		f.Add(text, []byte{})
	}
	f.Add(adder, []byte{0, 0, 1, 0})
	f.Add(sorter, []byte{1, 0, 0, 1, 1})
	f.Fuzz(func(t *testing.T, text string, picks []byte) {
		p, err := Parse(text)
		if err != nil {
			if is(t, err, ErrProtocol); len(text) <= maxText && !strings.Contains(err.Error(), ", column ") {
				t.Fatalf("no position: %v", err)
			}
			return
		}
		// It fits its dual and not itself, at each step of a conversation.
		a, errA := (&Terms{Protocol: text}).session()
		b, errB := (&Terms{Protocol: Dual(text)}).session()
		testkit.OK(t, errors.Join(errA, errB))
		for _, pick := range picks[:min(len(picks), 20)] {
			testkit.OK(t, checkDual(a, b))
			if a.finished() {
				break
			}
			is(t, checkDual(a, a), ErrProtocol)
			branches := p.states[a.at].branches
			tag := Tag{Label: branches[int(pick)%len(branches)].label}
			if tag.Label == EndLabel {
				tag.Kind = KindEnd
			}
			if !a.states[a.at].sends {
				a, b = b, a
			}
			_, err := a.send(tag)
			testkit.OK(t, errors.Join(err, b.mayReceive(), b.receive(tag)))
		}
	})
}
