// Package wait has the ways in which the parts of a node wait for each other. Each of them
// ends with its context.
package wait

import (
	"context"
	"sync"
	"time"
)

// The pauses of loops that try something again.
const (
	Retry   = 10 * time.Millisecond  // before a request goes to the same leader again
	Poll    = 100 * time.Millisecond // between looks at something that is expected to change
	Checkup = time.Second            // between looks at something that is expected to stay as it is
)

// MaxBusy bounds every wait for a cluster that is healthy, but busy with a slow log entry.
const MaxBusy = 10 * time.Minute

// A Signal wakes everyone who waits for something to change. The zero value is ready.
type Signal struct {
	mu   sync.Mutex
	next chan struct{}
}

// Broadcast wakes them.
func (s *Signal) Broadcast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

func (s *Signal) changed() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Until returns once the condition holds, testing it after each broadcast.
func (s *Signal) Until(ctx context.Context, condition func() bool) error {
	for !condition() {
		changed := s.changed()
		if condition() {
			break
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// A Flag tells one loop to look again. It stays raised until the loop receives from it.
type Flag chan struct{}

// NewFlag returns a flag that is not raised.
func NewFlag() Flag { return make(Flag, 1) }

// Raise never blocks.
func (f Flag) Raise() {
	select {
	case f <- struct{}{}:
	default:
	}
}

// Sleep waits for d, and reports whether ctx lasted that long.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Future bounds the wait for one of raft's futures, which can hang for ever.
func Future(ctx context.Context, future interface{ Error() error }) error {
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// All calls f for all the items at once, and returns the results in the order of the items.
func All[Item, Result any](items []Item, f func(Item) Result) []Result {
	results := make([]Result, len(items))
	var wg sync.WaitGroup
	for i, item := range items {
		wg.Go(func() { results[i] = f(item) })
	}
	wg.Wait()
	return results
}
