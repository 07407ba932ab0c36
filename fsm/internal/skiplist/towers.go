package skiplist

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/zraft/zraft/fsm/internal/hashtable"
)

// maxHeight suits 4^12 blocks, as a tower grows with probability 1/4.
const maxHeight = 12

// A nodeID is where a node's tower starts in towers.links, and its position
// in towers.nodes. Numbers instead of pointers let a clone share them.
type nodeID uint32

// head holds the first block and is as tall as a tower can be. Nothing links
// to it, so as a successor it stands for the end of the map.
const head nodeID = 0

type node struct {
	block        // never empty between operations
	floor *Entry // sorts after all earlier blocks, and not after this one's entries
	epoch uint64 // the block is shared unless this is the map's epoch
	prev  nodeID
	links uint32 // the height of its tower
}

type link struct {
	score float64 // of next's floor, kept here so that a descent reads only links
	next  nodeID
	span  uint32 // entries from the start of this node's block to the start of next's
}

// towers is a map of more than one block.
type towers struct {
	nodes  pages
	links  []link
	free   []nodeID // unlinked towers, to be used again at their height
	height int      // of the tallest tower but the head's
	len    int
	bytes  int
	index  hashtable.Table[nodeID] // the block of each member
	seed   uint64
	random uint64 // draws tower heights, which never reach a result
	// leftFull is one more than the node that was last left full at the end of the map. If that
	// overflows again, entries come and go there, and each would otherwise split it.
	leftFull nodeID
	// epoch rises whenever blocks become shared. Readers raise it too, when
	// they freeze a view.
	epoch atomic.Uint64
}

// A path is the way down to a block: the last node at each level that is not
// after it, and the rank at which that node starts. Level 0 is the block.
type path struct {
	node [maxHeight]nodeID
	rank [maxHeight]int
}

func newTowers(first block, seed uint64) *towers {
	t := &towers{
		links:  make([]link, maxHeight),
		height: 1,
		len:    len(first.slots),
		bytes:  first.live,
		seed:   seed,
		random: seed,
	}
	t.nodes.grow(maxHeight)
	*t.nodes.edit(head) = node{block: first, links: maxHeight}
	t.link(head, 0).span = uint32(t.len)
	for i := range first.slots {
		t.index.Insert(first.hash(seed, i), head)
	}
	return t
}

// successor returns a copy that takes over the index and the right to add to arenas.
func (t *towers) successor() *towers {
	c := &towers{
		nodes:  t.nodes.share(),
		links:  slices.Clone(t.links),
		free:   slices.Clone(t.free),
		height: t.height,
		len:    t.len,
		bytes:  t.bytes,
		index:  t.index,
		seed:   t.seed,
		random: t.random,
	}
	c.epoch.Store(t.epoch.Add(1))
	return c
}

func (t *towers) clone() *towers {
	c := t.successor()
	c.index, c.nodes.line = t.index.Clone(), new(token)
	return c
}

func (t *towers) link(id nodeID, level int) *link { return &t.links[int(id)+level] }

// writable returns a node's block, first copying it if it is shared.
func (t *towers) writable(id nodeID) *block {
	n := t.nodes.edit(id)
	if epoch := t.epoch.Load(); n.epoch != epoch {
		// Whoever shares the arena reads only what is there already.
		n.slots, n.epoch = slices.Clone(n.slots), epoch
	}
	return &n.block
}

// seek finds the block where e belongs.
func (t *towers) seek(e Entry, p *path) {
	id, rank := head, 0
	for level := t.height - 1; level >= 0; level-- {
		for {
			l := t.link(id, level)
			if l.next == head || l.score > e.Score || l.score == e.Score && t.nodes.at(l.next).floor.Compare(e) > 0 {
				break
			}
			id, rank = l.next, rank+int(l.span)
		}
		p.node[level], p.rank[level] = id, rank
	}
}

// seekRank finds the block that holds the entry of the given rank.
func (t *towers) seekRank(target int, p *path) {
	id, rank := head, 0
	for level := t.height - 1; level >= 0; level-- {
		for l := t.link(id, level); l.next != head && rank+int(l.span) <= target; l = t.link(id, level) {
			id, rank = l.next, rank+int(l.span)
		}
		p.node[level], p.rank[level] = id, rank
	}
}

// resized records that the block at p gained or lost entries and bytes.
func (t *towers) resized(p *path, entries, size int) {
	for level := range t.height {
		t.link(p.node[level], level).span += uint32(entries)
	}
	t.len += entries
	t.bytes += size
}

