// Package deque is a sequence of byte strings that is quick at both ends, and can
// be copied without copying them.
//
// The items lie in small blocks, which copies share until one of them changes a
// block. No Go module has that. A nil *Deque reads as an empty one.
package deque

import (
	"iter"
	"slices"
	"sort"
	"sync/atomic"
)

const maxBlock = 64

// A Deque allows many readers or one writer. Its items never change.
type Deque struct {
	room  []block // of which those from head on are in use
	head  int
	bytes int
	epoch atomic.Uint64 // blocks of any other may be shared
}

type block struct {
	start int // the place of its first item, from an arbitrary origin
	items [][]byte
	epoch uint64
}

func (b *block) end() int { return b.start + len(b.items) }

var epochs atomic.Uint64

func (d *Deque) blocks() []block { return d.room[d.head:] }

// Len returns the number of items.
func (d *Deque) Len() int {
	if d == nil || d.head == len(d.room) {
		return 0
	}
	return d.room[len(d.room)-1].end() - d.room[d.head].start
}

// Bytes returns the sum of their lengths.
func (d *Deque) Bytes() int {
	if d == nil {
		return 0
	}
	return d.bytes
}

// locate returns the block in room that has item i, and its place there.
func (d *Deque) locate(i int) (b, at int) {
	blocks := d.blocks()
	place := blocks[0].start + i
	if b = len(blocks) - 1; place < blocks[0].end() {
		b = 0
	} else if place < blocks[b].start {
		b = sort.Search(b, func(b int) bool { return place < blocks[b].end() })
	}
	return d.head + b, place - blocks[b].start
}

// At returns item i.
func (d *Deque) At(i int) []byte {
	b, at := d.locate(i)
	return d.room[b].items[at]
}

// Range yields the places and items in [start, stop).
func (d *Deque) Range(start, stop int, reverse bool) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		if start >= stop {
			return
		}
		i, step := start, 1
		if reverse {
			i, step = stop-1, -1
		}
		for b, at := d.locate(i); yield(i, d.room[b].items[at]); {
			if i, at = i+step, at+step; i < start || i >= stop {
				return
			} else if at < 0 {
				b, at = b-1, len(d.room[b-1].items)-1
			} else if at == len(d.room[b].items) {
				b, at = b+1, 0
			}
		}
	}
}

// Clone returns a copy. It counts as reading.
func (d *Deque) Clone() *Deque {
	c := d.share(d.blocks())
	c.bytes = d.bytes
	return c
}

func (d *Deque) share(blocks []block) *Deque {
	c := &Deque{room: slices.Clone(blocks)}
	c.epoch.Store(epochs.Add(1))
	d.epoch.Store(epochs.Add(1))
	return c
}

// Freeze is like Range over some items, but later changes do not disturb it. It
// counts as reading, and returns about how much memory it takes.
func (d *Deque) Freeze(start, stop int, reverse bool) (items iter.Seq2[int, []byte], size int) {
	first, at := d.locate(start)
	last, _ := d.locate(stop - 1)
	return d.share(d.room[first:last+1]).Range(at, at+stop-start, reverse), 128 + stop - start
}

// own returns a block for changing.
func (d *Deque) own(b int) *block {
	mine := &d.room[b]
	if epoch := d.epoch.Load(); mine.epoch != epoch {
		mine.items, mine.epoch = slices.Clone(mine.items), epoch
	}
	return mine
}

// PushBack adds an item, and keeps it.
func (d *Deque) PushBack(item []byte) {
	if d.Len() == 0 {
		d.room = append(d.room, block{})
	} else if last := &d.room[len(d.room)-1]; len(last.items) == maxBlock {
		d.room = append(d.room, block{last.end(), make([][]byte, 0, maxBlock), d.epoch.Load()})
	}
	b := d.own(len(d.room) - 1)
	b.items, d.bytes = append(b.items, item), d.bytes+len(item)
}

