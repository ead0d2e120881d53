package mbctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// suggest returns the end of an error that offers the subcommands like typed,
// or "" if none is.
func suggest(parent *cobra.Command, typed, prefix string) string {
	for distance := 1; distance <= min(2, len(typed)-1); distance++ {
		parent.SuggestionsMinimumDistance = distance
		if near := slices.Compact(parent.SuggestionsFor(typed)); len(near) > 0 {
			return "; did you mean " + prefix + strings.Join(near[:min(len(near), 3)], " or "+prefix) + "?"
		}
	}
	return ""
}

// suggestFrom is suggest for any words. It finds "sensors/imu" for "imu" too.
func suggestFrom(words []string, typed, prefix string) string {
	parent := new(cobra.Command)
	for _, word := range words {
		if word != typed {
			parent.AddCommand(&cobra.Command{Use: word, SuggestFor: []string{path.Base(word)}, Run: func(*cobra.Command, []string) {}})
		}
	}
	return suggest(parent, typed, prefix)
}

func hintAtCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	return fmt.Errorf("unknown command %q%s", args[0], suggest(cmd, args[0], ""))
}

func hintAtTopic(help *cobra.Command, args []string) error {
	cmd, rest, _ := help.Root().Find(args) // what it does not find is in rest
	return hintAtCommand(cmd, rest)
}

func hintAtFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	if cmd.HasSubCommands() && cmd.Flags().NArg() > 0 { // the flag belongs to a mistyped command
		return hintAtCommand(cmd, cmd.Flags().Args())
	}
	var flags []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if !f.Hidden {
			flags = append(flags, f.Name)
		}
	})
	return fmt.Errorf("%w%s", err, suggestFrom(flags, cmp.Or(unknown.GetSpecifiedShortnames(), unknown.GetSpecifiedName()), "--"))
}

// namesOf returns the names of one kind, or of all for KIND_UNSPECIFIED.
func namesOf(list *pb.ListResponse, kind pb.Kind) (names []string) {
	for _, info := range list.GetInfos() {
		if kind == pb.Kind_KIND_UNSPECIFIED || info.GetKind() == kind {
			names = append(names, info.GetName())
		}
	}
	return names
}

// hintAtName improves an error that may be about a mistyped name.
func (r *control) hintAtName(ctx context.Context, name string, err error) error {
	if !errors.Is(err, errNotFound) {
		return err
	}
	list, _ := r.list(ctx) // without it there is just no hint
	names := namesOf(list, pb.Kind_KIND_UNSPECIFIED)
	if hint := suggestFrom(names, name, ""); hint != "" && !slices.Contains(names, name) {
		return wire.Errorf(pb.Reason_REASON_NOT_FOUND, "there is nothing named %q%s", name, hint)
	}
	return err
}

// completeNames completes the names of a kind that the user may inspect.
func (d *daemon) completeNames(kind pb.Kind) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		const directive = cobra.ShellCompDirectiveNoFileComp
		if len(args) > 0 && cmd.ValidateArgs(append(args, args[0])) != nil {
			return nil, directive
		}
		r, err := d.control()
		if err != nil {
			return nil, directive
		}
		defer r.close()
		ctx, cancel := context.WithTimeout(cmd.Context(), 2*time.Second) // the shell waits for us
		defer cancel()
		list, _ := r.list(ctx)
		return slices.DeleteFunc(namesOf(list, kind), func(name string) bool {
			return !strings.HasPrefix(name, typed) || slices.Contains(args, name)
		}), directive
	}
}
