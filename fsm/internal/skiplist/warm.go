package skiplist

import (
	"math"
	"runtime"
)

// WarmSize is how many entries Warm takes at most. Their blocks fit a CPU's cache.
const WarmSize = 32

const cacheLine = 64

// Warm draws into the CPU's cache what finding these members will read, and what
// giving them these scores will, unless a score is NaN. It counts as a read.
//
// In a large map, each step of a lookup waits for main memory, and needs the step
// before. Taking one step for many members at a time lets those waits overlap.
func (m *Map) Warm(entries []Entry) {
	if m.small() {
		return
	}
	t := m.many
	hashes := t.warmIndex(make([]uint32, 0, WarmSize), entries)

	var holders [WarmSize]*node
	blocks := t.destinations(make([]*node, 0, 2*WarmSize), entries)
	for i, hash := range hashes {
		for id := range t.index.Find(hash) {
			holders[i] = t.nodes.at(id)
			blocks = append(blocks, holders[i])
		}
	}
	var sum uint32 // of what is read, so that the compiler keeps the reads
	for _, b := range blocks {
		sum += uint32(len(b.slots)) + uint32(b.epoch)
	}
	for _, b := range blocks {
		for i := 0; i < len(b.slots); i += cacheLine / slotBytes {
			sum += b.slots[i].where
		}
		if len(b.arena) > 0 {
			sum += uint32(b.arena[len(b.arena)-1])
		}
	}

	records := make([]*byte, 0, WarmSize)
	for i, b := range holders[:len(entries)] {
		for j := 0; b != nil && j < len(b.slots); j++ {
			if b.slots[j].mayHave(hashes[i]) {
				records = append(records, &b.record(b.slots[j])[0])
				break
			}
		}
	}
	for _, record := range records {
		sum += uint32(*record)
	}
	runtime.KeepAlive(sum)
}

// warmIndex appends the hashes of the members, and touches them.
func (t *towers) warmIndex(hashes []uint32, entries []Entry) []uint32 {
	for _, e := range entries {
		hashes = append(hashes, Hash(t.seed, e.Member))
	}
	t.touch(hashes)
	return hashes
}

// touch reads where the index has these hashes.
func (t *towers) touch(hashes []uint32) {
	var sum uint32
	for _, hash := range hashes {
		sum += t.index.Touch(hash)
	}
	runtime.KeepAlive(sum)
}

// touchArena reads all of a block's arena, before its records are visited out of order.
func (b *block) touchArena() {
	var sum byte
	for i := 0; i < len(b.arena); i += cacheLine {
		sum += b.arena[i]
	}
	runtime.KeepAlive(sum)
}

// destinations appends the blocks where the entries' scores belong. It descends for all
// of them abreast, with no branch that waits for a link, and minds no ties.
func (t *towers) destinations(blocks []*node, entries []Entry) []*node {
	type descent struct {
		score float64
		at    int // a node, plus the level
		level int
	}
	active := make([]descent, 0, WarmSize)
	for _, e := range entries {
		if !math.IsNaN(e.Score) {
			active = append(active, descent{e.Score, t.height - 1, t.height - 1})
		}
	}
	for len(active) > 0 {
		for i := range active {
			d := &active[i]
			l := &t.links[d.at]
			ahead := bit(l.next != head) & bit(l.score <= d.score)
			d.at += ahead*(int(l.next)+d.level-d.at+1) - 1
			d.level += ahead - 1
		}
		for i := len(active) - 1; i >= 0; i-- {
			if active[i].level < 0 {
				blocks = append(blocks, t.nodes.at(nodeID(active[i].at+1)))
				active[i], active = active[len(active)-1], active[:len(active)-1]
			}
		}
	}
	return blocks
}

func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}
