// Command mbctl publishes, reads and inspects mailboxes, queues and channels.
package main

import (
	"os"

	"github.com/mailboxd/mailboxd/internal/mbctl"
)

func main() { os.Exit(mbctl.Main()) }
