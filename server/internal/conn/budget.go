package conn

import "sync/atomic"

// A Budget bounds the memory that all connections together hold in large
// requests and unsent replies.
type Budget struct {
	Limit int64
	used  atomic.Int64
}

// Take reserves n bytes, or reports that there is no room.
func (b *Budget) Take(n int) bool {
	if b.used.Add(int64(n)) <= b.Limit {
		return true
	}
	b.Release(n)
	return false
}

// Release gives back n bytes.
func (b *Budget) Release(n int) { b.used.Add(-int64(n)) }

// Used returns how many bytes are reserved.
func (b *Budget) Used() int64 { return b.used.Load() }

// Overdraw reserves n bytes that are in use already, and reports whether there was room.
func (b *Budget) Overdraw(n int) bool { return b.used.Add(int64(n)) <= b.Limit }
