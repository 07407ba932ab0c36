// Package skiplist is the ordered, indexed collection behind every aggregate
// type: unique members, each with a score and an optional value.
//
// Entries lie in sorted blocks of up to 128. A skiplist whose links carry
// spans orders the blocks, so search by score or rank takes O(log n), and a
// hash table names each member's block, so lookup takes O(1). A small map is
// a single block with neither, and a tiny one is packed. Blocks are copy-on-write,
// so clones and frozen views copy no members.
//
// Every result depends only on the entries and the seed, never on the order
// in which the entries arrived or on how they happen to be laid out.
//
// A Map allows many readers or one writer. Scores must not be NaN.
package skiplist

import (
	"math"

	"github.com/dchest/siphash"

	"github.com/zraft/zraft/fsm/internal/hashtable"
)

// A Map is a collection of entries, ordered by score, then value, then member.
type Map struct {
	few packed // holds the entries while blocks is nil
	*blocks
	seed uint64
}

type blocks struct {
	only block // holds the entries while many is nil
	many *towers
}

// New returns an empty map. The seed keys the member hash: maps that share
// a seed share scan cursors, and whoever does not know it cannot force collisions.
func New(seed uint64) *Map { return &Map{seed: seed} }

// Hash returns the hash under which a map with this seed files member.
func Hash(seed uint64, member []byte) uint32 {
	return hashtable.Fold(siphash.Hash(seed, ^seed, member))
}

// Len returns the number of entries. A nil map is empty.
func (m *Map) Len() int {
	switch {
	case m == nil:
		return 0
	case m.blocks == nil:
		return m.few.len()
	case m.many == nil:
		return len(m.only.slots)
	}
	return m.many.len
}

// Bytes returns the encoded size of all members and values.
func (m *Map) Bytes() int {
	switch {
	case m == nil:
		return 0
	case m.blocks == nil:
		return m.few.live()
	case m.many == nil:
		return m.only.live
	}
	return m.many.bytes
}

// Clone returns an independent copy, in time proportional to the number of
// blocks. It may run beside readers of m, but not beside another Clone.
func (m *Map) Clone() *Map {
	switch {
	case m == nil:
		return nil
	case m.blocks == nil:
		return new(*m)
	case m.many == nil:
		return &Map{blocks: &blocks{only: m.only.clone()}, seed: m.seed}
	}
	return &Map{blocks: &blocks{many: m.many.clone()}, seed: m.seed}
}

// Successor is a cheaper Clone, for when m will never change again. From then on,
// m can be read by rank and score, but not by member.
func (m *Map) Successor() *Map {
	if m.small() {
		return m.Clone()
	}
	return &Map{blocks: &blocks{many: m.many.successor()}, seed: m.seed}
}

// small reports whether the map has no towers.
func (m *Map) small() bool { return m.blocks == nil || m.many == nil }

// A Place is where a member is, or the fact that it is absent. It is good
// until the map changes.
type Place struct {
	Entry // only Member is set unless Found
	Found bool

	in       *Map
	hash     uint32 // or zero if it was not needed
	position int    // in its block
}

// Find looks member up. A nil map holds nothing.
func (m *Map) Find(member []byte) Place {
	p := Place{Entry: Entry{Member: member}, in: m}
	if m == nil {
		return p
	} else if m.blocks == nil {
		if e, i := m.few.find(member); i >= 0 {
			p.Entry, p.Found, p.position = e, true, i
		}
		return p
	}
	if p.hash = Hash(m.seed, member); m.many == nil {
		p.lookIn(&m.only)
	} else {
		p.lookUp(m.many)
	}
	return p
}

func (p *Place) lookUp(t *towers) {
	for id := range t.index.Find(p.hash) {
		if p.lookIn(&t.nodes.at(id).block); p.Found {
			return
		}
	}
}

func (p *Place) lookIn(b *block) {
	if i := b.find(p.Member, p.hash); i >= 0 {
		p.Entry, p.Found, p.position = b.entry(i), true, i
	}
}

// Rank returns the number of entries before a member that was found.
func (p *Place) Rank() int {
	if p.in.small() {
		return p.position
	}
	var way path
	p.in.many.seek(p.Entry, &way)
	return way.rank[0] + p.position
}

// Set adds the member or moves it. It copies the member and the value, and
// stores a zero score without its sign.
func (p *Place) Set(score float64, value []byte) {
	if score == 0 {
		score = 0
	}
	p.Delete()
	p.in.insert(Entry{score, p.Member, value}, p.hash)
}

