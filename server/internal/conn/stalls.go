package conn

import (
	"maps"
	"runtime"
	"runtime/metrics"
	"slices"
	"sync"
	"time"
)

// Stalls are the connections that wait for their client to read. Such a one keeps its reply in
// memory, with whatever that refers to: perhaps a large value that has since been replaced. No
// budget can count that, so this is the last defence. While the heap is too large, the
// connections that have waited longest are closed. The zero value closes none.
type Stalls struct {
	// MaxHeap returns how many bytes may be in use, or zero if there is no limit.
	MaxHeap func() int64

	mu       sync.Mutex
	since    map[*spool]time.Time
	watching bool
}

const stallInterval = 100 * time.Millisecond // between looks at the heap

func (st *Stalls) add(s *spool) {
	if st.MaxHeap == nil {
		return
	}
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.since == nil {
		st.since = map[*spool]time.Time{}
	}
	if st.since[s] = time.Now(); !st.watching {
		st.watching = true
		time.AfterFunc(stallInterval, st.look)
	}
}

func (st *Stalls) remove(s *spool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	delete(st.since, s)
}

// look runs again and again, for as long as there are any.
func (st *Stalls) look() {
	limit := st.MaxHeap()
	full := limit > 0 && liveHeap() > limit
	if full { // as of the last collection, which may be from before the last were closed
		runtime.GC()
		full = liveHeap() > limit
	}
	st.mu.Lock()
	defer st.mu.Unlock()
	if full {
		oldest := slices.SortedFunc(maps.Keys(st.since), func(a, b *spool) int { return st.since[a].Compare(st.since[b]) })
		for _, s := range oldest[:(len(oldest)+3)/4] {
			s.evicted.Store(true)
			_ = s.Conn.Close()
		}
	}
	if st.watching = len(st.since) > 0; st.watching {
		time.AfterFunc(stallInterval, st.look)
	}
}

func liveHeap() int64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}
