// Package deque is a sequence of byte strings that is quick at both ends, and can
// be copied without copying them.
//
// The items lie in small blocks, which copies share until one of them changes a
// block. No Go module has that. A few short items are packed instead.
package deque

import (
	"iter"
	"slices"
)

// A Deque allows many readers or one writer. It keeps the items that it is given, and
// they never change. A nil *Deque has no length.
type Deque struct {
	few  packed // holds the items while many is nil
	many *chain
}

// Len returns the number of items.
func (d *Deque) Len() int {
	switch {
	case d == nil:
		return 0
	case d.many == nil:
		return d.few.len()
	}
	return d.many.len()
}

// Bytes returns the sum of their lengths.
func (d *Deque) Bytes() int {
	switch {
	case d == nil:
		return 0
	case d.many == nil:
		return d.few.bytes()
	}
	return d.many.bytes
}

// At returns item i.
func (d *Deque) At(i int) []byte {
	if d.many == nil {
		return d.few.at(i)
	}
	return d.many.at(i)
}

// Detach returns an item of one deque as another may keep it. A short one may lie in
// an allocation with many more.
func Detach(item []byte) []byte {
	if len(item) <= maxItemBytes {
		return slices.Clone(item)
	}
	return item
}

// Range yields the places and items in [start, stop).
func (d *Deque) Range(start, stop int, reverse bool) iter.Seq2[int, []byte] {
	if start < stop && d.many != nil {
		return d.many.each(start, stop, reverse)
	}
	return func(yield func(int, []byte) bool) {
		for n := range stop - start {
			i := start + n
			if reverse {
				i = stop - 1 - n
			}
			if !yield(i, d.few.at(i)) {
				return
			}
		}
	}
}

// Clone returns a copy. It counts as reading.
func (d *Deque) Clone() *Deque {
	if d.many == nil {
		return new(*d)
	}
	return &Deque{many: d.many.clone()}
}

// Freeze is like Range over some items, but later changes do not disturb it. It
// counts as reading, and returns about how much memory it takes.
func (d *Deque) Freeze(start, stop int, reverse bool) (items iter.Seq2[int, []byte], size int) {
	if size = 128 + stop - start; d.many == nil {
		return d.Clone().Range(start, stop, reverse), size
	}
	return d.many.freeze(start, stop, reverse), size
}

// splice replaces the items in [i, j) of a packed deque.
func (d *Deque) splice(i, j int, with ...[]byte) {
	items := slices.Replace(d.few.unpack(make([][]byte, 0, maxPackedItems+1)), i, j, with...)
	var fits bool
	if d.few, fits = pack(items); fits {
		return
	}
	d.many = new(chain)
	for _, item := range items {
		d.many.pushBack(item)
	}
}

// PushBack adds an item.
func (d *Deque) PushBack(item []byte) { d.Insert(d.Len(), item) }

// PushFront adds an item.
func (d *Deque) PushFront(item []byte) { d.Insert(0, item) }

// Insert adds an item so that it is item i. Unless that is at an end, it goes through every block.
func (d *Deque) Insert(i int, item []byte) {
	switch {
	case d.many == nil:
		d.splice(i, i, item)
	case i == d.many.len():
		d.many.pushBack(item)
	case i == 0:
		d.many.pushFront(item)
	default:
		d.many.insert(i, item)
	}
}

// DropFront removes the first n items.
func (d *Deque) DropFront(n int) {
	if d.many == nil {
		d.splice(0, n)
	} else {
		d.many.dropFront(n)
	}
}

// DropBack removes the last n items.
func (d *Deque) DropBack(n int) {
	if d.many == nil {
		d.splice(d.Len()-n, d.Len())
	} else {
		d.many.dropBack(n)
	}
}

// Set replaces item i.
func (d *Deque) Set(i int, item []byte) {
	if d.many == nil {
		d.splice(i, i+1, item)
	} else {
		d.many.set(i, item)
	}
}

// Delete removes the items at these places, which ascend. It goes through every block.
func (d *Deque) Delete(places []int) {
	if d.many != nil {
		d.many.delete(places)
		return
	}
	for _, i := range slices.Backward(places) {
		d.splice(i, i+1)
	}
}
