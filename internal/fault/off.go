//go:build !faults

package fault

import "time"

// Points are the faults in force on one node. In this build there are none.
type Points struct{}

// At marks a point where a test may have the node crash, hang or get an error.
func (Points) At(string) error { return nil }

// Sabotaged reports whether a test has switched a safeguard off, to show that
// its absence is noticed.
func (Points) Sabotaged(string) bool { return false }

// Applied tells a simulator that the node's replica has just applied a log entry.
func (Points) Applied(_, _ uint64, _ []byte) {}

// Skew returns how far a test has moved this process's clock.
func Skew() time.Duration { return 0 }

// Trap marks where a test may plant a bug that some operations trip over.
func Trap([]byte) {}

// Worked marks where a simulator may let time pass, for steps of work that have just been done.
func Worked(int) {}
