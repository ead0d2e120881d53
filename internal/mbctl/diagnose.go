package mbctl

import (
	"fmt"
	"time"

	"github.com/mailboxd/mailboxd/internal/show"
	pb "github.com/mailboxd/mailboxd/proto"
)

// overdue is the age from which a value counts as old, and its reader as late.
const overdue = time.Second

const statusOK = "ok"

func old(age *int64) bool { return age != nil && *age > int64(overdue) }

// diagnose says whether messages get through, and if not, who holds them up.
// The first finding gives the status, so the sending side is looked at first.
func (e *entry) diagnose() {
	e.Status, e.Findings = statusOK, []string{}
	switch {
	case e.is(pb.Kind_KIND_MAILBOX):
		e.diagnoseWriter()
	case e.is(pb.Kind_KIND_QUEUE):
		e.diagnoseQueue()
	case len(e.with(pb.Role_ROLE_LISTENER)) == 0:
		for _, m := range e.with(pb.Role_ROLE_DIALER) {
			if m.Joining {
				e.find("no_listener", fmt.Sprintf("%v waits, and nobody listens", m))
			}
		}
	}
	for _, m := range e.Members {
		switch {
		case m.Problem != "":
			e.find("problem", fmt.Sprintf("%v: %s", m, m.Problem))
		case !e.late(m):
		case m.AgeNs == nil:
			e.find("lagging", fmt.Sprintf("%v has read nothing, and is %s behind", m, show.Count(m.Lag, "message")))
		default:
			e.find("lagging", fmt.Sprintf("%v is %s behind; the last that it read is %s old", m, show.Count(m.Lag, "message"), timeText(m.AgeNs)))
		}
	}
}

func (e *entry) find(status, finding string) {
	if len(e.Findings) == 0 {
		e.Status = status
	}
	e.Findings = append(e.Findings, finding)
}

// late tells a member that does not keep up from one that is just now waking.
func (e *entry) late(m member) bool {
	return m.Lag > 0 && (m.Stopped || old(e.AgeNs)) || m.Lag > 1 && (m.AgeNs == nil || old(m.AgeNs))
}

func (e *entry) diagnoseWriter() {
	switch writers := e.with(pb.Role_ROLE_WRITER); {
	case len(writers) == 0 && e.AgeNs == nil:
		e.find("no_writer", "there is no writer, and no value")
	case len(writers) == 0:
		e.find("no_writer", "the writer has gone; its last value is "+timeText(e.AgeNs)+" old")
	case e.AgeNs == nil:
		e.find("idle", fmt.Sprintf("%v has published nothing yet", writers[0]))
	case old(e.AgeNs) || writers[0].Stopped:
		e.find("idle", fmt.Sprintf("%v has published nothing for %s", writers[0], timeText(e.AgeNs)))
	}
}

func (e *entry) diagnoseQueue() {
	consumers := e.with(pb.Role_ROLE_CONSUMER)
	for _, m := range e.Members {
		if m.Blocking && (m.Stopped || old(e.AgeNs)) { // in a busy queue someone always has a slot
			e.find("blocked", fmt.Sprintf("%v holds a slot that the others must wait for", m))
		}
	}
	backlog := fmt.Sprintf("%s waiting, the oldest for %s", show.Count(e.Depth, "message"), timeText(e.AgeNs))
	switch {
	case e.Depth == 0:
	case len(consumers) == 0:
		e.find("no_consumer", "there is no consumer: "+backlog)
	case e.Depth >= e.Capacity:
		e.find("full", "the queue is full, and producers must wait: "+backlog)
	case old(e.AgeNs):
		e.find("lagging", "the consumers do not keep up: "+backlog)
	}
	if e.Lost > 0 {
		e.find("lost", show.Count(e.Lost, "message")+" lost with a consumer that died or closed in mid-receive")
	}
}

// laggard returns the member that holds a queue up, or else is furthest behind.
func (e *entry) laggard() *member {
	var worst *member
	for i, m := range e.Members {
		switch {
		case m.Blocking && e.Status == "blocked":
			return &e.Members[i]
		case m.Lag > 0 && (worst == nil || m.Lag > worst.Lag):
			worst = &e.Members[i]
		}
	}
	return worst
}
