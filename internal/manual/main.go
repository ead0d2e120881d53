// Command manual writes the man pages and shell completions of mailboxd and
// mbctl, laid out as under /usr/share. deploy/package.sh runs it.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"github.com/mailboxd/mailboxd/internal/daemon"
	"github.com/mailboxd/mailboxd/internal/mbctl"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: manual FOLDER VERSION")
		os.Exit(2)
	}
	dir, version := os.Args[1], os.Args[2]
	if err := errors.Join(write(daemon.Command(), "8", dir, version), write(mbctl.Command(), "1", dir, version)); err != nil {
		fmt.Fprintln(os.Stderr, "manual:", err)
		os.Exit(1)
	}
}

func write(cmd *cobra.Command, section, dir, version string) error {
	var (
		man  = filepath.Join(dir, "man", "man"+section)
		bash = filepath.Join(dir, "bash-completion", "completions")
		zsh  = filepath.Join(dir, "zsh", "site-functions")
		fish = filepath.Join(dir, "fish", "vendor_completions.d")
	)
	for _, folder := range []string{man, bash, zsh, fish} {
		if err := os.MkdirAll(folder, 0o755); err != nil {
			return err
		}
	}
	cmd.InitDefaultVersionFlag()
	cmd.DisableAutoGenTag = true
	escape(cmd)
	return errors.Join(
		doc.GenManTree(cmd, &doc.GenManHeader{Section: section, Source: "mailboxd " + version, Manual: "mailboxd manual"}, man),
		cmd.GenBashCompletionFileV2(filepath.Join(bash, cmd.Name()), true),
		cmd.GenZshCompletionFile(filepath.Join(zsh, "_"+cmd.Name())),
		cmd.GenFishCompletionFile(filepath.Join(fish, cmd.Name()+".fish"), true),
	)
}

var markup = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `_`, `\_`, `<`, `\<`, `[`, `\[`)

// escape keeps help texts whole: they are plain, and cobra reads them as Markdown.
func escape(cmd *cobra.Command) {
	paragraphs := strings.Split(cmd.Long, "\n\n")
	for i, p := range paragraphs {
		if paragraphs[i] = markup.Replace(p); strings.HasPrefix(p, " ") || strings.Contains(p, "\n ") { // a table
			paragraphs[i] = "```\n" + p + "\n```"
		}
	}
	cmd.Long = strings.Join(paragraphs, "\n\n")
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) { f.Usage = markup.Replace(f.Usage) })
	for _, sub := range cmd.Commands() {
		escape(sub)
	}
}
