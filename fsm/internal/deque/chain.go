package deque

import (
	"iter"
	"slices"
	"sort"
	"sync/atomic"
)

// A chain is the form of a deque that is not packed.
type chain struct {
	room  []block // of which those from head on are in use
	head  int
	bytes int
	epoch atomic.Uint64 // blocks of any other may be shared
}

var epochs atomic.Uint64

func (c *chain) blocks() []block { return c.room[c.head:] }

func (c *chain) len() int {
	if c.head == len(c.room) {
		return 0
	}
	return c.room[len(c.room)-1].end() - c.room[c.head].start
}

// locate returns the block in room that has item i, and its place there.
func (c *chain) locate(i int) (b, at int) {
	blocks := c.blocks()
	place := blocks[0].start + i
	if b = len(blocks) - 1; place < blocks[0].end() {
		b = 0
	} else if place < blocks[b].start {
		b = sort.Search(b, func(b int) bool { return place < blocks[b].end() })
	}
	return c.head + b, place - blocks[b].start
}

func (c *chain) at(i int) []byte {
	b, at := c.locate(i)
	return c.room[b].at(at)
}

func (c *chain) each(start, stop int, reverse bool) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		i, step := start, 1
		if reverse {
			i, step = stop-1, -1
		}
		for b, at := c.locate(i); yield(i, c.room[b].at(at)); {
			if i, at = i+step, at+step; i < start || i >= stop {
				return
			} else if at < 0 {
				b, at = b-1, c.room[b-1].len()-1
			} else if at == c.room[b].len() {
				b, at = b+1, 0
			}
		}
	}
}

func (c *chain) clone() *chain {
	other := c.share(c.blocks())
	other.bytes = c.bytes
	return other
}

func (c *chain) share(blocks []block) *chain {
	other := &chain{room: slices.Clone(blocks)}
	other.epoch.Store(epochs.Add(1))
	c.epoch.Store(epochs.Add(1))
	return other
}

func (c *chain) freeze(start, stop int, reverse bool) iter.Seq2[int, []byte] {
	first, at := c.locate(start)
	last, _ := c.locate(stop - 1)
	return c.share(c.room[first:last+1]).each(at, at+stop-start, reverse)
}

// own returns a block for changing.
func (c *chain) own(b int) *block {
	mine := &c.room[b]
	epoch := c.epoch.Load()
	if mine.sealed() {
		mine.unseal()
	} else if mine.epoch != epoch {
		mine.items = slices.Clone(mine.items)
	}
	mine.epoch = epoch
	return mine
}

func (c *chain) pushBack(item []byte) {
	if c.len() == 0 {
		c.room = append(c.room, block{})
	} else if last := &c.room[len(c.room)-1]; last.len() == maxBlock {
		c.room = append(c.room, c.newBlock(last.end()))
		c.sealInner(len(c.room) - 3)
	}
	b := c.own(len(c.room) - 1)
	b.items, c.bytes = append(b.items, item), c.bytes+len(item)
}

func (c *chain) pushFront(item []byte) {
	if c.room[c.head].len() == maxBlock {
		if c.head == 0 {
			c.rehouse()
		}
		c.head--
		c.room[c.head] = c.newBlock(c.room[c.head+1].start)
		c.sealInner(c.head + 2)
	}
	b := c.own(c.head)
	b.start, b.items, c.bytes = b.start-1, slices.Insert(b.items, 0, item), c.bytes+len(item)
}

func (c *chain) newBlock(start int) block {
	return block{start: start, items: make([][]byte, 0, maxBlock), epoch: c.epoch.Load()}
}

// sealInner is for the third block from an end. The second may be changed again at once.
func (c *chain) sealInner(b int) {
	if c.head < b && b < len(c.room)-1 {
		c.room[b].seal()
	}
}

// rehouse leaves room for half as many blocks again in front.
func (c *chain) rehouse() {
	blocks := c.blocks()
	c.head = len(blocks)/2 + 1
	c.room = append(make([]block, c.head, c.head+len(blocks)), blocks...)
}

func (c *chain) dropFront(n int) {
	for n > 0 {
		b := &c.room[c.head]
		count := min(n, b.len())
		c.bytes -= b.keep(count, b.len(), c.epoch.Load())
		if n -= count; b.len() == 0 {
			*b = block{}
			c.head++
		}
	}
	c.shrink()
}

func (c *chain) dropBack(n int) {
	for n > 0 {
		b := &c.room[len(c.room)-1]
		count := min(n, b.len())
		c.bytes -= b.keep(0, b.len()-count, c.epoch.Load())
		if n -= count; b.len() == 0 {
			*b = block{}
			c.room = c.room[:len(c.room)-1]
		}
	}
	c.shrink()
}

func (c *chain) shrink() {
	if cap(c.room) > 4*len(c.blocks())+8 {
		c.rehouse()
	}
}

func (c *chain) set(i int, item []byte) {
	b, at := c.locate(i)
	items := c.own(b).items
	c.bytes, items[at] = c.bytes+len(item)-len(items[at]), item
}

func (c *chain) insert(i int, item []byte) {
	place, at := c.locate(i)
	b := c.own(place)
	if b.items, c.bytes = slices.Insert(b.items, at, item), c.bytes+len(item); len(b.items) > maxBlock {
		first, second := slices.Clone(b.items[:maxBlock/2]), slices.Clone(b.items[maxBlock/2:])
		b.items = first
		c.room = slices.Insert(c.room, place+1, block{items: second, epoch: b.epoch})
	}
	c.renumber()
}

func (c *chain) delete(places []int) {
	if len(places) == 0 {
		return
	}
	for b, origin := c.head, c.room[c.head].start; len(places) > 0; b++ {
		if origin+places[0] >= c.room[b].end() {
			continue
		}
		mine := c.own(b)
		kept := mine.items[:0]
		for at, item := range mine.items {
			if len(places) > 0 && origin+places[0] == mine.start+at {
				places, c.bytes = places[1:], c.bytes-len(item)
			} else {
				kept = append(kept, item)
			}
		}
		clear(mine.items[len(kept):])
		mine.items = kept
	}
	c.renumber()
	c.shrink()
}

// renumber sets the blocks' starts, and joins neighbours that have become small.
func (c *chain) renumber() {
	next, start := c.head, 0
	for _, b := range c.blocks() {
		switch {
		case b.len() == 0:
		case next > c.head && c.room[next-1].len()+b.len() <= maxBlock/2:
			if b.sealed() {
				b.unseal()
			}
			previous := c.own(next - 1)
			previous.items = append(previous.items, b.items...)
		default:
			b.start = start
			c.room[next] = b
			next++
		}
		start += b.len()
	}
	clear(c.room[next:])
	c.room = c.room[:next]
}
