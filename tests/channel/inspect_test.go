package channel_test

import (
	"fmt"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

// shows waits until Inspect has p's endpoint under name at this step and
// backlog, and facing peer's.
func (w *world) shows(name string, p, peer puppet, step string, backlog int) {
	w.Helper()
	registrar, seen := w.registrar(), "nothing"
	want := fmt.Sprintf("peer %d, step %q, backlog %d", peer.PID(), step, backlog)
	defer func() {
		if seen != want {
			w.Logf("Inspect shows %s, want %s", seen, want)
		}
	}()
	testkit.Eventually(w, "Inspect shows the endpoint", func() bool {
		list, err := registrar.List(w.Context(), new(pb.ListRequest))
		testkit.OK(w, err)
		pids := map[uint64]int32{}
		for _, info := range list.GetInfos() {
			for _, m := range info.GetMembers() {
				pids[m.GetId()] = m.GetProcess().GetPid()
			}
		}
		info, _ := registrar.Inspect(w.Context(), &pb.InspectRequest{Name: name}) // unknown at first, after a restart
		for _, m := range info.GetMembers() {
			if int(m.GetProcess().GetPid()) == p.PID() {
				seen = fmt.Sprintf("peer %d, step %q, backlog %d", pids[m.GetPeer()], m.GetStep(), m.GetLag())
			}
		}
		return seen == want
	})
}

func TestInspectShowsEndsStepsAndBacklog(t *testing.T) {
	w := newWorld(t)
	p, q := w.puppet(), w.puppet()
	name := w.connect(p, "e", q, "e", 4, adding)
	p.do("send-as e add", "send-as e add", "send-as e stop")
	q.receives("e", "add")
	w.shows(name, q, p, "receive add or stop", 2)

	q.receives("e", "add", "stop")
	w.shows(name, q, p, "send sum", 0)
	q.do("send e 42")
	w.shows(name, p, q, "receive sum", 1) // p has not tried to receive yet

	w.daemon.Restart()
	w.shows(name, p, q, "receive sum", 1)
	w.shows(name, q, p, "end", 0)
}

func TestInspectFollowsALink(t *testing.T) {
	w := newWorld(t)
	left, middle, right := w.puppet(), w.puppet(), w.puppet()
	leftName := w.connect(left, "e", middle, "l", 4, adding)
	rightName := w.connect(middle, "r", right, "e", 4, adding)
	middle.do("link l r")
	left.do("send-as e add", "send-as e stop")
	right.receives("e", "add")
	left.fails("try-receive e", "empty")
	w.shows(rightName, right, left, "receive add or stop", 1)
	w.shows(leftName, left, right, "receive sum", 0)
}
