// Package client is how a program uses mailboxd: shared-memory messaging
// between processes that do not trust each other.
//
// [Connect] reaches the registrar, which hands out memory and is never on the
// data path. A [Client] then opens handles of three kinds:
//
//   - A mailbox holds the latest value of one [Writer] for each [Reader]. It is
//     wait-free, and no reader can stall or corrupt anyone.
//   - A queue carries every message from any [Producer] to one [Consumer]. Its
//     members may die at any time, but trust each other while they live.
//   - A channel is a conversation of one [Endpoint] with another, isolated as a
//     mailbox is.
//
// All three work the same way. A Start call lends shared memory, and the
// matching Finish call gives it back; do not use those bytes afterwards. The
// other calls copy, and are built on those two. [WaitAny] sleeps on any mix.
//
// A Client is safe for concurrent use. A handle is for one goroutine at a time,
// but any goroutine may close it: that ends a wait, and turns borrowed bytes
// into zeros rather than into a crash.
package client
