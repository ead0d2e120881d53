package mbctl

import (
	"github.com/spf13/cobra"

	pb "github.com/mailboxd/mailboxd/proto"
)

func rmCommand(d *daemon) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:        "rm NAME...",
		SuggestFor: []string{"remove", "delete"},
		Short:      "Remove names, and what is kept under them",
		Long: `Remove a name with its last value. One that is open, or has messages waiting,
needs --force. A name that cannot be removed does not stop the others.`,
		Example: `  mbctl rm imu
  mbctl rm --force commands events`,
		Args:              someNames,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_UNSPECIFIED),
		RunE: func(cmd *cobra.Command, names []string) error {
			r, err := d.control()
			if err != nil {
				return err
			}
			defer r.close()
			var last error
			for _, name := range names {
				_, err := call(cmd.Context(), r, r.rpc.Remove, &pb.RemoveRequest{Name: name, Force: force})
				if err == nil {
					continue
				}
				if status, _ := statusOf(err); status == statusNoRegistrar || cmd.Context().Err() != nil {
					return err
				}
				if last != nil {
					warn(cmd.ErrOrStderr(), last.Error())
				}
				last = r.hintAtName(cmd.Context(), name, err)
			}
			return last
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "evict the members, and drop messages that wait")
	return cmd
}
