package store

import (
	"slices"

	"github.com/hashicorp/raft"
)

const (
	entryOverhead = 128     // roughly what an entry takes on disk beside its data
	cacheBytes    = 2 << 20 // of the latest entries, kept for replication
)

// inMemory is what a Log holds in memory: the size and term of every entry, and the latest
// entries whole. It knows nothing of the disk, and its owner does the locking.
type inMemory struct {
	first  uint64
	totals []int64     // totals[i] - totals[j] is the size of the entries [first+j, first+i)
	terms  []uint64    // terms[i] is that of entry first+i
	cache  []*raft.Log // the end of the log, with all that is not stored
}

// last is below first if there are no entries.
func (c *inMemory) last() uint64 { return c.first + uint64(len(c.terms)) - 1 }

// measure adds an entry at the end, but not to the cache.
func (c *inMemory) measure(e *raft.Log) {
	c.totals = append(c.totals, c.totals[len(c.totals)-1]+int64(len(e.Data))+entryOverhead)
	c.terms = append(c.terms, e.Term)
}

func (c *inMemory) bytesFrom(index uint64) int64 {
	index = min(max(index, c.first), c.last()+1)
	return c.totals[len(c.totals)-1] - c.totals[index-c.first]
}

// after returns the entries that follow index, which must all be in the cache.
func (c *inMemory) after(index uint64) []*raft.Log { return c.cache[len(c.cache)-int(c.last()-index):] }

// evict drops from the cache what has been trimmed, and what it has no room for up to the last stored entry.
func (c *inMemory) evict(stored uint64) {
	for len(c.cache) > 0 {
		if index := c.cache[0].Index; index >= c.first && (index > stored || c.bytesFrom(index) <= cacheBytes) {
			return
		}
		c.cache[0], c.cache = nil, c.cache[1:]
	}
}

// dropBefore drops about size bytes of the entries before index, and reports whether there were any.
func (c *inMemory) dropBefore(index uint64, size int64) bool {
	n, _ := slices.BinarySearch(c.totals, c.totals[0]+size)
	n = min(n, len(c.terms), int(max(index, c.first)-c.first))
	c.first, c.totals, c.terms = c.first+uint64(n), c.totals[n:], c.terms[n:]
	return n > 0
}

// dropFrom drops the entries from index on, and empties the cache.
func (c *inMemory) dropFrom(index uint64) {
	c.totals, c.terms, c.cache = c.totals[:index-c.first+1], c.terms[:index-c.first], nil
}
