package channel

import "github.com/mailboxd/mailboxd/shm"

// Step names what the protocol expects next, or nothing where there is none.
func (e *End) Step() string {
	if e.session == nil {
		return ""
	}
	e.session.mu.Lock()
	defer e.session.mu.Unlock()
	return e.session.Describe(e.session.at)
}

// Label returns the label of a message that is still unreceived, by its index.
func (out *Sender) Label(index uint64) string {
	shape := out.end.own.Slots
	s := shm.At[slot](shape.At(out.slots, int(index%uint64(shape.Capacity))), 0)
	return string(s.labelBytes())
}
