//go:build !faults

// Package fault lets tests break a node from the inside. It does so only in a
// binary built with the tag "faults"; in any other, every call compiles to nothing.
package fault

import "time"

// At marks a point where a test may have the process crash, hang or get an error.
func At(string) error { return nil }

// Sabotaged reports whether a test has switched a safeguard off, to show that
// its absence is noticed.
func Sabotaged(string) bool { return false }

// Skew returns how far a test has moved this node's clock.
func Skew() time.Duration { return 0 }

// Trap marks where a test may plant a bug that some operations trip over.
func Trap([]byte) {}
