package mbctl

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/show"
	pb "github.com/mailboxd/mailboxd/proto"
)

// How much of a long thing the text shows. JSON has all of it.
const (
	shownValue    = 400
	shownFindings = 8
	shownBuffers  = 16
	shownHolders  = 6
)

// inspection is an entry, with what only inspect reports.
type inspection struct {
	entry
	Buffers   []buffer   `json:"buffers"`
	LastValue *lastValue `json:"last_value"`
}

type buffer struct {
	Index   int64    `json:"index"`
	Latest  bool     `json:"latest"`
	Holders []uint64 `json:"holders"`
}

type lastValue struct {
	content
	Truncated bool `json:"truncated"`
	shown     string
}

func inspectCommand(d *daemon) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:        "inspect NAME",
		SuggestFor: []string{"show", "info", "describe", "stat"},
		Short:      "Show one name in full, and who holds it up",
		Long: `Show a mailbox, a queue or a channel as it is: whether messages get through, who
holds them up if not, and its members, buffers, type and last value. This takes
no reader slot, and disturbs nobody.`,
		Example: `  mbctl inspect imu
  mbctl inspect imu --json | jq '.members[] | {client, lag}'`,
		Args:              oneName,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_UNSPECIFIED),
		RunE: func(cmd *cobra.Command, args []string) error {
			r, err := d.control()
			if err != nil {
				return err
			}
			defer r.close()
			info, err := r.inspect(cmd.Context(), args[0])
			if err != nil {
				return r.hintAtName(cmd.Context(), args[0], err)
			}
			return report(cmd, asJSON, inspectionOf(info), inspection.text)
		},
	}
	addJSON(cmd, &asJSON)
	return cmd
}

func inspectionOf(info *pb.Info) inspection {
	in := inspection{entry: entryOf(info), Buffers: []buffer{}}
	for _, b := range info.GetBuffers() {
		in.Buffers = append(in.Buffers, buffer{b.GetIndex(), b.GetLatest(), append([]uint64{}, b.GetHolders()...)})
	}
	if info.LastValue != nil {
		in.LastValue = lastValueOf(info)
	}
	return in
}

func lastValueOf(info *pb.Info) *lastValue {
	data, t := info.GetLastValue(), info.GetSpec().GetType()
	v := &lastValue{Truncated: int64(len(data)) < info.GetLastLength()}
	switch {
	case describesValue(info) && show.Fits(t, int(info.GetLastLength())):
		v.shown = show.Fields(t, data, shownElements)
	case utf8.Valid(data):
		t, v.shown = nil, string(data)
	default:
		t, v.shown = nil, "hex "+hex.EncodeToString(data)
	}
	if v.Truncated {
		t = nil
	}
	v.content = contentOf(data, t, v.Truncated)
	v.Length = info.GetLastLength()
	return v
}

func (in inspection) text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s %s: %s\n", in.Kind, in.Name, in.Status)
	for i, finding := range in.Findings {
		if i == shownFindings {
			fmt.Fprintf(&b, "  ! and %d more\n", len(in.Findings)-i)
			break
		}
		fmt.Fprintf(&b, "  ! %s\n", show.Escape(finding))
	}
	b.WriteString("\n")
	in.facts(func(name, text string) {
		if text != "" {
			fmt.Fprintf(&b, "%-12s%s\n", name, show.Escape(text))
		}
	})
	if len(in.Members) > 0 {
		b.WriteString("\n" + in.memberTable())
	}
	if len(in.Buffers) > 0 {
		b.WriteString("\n" + in.bufferTable())
	}
	return b.String()
}

