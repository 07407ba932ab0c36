// Package skiplist is the ordered, indexed collection behind every aggregate
// type: unique members, each with a score and an optional value.
//
// Entries lie in sorted blocks of up to 128. A skiplist whose links carry
// spans orders the blocks, so search by score or rank takes O(log n), and a
// hash table names each member's block, so lookup takes O(1). A small list is
// a single block with neither. Blocks are copy-on-write, so clones and frozen
// views copy no members.
//
// Every result depends only on the entries and the seed, never on the order
// in which the entries arrived or on how they happen to be laid out.
//
// A List allows many readers or one writer. Scores must not be NaN.
package skiplist

import (
	"math"

	"github.com/dchest/siphash"

	"github.com/zraft/zraft/fsm/internal/hashtable"
)

// A List is a collection of entries, ordered by score, then value, then member.
type List struct {
	only block // holds the entries while many is nil
	many *towers
	seed uint64
}

// New returns an empty list. The seed keys the member hash: lists that share
// a seed share scan cursors, and whoever does not know it cannot force collisions.
func New(seed uint64) *List { return &List{seed: seed} }

// Hash returns the hash under which a list with this seed files member.
func Hash(seed uint64, member []byte) uint32 {
	return hashtable.Fold(siphash.Hash(seed, ^seed, member))
}

// Len returns the number of entries. A nil list is empty.
func (l *List) Len() int {
	switch {
	case l == nil:
		return 0
	case l.many == nil:
		return len(l.only.slots)
	}
	return l.many.len
}

// Bytes returns the encoded size of all members and values.
func (l *List) Bytes() int {
	switch {
	case l == nil:
		return 0
	case l.many == nil:
		return l.only.live
	}
	return l.many.bytes
}

// Clone returns an independent copy, in time proportional to the number of
// blocks. It may run beside readers of l, but not beside another Clone.
func (l *List) Clone() *List {
	if l == nil {
		return nil
	}
	if l.many == nil {
		return &List{only: l.only.clone(), seed: l.seed}
	}
	return &List{many: l.many.clone(), seed: l.seed}
}

// Successor is a cheaper Clone, for when l will never change again. From then on,
// l can be read by rank and score, but not by member.
func (l *List) Successor() *List {
	if l.many == nil {
		return l.Clone()
	}
	return &List{many: l.many.successor(), seed: l.seed}
}

// A Place is where a member is, or the fact that it is absent. It is good
// until the list changes.
type Place struct {
	Entry // only Member is set unless Found
	Found bool

	list     *List
	hash     uint32
	position int // in its block
}

// Find looks member up. A nil list holds nothing.
func (l *List) Find(member []byte) Place {
	p := Place{Entry: Entry{Member: member}, list: l}
	if l == nil {
		return p
	}
	p.hash = Hash(l.seed, member)
	if l.many == nil {
		p.lookIn(&l.only)
		return p
	}
	for id := range l.many.index.Find(p.hash) {
		if p.lookIn(&l.many.nodes[id].block); p.Found {
			break
		}
	}
	return p
}

func (p *Place) lookIn(b *block) {
	if i := b.find(p.Member, p.hash); i >= 0 {
		p.Entry, p.Found, p.position = b.entry(i), true, i
	}
}

// Rank returns the number of entries before a member that was found.
func (p *Place) Rank() int {
	if p.list.many == nil {
		return p.position
	}
	var way path
	p.list.many.seek(p.Entry, &way)
	return way.rank[0] + p.position
}

// Set adds the member or moves it. It copies the member and the value, and
// stores a zero score without its sign.
func (p *Place) Set(score float64, value []byte) {
	if score == 0 {
		score = 0
	}
	p.Delete()
	p.list.insert(Entry{score, p.Member, value}, p.hash)
}

// Delete removes the member, and reports whether it was there.
func (p *Place) Delete() bool {
	if !p.Found {
		return false
	}
	if l := p.list; l.many == nil {
		l.only.remove(p.position, p.position+1)
	} else {
		var way path
		l.many.seek(p.Entry, &way)
		l.many.remove(&way, p.position, p.position+1)
		l.shrink()
	}
	p.Found = false
	return true
}

// Put adds e, or moves its member if that is present.
func (l *List) Put(e Entry) {
	p := l.Find(e.Member)
	p.Set(e.Score, e.Value)
}

// Delete removes member, and reports whether it was there.
func (l *List) Delete(member []byte) bool {
	p := l.Find(member)
	return p.Delete()
}

func (l *List) insert(e Entry, hash uint32) {
	if l.many != nil {
		l.many.insert(e, hash)
		return
	}
	l.only.insert(l.only.search(e), e, hash)
	if l.only.overfull() {
		l.only, l.many = block{}, newTowers(l.only, l.seed)
		l.many.split(new(path), l.many.len/2)
	}
}

// DeleteRange removes the entries with ranks in [start, stop).
func (l *List) DeleteRange(start, stop int) {
	if l.many == nil {
		l.only.remove(start, stop)
		return
	}
	var way path
	for start < stop {
		// From the back, so that emptied blocks fall away with nothing to move.
		l.many.seekRank(stop-1, &way)
		first := way.rank[0]
		from := max(start, first)
		l.many.remove(&way, from-first, stop-first)
		stop = from
	}
	l.shrink()
}

// shrink rebuilds a list that has lost nearly all its entries, to give back
// the towers and the index that it needed at its largest.
func (l *List) shrink() {
	// Long members fill blocks with few entries, hence the test on bytes.
	if t := l.many; t.len >= len(t.nodes) || t.bytes >= len(t.nodes)*maxBlockBytes/maxBlockEntries {
		return
	}
	rebuilt := New(l.seed)
	for e := range l.All() {
		rebuilt.Put(e)
	}
	*l = *rebuilt
}

// CountBefore returns how many entries sort before e, which need not be present.
func (l *List) CountBefore(e Entry) int {
	if l.many == nil {
		return l.only.search(e)
	}
	var way path
	l.many.seek(e, &way)
	return way.rank[0] + l.many.nodes[way.node[0]].search(e)
}

// CountBelow returns how many entries score less than score.
func (l *List) CountBelow(score float64) int { return l.CountBefore(Entry{Score: score}) }

// CountThrough returns how many entries score no more than score.
func (l *List) CountThrough(score float64) int {
	if math.IsInf(score, 1) {
		return l.Len()
	}
	return l.CountBelow(math.Nextafter(score, math.Inf(1)))
}