// PushFront adds an item, and keeps it.
func (d *Deque) PushFront(item []byte) {
	if d.Len() == 0 {
		d.PushBack(item)
		return
	}
	if first := d.room[d.head]; len(first.items) == maxBlock {
		if d.head == 0 {
			d.rehouse()
		}
		d.head--
		d.room[d.head] = block{first.start, make([][]byte, 0, maxBlock), d.epoch.Load()}
	}
	b := d.own(d.head)
	b.start, b.items, d.bytes = b.start-1, slices.Insert(b.items, 0, item), d.bytes+len(item)
}

// rehouse leaves room for half as many blocks again in front.
func (d *Deque) rehouse() {
	blocks := d.blocks()
	d.head = len(blocks)/2 + 1
	d.room = append(make([]block, d.head, d.head+len(blocks)), blocks...)
}

// DropFront removes the first n items.
func (d *Deque) DropFront(n int) {
	for n > 0 {
		b := &d.room[d.head]
		count := min(n, len(b.items))
		d.forget(b, b.items[:count])
		if n, b.start, b.items = n-count, b.start+count, b.items[count:]; len(b.items) == 0 {
			*b = block{}
			d.head++
		}
	}
	d.shrink()
}

// DropBack removes the last n items.
func (d *Deque) DropBack(n int) {
	for n > 0 {
		b := &d.room[len(d.room)-1]
		kept := max(len(b.items)-n, 0)
		d.forget(b, b.items[kept:])
		if n, b.items = n-(len(b.items)-kept), b.items[:kept]; kept == 0 {
			*b = block{}
			d.room = d.room[:len(d.room)-1]
		}
	}
	d.shrink()
}

func (d *Deque) shrink() {
	if cap(d.room) > 4*len(d.blocks())+8 {
		d.rehouse()
	}
}

func (d *Deque) forget(b *block, items [][]byte) {
	for _, item := range items {
		d.bytes -= len(item)
	}
	if b.epoch == d.epoch.Load() {
		clear(items)
	}
}

// Set replaces item i.
func (d *Deque) Set(i int, item []byte) {
	b, at := d.locate(i)
	items := d.own(b).items
	d.bytes, items[at] = d.bytes+len(item)-len(items[at]), item
}

// Insert adds an item so that it is item i. It goes through every block.
func (d *Deque) Insert(i int, item []byte) {
	if i == d.Len() {
		d.PushBack(item)
		return
	}
	place, at := d.locate(i)
	b := d.own(place)
	if b.items, d.bytes = slices.Insert(b.items, at, item), d.bytes+len(item); len(b.items) > maxBlock {
		first, second := slices.Clone(b.items[:maxBlock/2]), slices.Clone(b.items[maxBlock/2:])
		b.items = first
		d.room = slices.Insert(d.room, place+1, block{0, second, b.epoch})
	}
	d.renumber()
}

// Delete removes the items at these places, which ascend. It goes through every block.
func (d *Deque) Delete(places []int) {
	if len(places) == 0 {
		return
	}
	for b, origin := d.head, d.room[d.head].start; len(places) > 0; b++ {
		if origin+places[0] >= d.room[b].end() {
			continue
		}
		mine := d.own(b)
		kept := mine.items[:0]
		for at, item := range mine.items {
			if len(places) > 0 && origin+places[0] == mine.start+at {
				places, d.bytes = places[1:], d.bytes-len(item)
			} else {
				kept = append(kept, item)
			}
		}
		clear(mine.items[len(kept):])
		mine.items = kept
	}
	d.renumber()
	d.shrink()
}

// renumber sets the blocks' starts, and joins neighbours that have become small.
func (d *Deque) renumber() {
	next, start := d.head, 0
	for _, b := range d.blocks() {
		switch {
		case len(b.items) == 0:
		case next > d.head && len(d.room[next-1].items)+len(b.items) <= maxBlock/2:
			previous := d.own(next - 1)
			previous.items = append(previous.items, b.items...)
		default:
			b.start = start
			d.room[next] = b
			next++
		}
		start += len(b.items)
	}
	clear(d.room[next:])
	d.room = d.room[:next]
}
