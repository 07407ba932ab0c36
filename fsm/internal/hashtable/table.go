// Package hashtable maps 32-bit hashes to values. Callers own the keys: they
// hash them, and tell apart the values that share a hash.
//
// The top bits of a hash choose a segment, a small open-addressed table, and
// the next bits a slot in it. Three things follow. The table grows one segment
// at a time, so no insert stalls. Segments are copy-on-write, so a clone is
// cheap. And slots lie almost in hash order, so a hash is a scan cursor that
// outlives any resize and means the same in every table of the same keys.
package hashtable

import (
	"cmp"
	"iter"
	"slices"
)

const (
	minSlots = 8
	maxSlots = 1024 // a full segment of this size splits instead of growing
)

// A Slot is a value and its hash.
type Slot[V comparable] struct {
	Hash  uint32 // zero marks an empty slot, so no value may hash to it
	Value V
}

// Fold reduces a 64-bit hash to one that a Table accepts.
func Fold(hash uint64) uint32 { return max(uint32(hash>>32), 1) }

// An owner stands for the one table that may change a segment in place.
type owner struct{ _ byte }

// A Table is a multiset of slots. The zero value is empty.
type Table[V comparable] struct {
	dir   []*segment[V] // indexed by the top depth bits of a hash
	depth int
	len   int
	owner *owner
}

type segment[V comparable] struct {
	slots []Slot[V] // probed linearly, never full
	len   int
	depth int // how many top bits its hashes share
	owner *owner
}

// Len returns the number of values.
func (t *Table[V]) Len() int { return t.len }

// Clone returns an independent copy. It may run beside readers of t.
func (t *Table[V]) Clone() Table[V] {
	t.owner = new(owner)
	return Table[V]{dir: slices.Clone(t.dir), depth: t.depth, len: t.len, owner: new(owner)}
}

// Find yields the values stored under hash.
func (t *Table[V]) Find(hash uint32) iter.Seq[V] {
	return func(yield func(V) bool) {
		if t.len == 0 {
			return
		}
		s := t.segment(hash)
		for i := s.home(hash); s.slots[i].Hash != 0; i = s.next(i) {
			if s.slots[i].Hash == hash && !yield(s.slots[i].Value) {
				return
			}
		}
	}
}

// Touch reads the slot where a search for hash begins, to have it in the CPU's cache.
func (t *Table[V]) Touch(hash uint32) uint32 {
	if t.len == 0 {
		return 0
	}
	s := t.segment(hash)
	return s.slots[s.home(hash)].Hash
}

// Insert adds v under hash.
func (t *Table[V]) Insert(hash uint32, v V) {
	if t.dir == nil {
		t.dir = []*segment[V]{t.newSegment(minSlots, 0)}
	}
	if s := t.segment(hash); s.len >= len(s.slots)*27/32 {
		t.grow(s, hash)
	}
	t.writable(hash).put(Slot[V]{hash, v})
	t.len++
}

// Replace puts v in the place of old, which must be stored under hash.
func (t *Table[V]) Replace(hash uint32, old, v V) {
	s := t.writable(hash)
	s.slots[s.position(hash, old)].Value = v
}

// Delete removes v, which must be stored under hash.
func (t *Table[V]) Delete(hash uint32, v V) {
	s := t.writable(hash)
	s.remove(s.position(hash, v))
	t.len--
	if len(s.slots) > minSlots && s.len < len(s.slots)/8 {
		t.resize(s, hash, len(s.slots)/2)
	}
}

// Scan returns, in hash order, the first count slots whose hash is at least
// cursor, and any more that share the last one's hash. The second result is
// the cursor to go on from, or zero at the end. It uses the room in buf, if any.
func (t *Table[V]) Scan(buf []Slot[V], cursor uint32, count int) ([]Slot[V], uint32) {
	found := buf[:0]
	for from := uint64(cursor); t.len > 0 && from < 1<<32; {
		s := t.segment(uint32(from))
		sorted := len(found)
		found = s.collect(found, uint32(from), count)
		slices.SortFunc(found[sorted:], func(a, b Slot[V]) int { return cmp.Compare(a.Hash, b.Hash) })
		for i := count; i < len(found); i++ {
			if found[i].Hash != found[i-1].Hash {
				return found[:i], found[i].Hash
			}
		}
		width := uint64(1) << (32 - s.depth)
		from = (from/width + 1) * width
	}
	return found, 0
}

func (t *Table[V]) segment(hash uint32) *segment[V] {
	return t.dir[uint64(hash)>>(32-t.depth)]
}

