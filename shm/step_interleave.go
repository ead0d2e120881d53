//go:build interleave

package shm

// Step, when set, runs before every operation on a word or a Handoff, so that
// a test can choose who acts next. It exists only under the interleave tag.
var Step func()

func step() {
	if Step != nil {
		Step()
	}
}
