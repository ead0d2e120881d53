package wire

import (
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/layout"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/queue"
)

// Layout is the version of the memory layout and of the records on lanes.
const Layout = 1

// Limits on what a client may ask for.
const (
	MaxSize    = 1 << 30
	MaxReaders = 1024
	MaxName    = 128
	MaxLabel   = 48
	maxType    = 48 << 10
)

// What a Spec gets where it leaves a field 0.
const (
	DefaultSize    = 4096
	DefaultReaders = 8
)

// A name has totals for MaxFlows labels, and sums the rest under OtherLabel,
// which no client can choose.
const (
	MaxFlows   = 64
	OtherLabel = "(other)"
)

// PairName is where channels without a name are listed.
const PairName = "@pair"

// IsNameRune reports whether names and labels may hold r. They are safe to
// print anywhere, and need no quoting in a shell.
func IsNameRune(r rune) bool {
	return r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || strings.ContainsRune("_-./:", r)
}

func checkWord(what, word string, limit int) error {
	if word == "" || len(word) > limit || strings.ContainsAny(word[:1], "-./:") || strings.Contains(word, "..") ||
		strings.ContainsFunc(word, func(r rune) bool { return !IsNameRune(r) }) {
		return Errorf(pb.Reason_REASON_INVALID,
			`bad %s %.200q: use 1 to %d letters, digits and _-./: with a letter, digit or _ first, and no ".."`, what, word, limit)
	}
	return nil
}

// CheckName checks the name of a mailbox, a queue or a channel.
func CheckName(name string) error { return checkWord("name", name, MaxName) }

// CheckLabel checks the name that a client gives itself.
func CheckLabel(label string) error { return checkWord("client name", label, MaxLabel) }

func checkRange(what string, n, limit int64) error {
	if n < 0 || n > limit {
		return Errorf(pb.Reason_REASON_INVALID, "bad %s %d: use 1 to %d, or 0 for the default", what, n, limit)
	}
	return nil
}

// CheckSpec checks each field against its limits.
func CheckSpec(s *pb.Spec) error {
	for _, err := range []error{
		checkRange("size", s.GetSize(), MaxSize),
		checkRange("number of readers", s.GetReaders(), MaxReaders),
		checkRange("capacity", s.GetCapacity(), flow.MaxCapacity),
	} {
		if err != nil {
			return err
		}
	}
	if t := s.GetType(); t != nil {
		if n := proto.Size(t); n > maxType {
			return Errorf(pb.Reason_REASON_INVALID, "bad type: its description takes %d bytes, and the limit is %d; shorten its field names", n, maxType)
		}
		if err := layout.Check(t); err != nil {
			return Errorf(pb.Reason_REASON_INVALID, "bad type: %v", err)
		}
	}
	if s.GetProtocol() != "" {
		if _, err := channel.Parse(s.GetProtocol()); err != nil {
			return Errorf(pb.Reason_REASON_PROTOCOL, "%v", err)
		}
	}
	return nil
}

// Geometry returns a mailbox's shape.
func Geometry(s *pb.Spec) mailbox.Geometry {
	return mailbox.Geometry{Size: int(s.GetSize()), Readers: int(s.GetReaders())}
}

// Slots returns a queue's or a ring's shape.
func Slots(s *pb.Spec) flow.Slots {
	return flow.Slots{Size: int(s.GetSize()), Capacity: int(s.GetCapacity())}
}

// Bytes returns the size of a deed's segment, and 0 for a socket.
func Bytes(d *pb.Deed) int {
	switch d.GetUse() {
	case pb.Use_USE_DATA:
		return Geometry(d.GetSpec()).Bytes()
	case pb.Use_USE_PAGE:
		return mailbox.PageSize
	case pb.Use_USE_QUEUE:
		return queue.Bytes(Slots(d.GetSpec()))
	case pb.Use_USE_RING:
		return channel.Bytes(Slots(d.GetSpec()))
	default:
		return 0
	}
}
