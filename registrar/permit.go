package registrar

import (
	"context"
	"log/slog"
	"os"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// roleInfo is what a role means to the code that all kinds share.
type roleInfo struct {
	kind   pb.Kind
	action policy.Action
	// founds says that the role decides a name's kind. The other roles only wait
	// for one that does, so that permission to read cannot block a name.
	founds bool
}

var roles = map[pb.Role]roleInfo{
	pb.Role_ROLE_WRITER:   {pb.Kind_KIND_MAILBOX, policy.Write, true},
	pb.Role_ROLE_READER:   {pb.Kind_KIND_MAILBOX, policy.Read, false},
	pb.Role_ROLE_PRODUCER: {pb.Kind_KIND_QUEUE, policy.Write, true},
	pb.Role_ROLE_CONSUMER: {pb.Kind_KIND_QUEUE, policy.Read, false},
	pb.Role_ROLE_LISTENER: {pb.Kind_KIND_CHANNEL, policy.Listen, true},
	pb.Role_ROLE_DIALER:   {pb.Kind_KIND_CHANNEL, policy.Dial, false},
	pb.Role_ROLE_ENDPOINT: {pb.Kind_KIND_CHANNEL, policy.Dial, false},
}

// admit makes sure that the policy has some rule for the caller.
func (r *Registrar) admit(c *caller) error {
	switch {
	case r.policy.Admits(c.Credentials):
		return nil
	case r.config.PolicyFile == "":
		return r.deny(c.UID, "policy", errorf(pb.Reason_REASON_DENIED,
			"permission denied: without a policy file mailboxd lets in only root and its own uid %d, and this is uid %d; start it with --config FILE",
			os.Geteuid(), c.UID))
	}
	return r.deny(c.UID, "policy", errorf(pb.Reason_REASON_DENIED,
		"permission denied: the policy has no rule for uid %d or its groups; add an [[allow]] rule and reload mailboxd", c.UID))
}

// allow makes sure that the caller may take an action on a name.
func (r *Registrar) allow(c *caller, action policy.Action, name string) error {
	if r.policy.Allows(c.Credentials, action, name) {
		return nil
	}
	return r.deny(c.UID, "policy", errorf(pb.Reason_REASON_DENIED,
		"permission denied: uid %d may not %s %q; add an [[allow]] rule to the policy and reload mailboxd", c.UID, action, name))
}

// permit makes sure that the caller may have a role under a name.
func (r *Registrar) permit(c *caller, role pb.Role, name string) error {
	if role == pb.Role_ROLE_ENDPOINT && (name == wire.PairName || r.policy.Allows(c.Credentials, policy.Listen, name)) {
		return r.admit(c)
	}
	return r.allow(c, roles[role].action, name)
}

// deny counts a refusal, logs it unless there are many, and returns it.
func (r *Registrar) deny(uid uint32, cause string, err error) error {
	r.denials[cause]++
	r.warn("denied", slog.Uint64("uid", uint64(uid)), slog.String("cause", cause),
		slog.Uint64("count", r.denials[cause]), slog.String("error", err.Error()))
	return err
}

// warn logs at a limited rate, and never waits for a log that is stuck.
func (r *Registrar) warn(event string, attrs ...slog.Attr) {
	if r.denialLog.Allow() {
		go r.log.LogAttrs(context.Background(), slog.LevelWarn, event, attrs...)
	}
}
