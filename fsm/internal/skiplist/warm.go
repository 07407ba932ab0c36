package skiplist

import (
	"math"
	"runtime"
)

// WarmSize is how many entries Warm takes at most. Their blocks fit a CPU's cache.
const WarmSize = 32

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
	var hashes [WarmSize]uint32
	var sum uint32 // of what is read, so that the compiler keeps the reads
	for i, e := range entries {
		hashes[i] = Hash(m.seed, e.Member)
	}
	for _, hash := range hashes[:len(entries)] {
		sum += t.index.Touch(hash)
	}

	var holders [WarmSize]*block
	blocks := make([]*block, 0, 2*WarmSize)
	for i, e := range entries {
		for id := range t.index.Find(hashes[i]) {
			holders[i] = &t.nodes.at(id).block
			blocks = append(blocks, holders[i])
		}
		if !math.IsNaN(e.Score) {
			var way path
			t.seek(e, &way)
			blocks = append(blocks, &t.nodes.at(way.node[0]).block)
		}
	}
	for _, b := range blocks {
		sum += uint32(len(b.slots))
	}
	const slotsPerCacheLine = 64 / slotBytes
	for _, b := range blocks {
		for i := 0; i < len(b.slots); i += slotsPerCacheLine {
			sum += b.slots[i].hash
		}
	}

	records := make([]*byte, 0, 3*WarmSize)
	for i, b := range holders[:len(entries)] {
		for j := 0; b != nil && j < len(b.slots); j++ {
			if b.slots[j].hash == hashes[i] {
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
