// Package interleave runs a small concurrent program in every order of its
// shared-memory steps. It needs the build tag of the same name:
//
//	go test -tags interleave -run Interleave ./...
//
// Threads are coroutines that stop at each of package shm's hooks. There is no
// bound on preemptions: the search is exhaustive for the threads and the number
// of calls that a test gives it, under sequential consistency.
//
// Two schedules lead to the same state if each thread has seen the same values
// in both, and only the first is followed further. That holds because a thread
// is a function of what it has seen, and every change to a word also sees what
// it replaces. So threads may share only words, Handoffs, and plain memory with
// one writer that is read through Cell.Get, Snapshot or Run.See. States are told
// apart by a 64-bit hash.
package interleave