// insert adds an entry to the block at p. It reports whether p then leads to the end of the map.
func (t *towers) insert(p *path, e Entry, hash uint32) (atEnd bool) {
	id := p.node[0]
	b := t.writable(id)
	i, before := b.search(e), b.live
	b.insert(i, e, hash)
	t.resized(p, 1, b.live-before)
	t.index.Insert(hash, id)
	switch atEnd = i == len(b.slots)-1 && t.link(id, 0).next == head; {
	case !b.overfull():
		return atEnd
	case atEnd && t.leftFull != id+1: // entries that arrive in order leave full blocks behind, and will fill the next
		size := b.inArena()
		t.leftFull = id + 1
		t.split(p, i)
		t.nodes.edit(t.link(id, 0).next).reserve(i+1, size)
	default:
		t.split(p, len(b.slots)/2)
	}
	return false
}

// unindex takes the entries in [i, j) of a block out of the index.
func (t *towers) unindex(id nodeID, i, j int) {
	for n := t.nodes.at(id); i < j; i++ {
		t.index.Delete(n.hash(t.seed, i), id)
	}
}

// reindex files the entries of a block under another node.
func (t *towers) reindex(b *block, from, to nodeID) {
	hashes := make([]uint32, 0, maxBlockEntries)
	for i := range b.slots {
		hashes = append(hashes, b.hash(t.seed, i))
	}
	t.touch(hashes)
	for _, hash := range hashes {
		t.index.Replace(hash, from, to)
	}
}

// remove deletes the entries in [i, j) of the block at p, which the index no longer has.
func (t *towers) remove(p *path, i, j int) {
	id := p.node[0]
	b := t.writable(id)
	before := b.live
	b.remove(i, j)
	t.resized(p, i-j, b.live-before)
	switch next := t.link(id, 0).next; {
	case !b.sparse():
	case next != head && b.fitsWith(&t.nodes.at(next).block):
		t.absorbNext(p)
	case id != head && b.fitsWith(&t.nodes.at(t.nodes.at(id).prev).block):
		t.seekRank(p.rank[0]-1, p)
		t.absorbNext(p)
		return
	}
	if i == 0 && id != head && t.nodes.at(id).floor.size() > maxStaleFloorBytes {
		t.renewFloor(p)
	}
}

// split moves the entries from position at of the block at p to a new node.
func (t *towers) split(p *path, at int) {
	left, right := p.node[0], t.allocate()
	whole, n := t.nodes.at(left).block, t.nodes.edit(right)
	t.nodes.edit(left).block = whole.extract(0, at)
	n.block = whole.extract(at, len(whole.slots))
	n.floor, n.epoch, n.prev = floorBetween(whole.entry(at-1), whole.entry(at)), t.epoch.Load(), left
	t.reindex(&n.block, left, right)

	for ; t.height < int(n.links); t.height++ {
		*t.link(head, t.height) = link{span: uint32(t.len)}
		p.node[t.height], p.rank[t.height] = head, 0
	}
	for level := range int(n.links) {
		before := t.link(p.node[level], level)
		span := uint32(p.rank[0] + at - p.rank[level])
		*t.link(right, level) = link{before.score, before.next, before.span - span}
		*before = link{n.floor.Score, right, span}
	}
	if next := t.link(right, 0).next; next != head {
		t.nodes.edit(next).prev = right
	}
}

// absorbNext merges the block after the one at p into it.
func (t *towers) absorbNext(p *path) {
	left := p.node[0]
	right := t.link(left, 0).next
	b, n := t.writable(left), t.nodes.edit(right)
	b.absorb(&n.block)
	t.reindex(&n.block, right, left)

	for level := range int(n.links) {
		before, gone := t.link(p.node[level], level), t.link(right, level)
		*before = link{gone.score, gone.next, before.span + gone.span}
	}
	if next := t.link(left, 0).next; next != head {
		t.nodes.edit(next).prev = left
	}
	*n = node{links: n.links}
	t.free = append(t.free, right)
}

// allocate returns an unlinked node with a tower of random height.
func (t *towers) allocate() nodeID {
	if n := len(t.free); n > 0 {
		id := t.free[n-1]
		t.free = t.free[:n-1]
		return id
	}
	t.random = t.random*6364136223846793005 + 1442695040888963407 // Knuth's MMIX generator
	height := min(1+bits.LeadingZeros64(t.random)/2, maxHeight)
	id := nodeID(t.nodes.count)
	t.nodes.grow(height)
	t.links = append(t.links, make([]link, height)...)
	t.nodes.edit(id).links = uint32(height)
	return id
}