func (in inspection) facts(fact func(name, text string)) {
	if in.Size > 0 {
		fact("size", show.Count(in.Size, "byte")+" a message at most")
	}
	fact("memory", show.Bytes(in.MemoryBytes))
	fact("seals", in.Seals)
	if in.Declared {
		fact("declared", "in the policy")
	}
	fact("messages", fmt.Sprintf("%d sent, %d received", in.Sent, in.Received))
	switch {
	case in.is(pb.Kind_KIND_MAILBOX):
		fact("generation", number(in.Generation))
		fact("readers", fmt.Sprintf("%d of %d slots taken", in.SlotsUsed, in.Slots))
	case in.is(pb.Kind_KIND_QUEUE):
		fact("waiting", fmt.Sprintf("%d of %d", in.Depth, in.Capacity))
		fact("oldest", timeText(in.AgeNs))
		fact("lost", number(in.Lost))
		if i := slices.IndexFunc(in.Members, func(m member) bool { return m.Blocking }); i >= 0 {
			fact("blocking", in.Members[i].String())
		}
	default:
		fact("waiting", number(in.Depth))
		fact("protocol", in.Protocol)
		return
	}
	fact("type", cmp.Or(in.Type, "untyped bytes"))
	if in.Seq > 0 {
		fact("latest", fmt.Sprintf("number %d, %s old", in.Seq, cmp.Or(timeText(in.AgeNs), "0s")))
	}
	if v := in.LastValue; v != nil {
		fact("value", fmt.Sprintf("%s (%s)", show.Clip(show.Escape(v.shown), shownValue), show.Count(v.Length, "byte")))
	}
}

func (in inspection) memberTable() string {
	t := show.Table{Columns: []show.Column{
		{Title: "ID", Right: true}, {Title: "ROLE"}, {Title: "CLIENT"}, {Title: "PID", Right: true}, {Title: "USER"},
		{Title: "SENT", Right: true}, {Title: "RECEIVED", Right: true}, {Title: "LAG", Right: true}, {Title: "AGE", Right: true}, {Title: "NOTES"},
	}}
	for _, m := range in.Members {
		t.Add(number(m.ID), m.Role, m.Label, number(m.PID), m.User, number(m.Sent), number(m.Received), number(m.Lag), timeText(m.AgeNs), in.notes(m))
	}
	return t.String()
}

func (in inspection) notes(m member) string {
	var notes []string
	note := func(applies bool, text string) {
		if applies {
			notes = append(notes, text)
		}
	}
	note(m.Stopped, "stopped")
	note(m.Absent, "not back since mailboxd restarted")
	note(m.Joining, "joining")
	note(m.Blocking, "blocking")
	note(m.Holding && !m.Blocking, "holding")
	note(m.Skipped > 0, "skipped "+number(m.Skipped))
	note(m.Faults > 0, show.Count(m.Faults, "malformed message"))
	note(m.Peer != 0, "peer "+number(m.Peer))
	note(m.Step != "", "next: "+m.Step)
	note(m.Protocol != "" && in.Protocol == "", "protocol "+m.Protocol)
	note(m.Problem != "", m.Problem)
	return strings.Join(notes, ", ")
}

// bufferTable has a row for each buffer in use, and for each run of free ones.
func (in inspection) bufferTable() string {
	names := map[uint64]string{}
	for _, m := range in.Members {
		names[m.ID] = fmt.Sprintf("%s (id %d)", m.Label, m.ID)
	}
	t := show.Table{Columns: []show.Column{{Title: "BUFFER"}, {Title: "STATE"}, {Title: "HELD BY"}}}
	free := func(b buffer) bool { return !b.Latest && len(b.Holders) == 0 }
	folded := 0
	for i, rows := 0, 0; i < len(in.Buffers); i, rows = i+1, rows+1 {
		b := in.Buffers[i]
		index, state := number(b.Index), "held"
		for free(b) && i+1 < len(in.Buffers) && free(in.Buffers[i+1]) {
			i++
			index = fmt.Sprintf("%d-%d", b.Index, in.Buffers[i].Index)
		}
		switch {
		case b.Latest:
			state = "latest"
		case rows >= shownBuffers:
			folded += int(in.Buffers[i].Index-b.Index) + 1
			continue
		case free(b):
			state = "free"
		}
		var holders []string
		for _, id := range b.Holders[:min(len(b.Holders), shownHolders)] {
			holders = append(holders, names[id])
		}
		if more := len(b.Holders) - shownHolders; more > 0 {
			holders = append(holders, fmt.Sprintf("and %d more", more))
		}
		t.Add(index, state, strings.Join(holders, ", "))
	}
	if folded > 0 {
		return t.String() + fmt.Sprintf("and %d more; --json has them all\n", folded)
	}
	return t.String()
}
