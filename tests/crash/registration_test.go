package crash

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// halfOpen is a puppet that is stopped part of the way through opening a name.
type halfOpen struct {
	*party
	name string
	peer *party // has the other role, and was there first
}

// side is one of a kind's two roles, and how its segments reach it.
type side struct {
	kind
	role, other string
	road        road
}

func eachSide(t *testing.T, test func(*rig, side)) {
	t.Parallel()
	for _, k := range kinds {
		for _, road := range []road{enclosed, fetched} {
			for _, s := range []side{{k, k.from, k.to, road}, {k, k.to, k.from, road}} {
				t.Run(fmt.Sprint(s.role, " ", road), func(t *testing.T) { test(newRig(t), s) })
			}
		}
	}
}

// atEachStage leaves one puppet before each message of the role's registration.
// Each has a name of its own.
func (r *rig) atEachStage(s side) (stages []halfOpen) {
	dir := testkit.Dir(r)
	for n := 1; ; n++ {
		h := halfOpen{party: r.puppet(), name: fmt.Sprint("stage", n), peer: r.local()}
		if s.other != "dialer" { // which would wait for the listener
			h.peer.do("open %s %s", s.other, h.name)
		}
		h.do("gate %s %d %s", filepath.Join(dir, h.name), n, s.road)
		switch answer := h.try("open %s %s", s.role, h.name); {
		case answer == atTheGate:
			h.Stop()
			stages = append(stages, h)
		case answer != "ok" || n < 3:
			r.Fatalf("at message %d: %s", n, answer)
		default:
			h.Kill()
			r.Logf("%d stages", len(stages))
			return stages
		}
	}
}

// works passes a message between the peer and p, which has the side's role.
func (h halfOpen) works(s side, p *party, serial int) {
	p.t.Helper()
	if s.other == "dialer" {
		h.peer.do("close")
		h.peer.do("open dialer %s", h.name)
	}
	from, to := p, h.peer
	if s.role == s.to {
		from, to = to, from
	}
	from.do("put %d", serial)
	if s.kind == channels {
		to.do("accept")
	}
	answer := to.try("get")
	// A call that was cut short may have reached the listener.
	for s.role == "dialer" && (strings.HasPrefix(answer, failed+"ErrPeerDied") || strings.HasPrefix(answer, failed+"ErrCancelled")) {
		to.do("accept")
		answer = to.try("get")
	}
	if answer != fmt.Sprint(serial) {
		p.t.Fatalf("%s: got %q, want %d", h.name, answer, serial)
	}
}

func TestKilledAtEachStageOfRegistration(t *testing.T) {
	eachSide(t, func(r *rig, s side) {
		for _, h := range r.atEachStage(s) {
			h.Kill()
			successor := r.local()
			successor.do("open %s %s", s.role, h.name)
			h.works(s, successor, 1)
			if s.kind != channels {
				r.attached(h.name, 2)
			}
			successor.do("close")
			h.peer.do("close")
		}
	})
}

func TestStoppedAtEachStageOfRegistration(t *testing.T) {
	eachSide(t, func(r *rig, s side) {
		for _, h := range r.atEachStage(s) {
			// It holds up nobody who may share the name with it.
			switch bystander := r.local(); s.role {
			case "writer":
				bystander.do("open reader %s", h.name)
			case "listener":
			case "dialer": // which the listener would accept in its turn
				bystander.after([]string{"open dialer " + h.name, "close"})
			default:
				bystander.do("open %s %s", s.role, h.name)
				h.works(s, bystander, 1)
				if bystander.do("close"); s.role == "reader" {
					h.peer.do("put 2")
				}
			}
			h.Continue()
			h.Expect("ok")
			h.works(s, h.party, 2)
			h.Kill()
		}
	})
}

func TestDaemonKilledAtEachStageOfRegistration(t *testing.T) {
	eachSide(t, func(r *rig, s side) {
		stages := r.atEachStage(s)
		r.daemon.Restart()
		for _, h := range stages {
			if s.other != "dialer" {
				r.back(h.name) // the race between these two has a test of its own
			}
			h.Continue()
		}
		for _, h := range stages {
			h.Expect("ok")
			h.works(s, h.party, 1)
		}
	})
}
