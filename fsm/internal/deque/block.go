package deque

import "bytes"

const maxBlock = 64

// A block is some items of a chain. Away from the ends, short ones are sealed: they lie in
// one allocation, so that the garbage collector has no pointer for each to follow.
type block struct {
	start int // the place of its first item, from an arbitrary origin
	epoch uint64

	items [][]byte // unless it is sealed

	// These two never change, so any epoch may share them.
	data   []byte
	bounds []uint16 // item i lies between bounds i and i+1
}

func (b *block) sealed() bool { return b.bounds != nil }
func (b *block) end() int     { return b.start + b.len() }

func (b *block) len() int {
	if b.sealed() {
		return len(b.bounds) - 1
	}
	return len(b.items)
}

func (b *block) at(i int) []byte {
	if b.sealed() {
		return b.data[b.bounds[i]:b.bounds[i+1]:b.bounds[i+1]]
	}
	return b.items[i]
}

// seal does nothing if any item is long.
func (b *block) seal() {
	if b.sealed() {
		return
	}
	size := 0
	for _, item := range b.items {
		if size += len(item); len(item) > maxItemBytes {
			return
		}
	}
	b.data, b.bounds = make([]byte, 0, size), make([]uint16, 1, len(b.items)+1)
	for _, item := range b.items {
		b.data = append(b.data, item...)
		b.bounds = append(b.bounds, uint16(len(b.data)))
	}
	b.items = nil
}

// unseal gives each item an allocation again, so that none keeps the others in memory.
func (b *block) unseal() {
	items := make([][]byte, b.len())
	for i := range items {
		items[i] = bytes.Clone(b.at(i))
	}
	b.items, b.data, b.bounds = items, nil, nil
}

// keep drops all items but those in [i, j), and returns the sum of the dropped ones' lengths. The
// block may be shared unless it is of this epoch.
func (b *block) keep(i, j int, epoch uint64) (dropped int) {
	if b.start += i; b.sealed() {
		dropped = int(b.bounds[i]-b.bounds[0]) + int(b.bounds[b.len()]-b.bounds[j])
		if b.bounds = b.bounds[i : j+1]; j-i < maxBlock/4 {
			b.unseal()
			b.epoch = epoch
		}
		return dropped
	}
	for _, part := range [2][][]byte{b.items[:i], b.items[j:]} {
		for _, item := range part {
			dropped += len(item)
		}
		if b.epoch == epoch {
			clear(part)
		}
	}
	b.items = b.items[i:j]
	return dropped
}
