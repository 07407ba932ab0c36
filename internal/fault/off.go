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

// Skew returns how far a test has moved this process's clock.
func Skew() time.Duration { return 0 }

// Trap marks where a test may plant a bug that some operations trip over.
func Trap([]byte) {}
