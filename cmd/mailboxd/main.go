// Command mailboxd is the registrar: it hands out shared memory, and is never
// on the data path.
package main

import (
	"os"

	"github.com/mailboxd/mailboxd/internal/daemon"
)

func main() { os.Exit(daemon.Main()) }
