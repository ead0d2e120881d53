// Package registrar is mailboxd's control plane. It creates shared memory,
// gives each process its own share of it, and is never on the data path.
// Most users run it as the mailboxd command; Start embeds it.
//
// A name is an entry, a handle is a member of one, and a memfd is a segment.
// Every kind of entry shares one way in (attach.go), and differs only in its
// state (mailbox.go, queue.go, channel.go). One mutex guards all of it. A call
// that a peer could make block, such as sealing, is made without that mutex.
package registrar

import (
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

// Config says how to run a registrar. The zero Config works.
type Config struct {
	// Socket is the path to listen on: by default $MAILBOX_SOCKET, else
	// /run/mailboxd/mailboxd.sock for root and /tmp/mailboxd-UID/mailboxd.sock
	// for other users.
	Socket string
	// Listener, if set, is already bound, and its path replaces Socket.
	Listener *net.UnixListener
	// PolicyFile says who may do what. Without one, only this process's user
	// and root are let in.
	PolicyFile string
	// Logger gets denials, evictions and reloads. By default nothing is logged.
	Logger *slog.Logger
}

// Registrar is a running registrar.
type Registrar struct {
	config  Config
	log     *slog.Logger
	site    *site
	server  *grpc.Server
	started int64 // on the clock of deeds
	running sync.WaitGroup
	closing sync.Once

	mu       sync.Mutex
	stopping bool // members are leaving because we are, so nobody is told of it
	policy   *policy.Policy
	entries  map[string]*entry
	rings    map[uint64]ringOwner // a link can join endpoints of two names
	lastID   uint64
	grace    grace

	accounts  map[uint32]*account
	memory    int64
	refused   []*connection // kept open just long enough to say why
	denials   map[string]uint64
	denialLog *rate.Limiter

	sockets  map[*shm.Socket]struct{} // ours to close: desks, and connections that gRPC is done with
	tickets  map[ticket]*hold
	deposits map[ticket]*deposit
}

// Start returns once the registrar accepts connections.
func Start(config Config) (*Registrar, error) {
	r := &Registrar{
		config:    config,
		log:       config.Logger,
		entries:   map[string]*entry{},
		rings:     map[uint64]ringOwner{},
		accounts:  map[uint32]*account{},
		denials:   map[string]uint64{},
		denialLog: rate.NewLimiter(1, 10),
		sockets:   map[*shm.Socket]struct{}{},
		tickets:   map[ticket]*hold{},
		deposits:  map[ticket]*deposit{},
	}
	if r.log == nil {
		r.log = slog.New(slog.DiscardHandler)
	}
	if limit := shm.OpenFileLimit(); limit < minOpenFiles {
		return nil, fmt.Errorf("the limit on open files is %d, and mailboxd needs %d or more; raise it (ulimit -n, LimitNOFILE=)", limit, minOpenFiles)
	}
	p, err := r.loadPolicy()
	if err != nil {
		return nil, err
	}
	if err := shm.CheckKernel(); err != nil {
		return nil, err
	}
	if r.site, err = occupy(config); err != nil {
		return nil, err
	}
	shm.AlignClockWithHost()
	r.started = shm.Now()
	if r.site.restarts > 0 {
		r.grace.begin(time.Now())
	}
	r.enforce(p)
	r.server = r.newServer()
	r.running.Go(func() { _ = r.server.Serve(&doorman{r.site.main, r}) }) // it ends with Close
	r.running.Go(r.serveDesks)
	return r, nil
}

// Socket returns the path that clients connect to.
func (r *Registrar) Socket() string { return r.site.path }

func (r *Registrar) loadPolicy() (*policy.Policy, error) {
	if r.config.PolicyFile == "" {
		return policy.Default(), nil
	}
	return policy.Load(r.config.PolicyFile)
}

// Reload reads the policy file again, and evicts the members that it no longer
// permits. If the file is wrong, the old policy stays.
func (r *Registrar) Reload() error {
	p, err := r.loadPolicy()
	if err != nil {
		return fmt.Errorf("the old policy stays: %w", err)
	}
	r.enforce(p)
	return nil
}

func (r *Registrar) enforce(p *policy.Policy) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.policy = p
	for _, e := range r.entries {
		for _, m := range slices.Clone(e.members) {
			if m.absent() {
				continue // its groups are not known; it is checked when it returns
			}
			if err := r.permit(m.caller, m.role, e.name); err != nil {
				e.evict(m, err)
			}
		}
		e.settle()
	}
	r.declare()
}

// Close stops the registrar. Open handles go on working, and attach to the next
// registrar on the same socket.
func (r *Registrar) Close() error {
	r.closing.Do(func() {
		r.mu.Lock()
		r.stopping = true
		awaited := time.Now().Before(r.grace.until)
		for _, e := range r.entries {
			awaited = awaited || len(e.members) > 0
		}
		sockets := r.sockets
		r.sockets = nil
		r.mu.Unlock()

		r.site.stopListening()
		r.server.Stop()
		for socket := range sockets {
			socket.Close()
		}
		r.running.Wait()

		r.mu.Lock()
		for _, e := range r.entries {
			for len(e.members) > 0 {
				e.drop(e.members[len(e.members)-1], nil)
			}
			e.remove()
		}
		r.mu.Unlock()
		r.site.vacate(awaited)
	})
	return nil
}

// describeProcess names a process in an error.
func describeProcess(m *member) string {
	return fmt.Sprintf("%s (pid %d, uid %d)", m.process.GetLabel(), m.process.GetPid(), m.process.GetUid())
}

var errorf = wire.Errorf