func (t *Table[V]) newSegment(slots, depth int) *segment[V] {
	room := slices.Grow([]Slot[V](nil), slots) // with all that the allocator's size class holds
	return &segment[V]{slots: room[:cap(room)], depth: depth, owner: t.owner}
}

// writable returns the segment for hash, first copying it if it is shared.
func (t *Table[V]) writable(hash uint32) *segment[V] {
	s := t.segment(hash)
	if s.owner != t.owner {
		s = &segment[V]{slots: slices.Clone(s.slots), len: s.len, depth: s.depth, owner: t.owner}
		t.install(s, hash)
	}
	return s
}

// install points every directory entry that s covers at s.
func (t *Table[V]) install(s *segment[V], hash uint32) {
	width := 1 << (t.depth - s.depth)
	first := int(uint64(hash)>>(32-t.depth)) / width * width
	for i := range width {
		t.dir[first+i] = s
	}
}

func (t *Table[V]) grow(s *segment[V], hash uint32) {
	// Splitting cannot part equal hashes. The second test stops a crowd of
	// them from doubling the directory without end.
	if len(s.slots) < maxSlots || 1<<s.depth > t.len/64 {
		t.resize(s, hash, roomFor(s.len))
		return
	}
	if s.depth == t.depth {
		dir := make([]*segment[V], 2*len(t.dir))
		for i := range dir {
			dir[i] = t.dir[i/2]
		}
		t.dir, t.depth = dir, t.depth+1
	}
	bit := uint32(1) << (31 - s.depth)
	upper := 0
	for _, slot := range s.slots {
		if slot.Hash&bit != 0 {
			upper++
		}
	}
	t.install(t.newSegment(roomFor(s.len-upper), s.depth+1), hash&^bit)
	t.install(t.newSegment(roomFor(upper), s.depth+1), hash|bit)
	t.refill(s)
}

// roomFor returns the slots of a segment that is to hold so many values. The steps are
// small, as all segments fill at one pace, and would all be half empty together.
func roomFor(values int) int { return values*11/8 + minSlots }

func (t *Table[V]) resize(s *segment[V], hash uint32, slots int) {
	t.install(t.newSegment(slots, s.depth), hash)
	t.refill(s)
}

// refill moves the slots of a replaced segment into its successors.
func (t *Table[V]) refill(old *segment[V]) {
	for _, slot := range old.slots {
		if slot.Hash != 0 {
			t.segment(slot.Hash).put(slot)
		}
	}
}

// home returns the slot where probing for hash starts. It rises with hash.
func (s *segment[V]) home(hash uint32) int {
	return int(uint64(hash<<s.depth) * uint64(len(s.slots)) >> 32)
}

func (s *segment[V]) next(i int) int {
	if i++; i == len(s.slots) {
		return 0
	}
	return i
}

// distance returns how many probes lead from one slot to another.
func (s *segment[V]) distance(from, to int) int {
	if to < from {
		return to - from + len(s.slots)
	}
	return to - from
}

func (s *segment[V]) put(slot Slot[V]) {
	i := s.home(slot.Hash)
	for s.slots[i].Hash != 0 {
		i = s.next(i)
	}
	s.slots[i] = slot
	s.len++
}

func (s *segment[V]) position(hash uint32, v V) int {
	for i := s.home(hash); s.slots[i].Hash != 0; i = s.next(i) {
		if s.slots[i] == (Slot[V]{hash, v}) {
			return i
		}
	}
	panic("hashtable: value is not stored under its hash")
}

// remove empties a slot and moves later ones back, leaving no tombstone.
func (s *segment[V]) remove(hole int) {
	for i := s.next(hole); s.slots[i].Hash != 0; i = s.next(i) {
		if s.distance(s.home(s.slots[i].Hash), i) >= s.distance(hole, i) {
			s.slots[hole], hole = s.slots[i], i
		}
	}
	s.slots[hole] = Slot[V]{}
	s.len--
}

// collect appends the slots whose hash is at least from. It stops only at an
// empty slot, where every hash still to come exceeds every hash taken, and
// only when it has gone past the first count and their ties.
func (s *segment[V]) collect(found []Slot[V], from uint32, count int) []Slot[V] {
	size, enough := len(s.slots), -1
	for i := s.home(from); ; i++ {
		slot := s.slots[i%size]
		if slot.Hash == 0 {
			if i >= size || (enough >= 0 && len(found) > enough) {
				return found
			}
			if len(found) >= count {
				enough = len(found)
			}
			continue
		}
		// A slot that wrapped round to the front belongs after the end.
		wrapped := s.home(slot.Hash) > i%size
		if slot.Hash >= from && wrapped == (i >= size) {
			found = append(found, slot)
		}
	}
}
