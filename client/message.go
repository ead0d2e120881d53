package client

import (
	"time"

	"github.com/mailboxd/mailboxd/shm"
)

// Message is a mailbox's value, or a message of a queue or a channel.
type Message struct {
	// Data is read-only. After a Start call it is shared memory, aligned to 64
	// bytes and valid until the matching Finish call.
	Data []byte
	// Seq numbers a mailbox's values from 1, across its writers. For a queue or
	// a channel it counts the messages that this handle has received.
	Seq uint64
	// Fresh says that this handle has not read the message before.
	Fresh bool
	// Skipped is how many values were published between the reader's previous
	// read and this one.
	Skipped uint64

	stamp int64
	_     int64 // at 56 bytes the compiler copies it in moves that overlap, and stall
}

// Age returns the time since the message was published or sent, by its sender's word.
func (m Message) Age() time.Duration { return time.Duration(max(shm.Now()-m.stamp, 0)) }
