// Package host is what a node takes from the machine that it runs on: the network,
// the disk and the time of day. A test that runs many nodes in one process gives each
// a Host of its own. The product leaves it zero, which means the real machine.
//
// Timers and elapsed time are not here. They come from package time, which
// testing/synctest can replace for all nodes at once.
package host

import (
	"context"
	"net"
	"time"

	"github.com/zraft/zraft/internal/fault"
)

// A Host is one node's machine. The zero value of each field means the real one.
type Host struct {
	// Dial connects to a peer. If nothing listens there, the error should match
	// syscall.ECONNREFUSED, by which followers know at once that a leader has stopped.
	Dial   func(ctx context.Context, addr string) (net.Conn, error)
	FS     FS
	Faults fault.Points
	// Now is the wall clock, which may drift and jump.
	Now func() time.Time
	// Killed reports whether the node's process counts as killed. Closing the node then only
	// ends its goroutines and releases its files, and leaves the disk as it is.
	Killed func() bool
}

// WithDefaults returns h with the real machine in each field that was zero.
func (h Host) WithDefaults() Host {
	if h.Dial == nil {
		h.Dial = dialTCP
	}
	if h.FS == nil {
		h.FS = OS{}
	}
	if h.Now == nil {
		h.Now = wallClock
	}
	if h.Killed == nil {
		h.Killed = func() bool { return false }
	}
	return h
}

func dialTCP(ctx context.Context, addr string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", addr)
}

// wallClock drops the monotonic reading, which would hide a jump from comparisons.
func wallClock() time.Time { return time.Now().Round(0).Add(fault.Skew()) }
