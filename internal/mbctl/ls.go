package mbctl

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/show"
	pb "github.com/mailboxd/mailboxd/proto"
)

func lsCommand(d *daemon) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:        "ls [PATTERN]...",
		SuggestFor: []string{"list", "status"},
		Short:      "List mailboxes, queues and channels",
		Long:       "List the mailboxes, queues and channels that you may inspect. In a pattern, * matches anything.",
		Example: `  mbctl ls
  mbctl ls 'sensors/*'
  mbctl ls --json | jq -r '.[] | select(.status != "ok") | .name'`,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_UNSPECIFIED),
		RunE: func(cmd *cobra.Command, patterns []string) error {
			r, err := d.control()
			if err != nil {
				return err
			}
			defer r.close()
			list, err := r.list(cmd.Context())
			if err != nil {
				return err
			}
			entries := []entry{}
			for _, info := range matching(list, patterns) {
				entries = append(entries, entryOf(info))
			}
			if len(list.GetInfos()) == 0 && list.GetMemoryLimitBytes() == 0 && !asJSON { // the limit shows to those who may inspect all
				fmt.Fprintln(cmd.ErrOrStderr(), `mbctl: no names that you may inspect; the policy grants that with to = ["inspect"]`)
			}
			return report(cmd, asJSON, entries, listText)
		},
	}
	addJSON(cmd, &asJSON)
	return cmd
}

func listText(entries []entry) string {
	t := show.Table{Columns: []show.Column{
		{Title: "NAME"}, {Title: "KIND"}, {Title: "SIZE", Right: true}, {Title: "FROM"}, {Title: "TO"},
		{Title: "SENT", Right: true}, {Title: "WAITING", Right: true}, {Title: "AGE", Right: true}, {Title: "STATUS"},
	}}
	for _, e := range entries {
		size := ""
		if e.Size > 0 {
			size = show.Bytes(e.Size)
		}
		t.Add(e.Name, e.Kind, size,
			labels(e.with(pb.Role_ROLE_WRITER, pb.Role_ROLE_PRODUCER, pb.Role_ROLE_DIALER)),
			labels(e.with(pb.Role_ROLE_READER, pb.Role_ROLE_CONSUMER, pb.Role_ROLE_LISTENER, pb.Role_ROLE_ENDPOINT)),
			number(e.Sent), e.waiting(), timeText(e.AgeNs), e.Status)
	}
	return t.String()
}

// labels names the first member, and counts the rest.
func labels(members []member) string {
	switch len(members) {
	case 0:
		return ""
	case 1:
		return members[0].Label
	}
	return fmt.Sprintf("%s+%d", members[0].Label, len(members)-1)
}

// waiting shows the backlog of a kind that has one.
func (e entry) waiting() string {
	if e.is(pb.Kind_KIND_MAILBOX) {
		return ""
	}
	return number(e.Depth)
}
