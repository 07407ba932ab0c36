package conn

import "sync/atomic"

// A Budget bounds the memory that all connections together hold in large
// requests and unsent replies.
type Budget struct {
	Limit  int64
	Stalls Stalls

	used  atomic.Int64
	spare atomic.Int64 // see takeSpare
}

// Take reserves n bytes, or reports that there is no room.
func (b *Budget) Take(n int) bool { return take(&b.used, n, b.Limit) }

// takeIfIdle is like Take, for a use that can do without. It leaves half for those that cannot.
func (b *Budget) takeIfIdle(n int) bool { return take(&b.used, n, b.Limit/2) }

// takeSpare reserves room for ordinary pipelines, which have a quarter as much again to
// themselves. So they go on when large requests have used up the rest.
func (b *Budget) takeSpare(n int) bool { return take(&b.spare, n, max(b.Limit/4, 16<<20)) }

func take(used *atomic.Int64, n int, limit int64) bool {
	if used.Add(int64(n)) <= limit {
		return true
	}
	used.Add(-int64(n))
	return false
}

// Release gives back n bytes.
func (b *Budget) Release(n int) { b.used.Add(-int64(n)) }

// Used returns how many bytes are reserved.
func (b *Budget) Used() int64 { return b.used.Load() }

// Overdraw reserves n bytes that are in use already, and reports whether there was room.
func (b *Budget) Overdraw(n int) bool { return b.used.Add(int64(n)) <= b.Limit }
