// Command mailboxd is the registrar: it hands out shared memory, and is never
// on the data path.
package main

import (
	"fmt"
	"os"

	"github.com/mailboxd/mailboxd/internal/daemon"
)

func main() {
	if err := daemon.Command().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "mailboxd:", err)
		os.Exit(1)
	}
}
