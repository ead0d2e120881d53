package mbctl

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/show"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func evictCommand(d *daemon) *cobra.Command {
	var request pb.EvictRequest
	var id, pid int
	var all, asJSON bool
	cmd := &cobra.Command{
		Use:        "evict NAME",
		SuggestFor: []string{"kick", "kill"},
		Short:      "Close members' handles",
		Long: `Close the handles that match every flag given, and free their slots. Their
processes go on, get an error from the handle, and may open it again.`,
		Example: `  mbctl evict imu --pid 4242
  mbctl evict imu --role reader --client logger
  mbctl evict imu --all`,
		Args:              oneName,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_UNSPECIFIED),
		RunE: func(cmd *cobra.Command, args []string) error {
			request.Name, request.Id, request.Pid = args[0], uint64(id), int32(pid)
			if some := id != 0 || pid != 0 || request.GetLabel() != "" || request.GetRole() != 0; some == all {
				return usageError{errors.New("say whom to evict: either with --id, --pid, --client and --role, or with --all")}
			}
			r, err := d.control()
			if err != nil {
				return err
			}
			defer r.close()
			response, err := call(cmd.Context(), r, r.rpc.Evict, &request)
			if err != nil {
				return r.hintAtName(cmd.Context(), args[0], err)
			}
			return report(cmd, asJSON, membersOf(response.GetEvicted()), func(members []member) (text string) {
				for _, m := range members {
					text += "evicted " + show.Escape(m.String()) + "\n"
				}
				return text
			})
		},
	}
	flags := cmd.Flags()
	flags.Var(bounded{&id, math.MaxInt}, "id", "the member that inspect shows with this `ID`")
	flags.Var(bounded{&pid, math.MaxInt32}, "pid", "the members of process `PID`")
	flags.Func("client", "the members with this `NAME`", func(label string) error {
		request.Label = label
		return wire.CheckLabel(label)
	})
	flags.Func("role", "the members with this `ROLE`: "+strings.Join(roles(), ", "), func(role string) error {
		if request.Role = pb.Role(slices.Index(roles(), role) + 1); request.GetRole() == 0 {
			return fmt.Errorf("use one of %s", strings.Join(roles(), ", "))
		}
		return nil
	})
	flags.BoolVar(&all, "all", false, "every member")
	addJSON(cmd, &asJSON)
	_ = cmd.RegisterFlagCompletionFunc("role", cobra.FixedCompletions(roles(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return cmd
}

// roles returns the names of the roles from 1 on.
func roles() (names []string) {
	for role := range len(pb.Role_name) - 1 {
		names = append(names, word(pb.Role(role+1)))
	}
	return names
}