// Delete removes the member, and reports whether it was there.
func (p *Place) Delete() bool {
	if !p.Found {
		return false
	}
	if m := p.in; m.blocks == nil {
		m.few = m.few.without(p.position, p.position+1)
	} else if m.many == nil {
		m.only.remove(p.position, p.position+1)
	} else {
		var way path
		m.many.seek(p.Entry, &way)
		m.many.index.Delete(p.hash, way.node[0])
		m.many.remove(&way, p.position, p.position+1)
		m.shrink()
	}
	p.Found = false
	return true
}

// Put adds e, or moves its member if that is present.
func (m *Map) Put(e Entry) {
	p := m.Find(e.Member)
	p.Set(e.Score, e.Value)
}

// Load is like Put for up to WarmSize entries, and quicker if they are new and in order.
func (m *Map) Load(entries []Entry) {
	if !m.small() {
		entries = m.many.load(entries)
	}
	for _, e := range entries {
		m.Put(e)
	}
}

// load returns the entries from the first that it cannot add.
func (t *towers) load(entries []Entry) []Entry {
	var way path
	hashes, atEnd := t.warmIndex(make([]uint32, 0, WarmSize), entries), false
	for i, e := range entries {
		p := Place{Entry: e, hash: hashes[i]}
		if p.lookUp(t); p.Found {
			return entries[i:]
		} else if e.Score == 0 {
			e.Score = 0
		}
		if !atEnd || e.Compare(entries[i-1]) < 0 {
			t.seek(e, &way)
		}
		atEnd = t.insert(&way, e, p.hash)
	}
	return nil
}

// Delete removes member, and reports whether it was there.
func (m *Map) Delete(member []byte) bool {
	p := m.Find(member)
	return p.Delete()
}

func (m *Map) insert(e Entry, hash uint32) {
	if m.blocks == nil {
		var fits bool
		if m.few, fits = m.few.with(e); fits {
			return
		}
		m.few, m.blocks, hash = packed{}, &blocks{only: m.few.unpack(m.seed)}, Hash(m.seed, e.Member)
	}
	if m.many != nil {
		var way path
		m.many.seek(e, &way)
		m.many.insert(&way, e, hash)
		return
	}
	m.only.insert(m.only.search(e), e, hash)
	if m.only.overfull() {
		m.only, m.many = block{}, newTowers(m.only, m.seed)
		m.many.split(new(path), m.many.len/2)
	}
}

// DeleteRange removes the entries with ranks in [start, stop).
func (m *Map) DeleteRange(start, stop int) {
	if m.blocks == nil {
		m.few = m.few.without(start, stop)
		return
	} else if m.many == nil {
		m.only.remove(start, stop)
		return
	}
	var way path
	for start < stop {
		// From the back, so that emptied blocks fall away with nothing to move.
		m.many.seekRank(stop-1, &way)
		first := way.rank[0]
		from := max(start, first)
		m.many.unindex(way.node[0], from-first, stop-first)
		m.many.remove(&way, from-first, stop-first)
		stop = from
	}
	m.shrink()
}

// shrink rebuilds a map that has lost nearly all its entries, to give back
// the towers and the index that it needed at its largest.
func (m *Map) shrink() {
	// Long members fill blocks with few entries, hence the test on bytes.
	if t := m.many; t.len >= t.nodes.count || t.bytes >= t.nodes.count*maxBlockBytes/maxBlockEntries {
		return
	}
	rebuilt := New(m.seed)
	for e := range m.All() {
		rebuilt.Put(e)
	}
	*m = *rebuilt
}

// CountBefore returns how many entries sort before e, which need not be present.
func (m *Map) CountBefore(e Entry) int {
	if m.blocks == nil {
		i, _ := m.few.search(e)
		return i
	} else if m.many == nil {
		return m.only.search(e)
	}
	var way path
	m.many.seek(e, &way)
	return way.rank[0] + m.many.nodes.at(way.node[0]).search(e)
}

// CountBelow returns how many entries score less than score.
func (m *Map) CountBelow(score float64) int { return m.CountBefore(Entry{Score: score}) }

// CountThrough returns how many entries score no more than score.
func (m *Map) CountThrough(score float64) int {
	if math.IsInf(score, 1) {
		return m.Len()
	}
	return m.CountBelow(math.Nextafter(score, math.Inf(1)))
}
