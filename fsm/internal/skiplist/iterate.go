package skiplist

import (
	"bytes"
	"iter"
	"slices"
)

// At returns the entry of the given rank, which must exist.
func (m *Map) At(rank int) Entry {
	if m.blocks == nil {
		offset, _ := m.few.skip(packedHeader, rank)
		e, _, _ := m.few.at(offset)
		return e
	} else if m.many == nil {
		return m.only.entry(rank)
	}
	var way path
	m.many.seekRank(rank, &way)
	return m.many.nodes.at(way.node[0]).entry(rank - way.rank[0])
}

// All yields every entry in order.
func (m *Map) All() iter.Seq[Entry] { return m.Range(0, m.Len(), false) }

// Range yields the entries with ranks in [start, stop), last first if reverse
// is set. The map must not change meanwhile.
func (m *Map) Range(start, stop int, reverse bool) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		if start < stop && m.blocks == nil {
			m.few.each(start, stop, reverse, yield)
		} else {
			m.walk(start, stop, reverse, func(run block) bool { return run.each(reverse, yield) })
		}
	}
}

// BytesIn returns what Bytes would for the entries with ranks in [start, stop). It
// takes time in proportion to the number of blocks in the range.
func (m *Map) BytesIn(start, stop int) (total int) {
	m.walk(start, stop, false, func(run block) bool {
		if run.live == 0 {
			run.live = run.bytesIn(0, len(run.slots))
		}
		total += run.live
		return true
	})
	return total
}

// BytesFrom is BytesIn for all entries from a rank on. It goes through those, or through
// the others if they are fewer.
func (m *Map) BytesFrom(start int) int {
	if start < m.Len()/2 {
		return m.Bytes() - m.BytesIn(0, start)
	}
	return m.BytesIn(start, m.Len())
}

// A View is a run of entries as they were when it was frozen.
type View struct {
	runs    []block
	ends    []int // ends[i] counts the entries in runs[:i+1]
	reverse bool
}

// Freeze returns what Range would yield now, whatever happens to the map
// later. It counts as a read, and takes time in proportion to the number of
// blocks in the range.
func (m *Map) Freeze(start, stop int, reverse bool) View {
	v, n := View{reverse: reverse}, 0
	if !m.small() { // growing these would keep writers waiting
		blocks := 2 + max(stop-start, 0)*m.many.nodes.count/max(m.Len(), 1)*4/5
		v.runs, v.ends = make([]block, 0, blocks), make([]int, 0, blocks)
	}
	m.walk(start, stop, reverse, func(run block) bool {
		if m.small() {
			run = run.clone()
		}
		n += len(run.slots)
		v.runs, v.ends = append(v.runs, run), append(v.ends, n)
		return true
	})
	if n > 0 && !m.small() {
		m.many.epoch.Add(1)
	}
	return v
}

// Size returns the memory that the view itself takes.
func (v View) Size() int {
	const perRun = 72
	if len(v.runs) == 1 { // which may be a copy
		return perRun + slotBytes*len(v.runs[0].slots)
	}
	return perRun * cap(v.runs)
}

// All yields the view's entries.
func (v View) All() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for _, run := range v.runs {
			if !run.each(v.reverse, yield) {
				return
			}
		}
	}
}

// At returns the entry that All yields after i others.
func (v View) At(i int) Entry {
	n, _ := slices.BinarySearch(v.ends, i+1)
	run, remaining := &v.runs[n], v.ends[n]-i
	if v.reverse {
		return run.entry(remaining - 1)
	}
	return run.entry(len(run.slots) - remaining)
}

// walk visits the part of each block that lies in [start, stop).
func (m *Map) walk(start, stop int, reverse bool, visit func(block) bool) {
	if start >= stop {
		return
	}
	if m.blocks == nil {
		b := m.few.unpack(m.seed)
		visit(b.run(start, stop))
		return
	} else if m.many == nil {
		visit(m.only.run(start, stop))
		return
	}
	var way path
	if reverse {
		m.many.seekRank(stop-1, &way)
	} else {
		m.many.seekRank(start, &way)
	}
	for id, first := way.node[0], way.rank[0]; ; {
		n := m.many.nodes.at(id)
		end := first + len(n.slots)
		if !visit(n.run(max(start, first)-first, min(stop, end)-first)) {
			return
		}
		switch {
		case reverse && first > start:
			id, first = n.prev, first-len(m.many.nodes.at(n.prev).slots)
		case !reverse && end < stop:
			id, first = m.many.link(id, 0).next, end
		default:
			return
		}
	}
}

func (b *block) each(reverse bool, yield func(Entry) bool) bool {
	for i := range b.slots {
		if reverse {
			i = len(b.slots) - 1 - i
		}
		if !yield(b.entry(i)) {
			return false
		}
	}
	return true
}

// Scan returns about count entries from cursor on, and the cursor to go on
// from, which is zero at the end. It goes by the hash of the members, so a
// full scan meets every member that stays in the map, however scores change.
// A map of up to 128 entries is returned whole and in order.
func (m *Map) Scan(cursor uint32, count int) ([]Entry, uint32) {
	if m.Len() <= maxBlockEntries {
		return slices.Collect(m.All()), 0
	}
	slots, next := m.many.index.Scan(nil, cursor, count)
	entries := make([]Entry, 0, len(slots))
	for len(slots) > 0 {
		hash, first := slots[0].Hash, len(entries)
		for ; len(slots) > 0 && slots[0].Hash == hash; slots = slots[1:] {
			b := &m.many.nodes.at(slots[0].Value).block
			for i := range b.slots {
				if b.slots[i].mayHave(hash) && b.hash(m.seed, i) == hash {
					entries = append(entries, b.entry(i))
				}
			}
		}
		// Members that share a hash and a block were each taken more than once.
		ties := entries[first:]
		slices.SortFunc(ties, Entry.Compare)
		ties = slices.CompactFunc(ties, func(a, b Entry) bool { return bytes.Equal(a.Member, b.Member) })
		entries = entries[:first+len(ties)]
	}
	return entries, next
}
