package skiplist

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
)

const (
	maxBlockEntries = 128
	maxBlockBytes   = 64 << 10 // keeps copying cheap when members are long
)

// An Entry is one element of a List. Its bytes never change, so it stays good
// after the list has moved on; callers must not write to them.
type Entry struct {
	Score  float64
	Member []byte
	Value  []byte // empty in a plain sorted set
}

// Compare gives the order of a list: by score, then value, then member.
func (e Entry) Compare(other Entry) int {
	if e.Score != other.Score {
		return cmp.Compare(e.Score, other.Score)
	}
	return cmp.Or(bytes.Compare(e.Value, other.Value), bytes.Compare(e.Member, other.Member))
}

// A slot is the fixed-size part of an entry. It holds no pointer, so the
// garbage collector has nothing to trace per member.
type slot struct {
	score  float64
	offset uint32 // of its record in the arena
	hash   uint32 // of the member
}

// A block is a sorted run of entries.
//
// The arena only ever grows at its end. Space is won back by moving the live
// records to a new arena, which leaves the old one intact for whoever still
// reads it. A record is uvarint(len(member)<<1 | hasValue), the member, and
// then, if there is a value, its length and bytes.
type block struct {
	slots []slot
	arena []byte
	live  int // arena bytes that a slot refers to
}

func appendRecord(arena []byte, e Entry) []byte {
	header := uint64(len(e.Member)) << 1
	if len(e.Value) == 0 {
		return append(binary.AppendUvarint(arena, header), e.Member...)
	}
	arena = append(binary.AppendUvarint(arena, header|1), e.Member...)
	return append(binary.AppendUvarint(arena, uint64(len(e.Value))), e.Value...)
}

// decode returns the entry in s and the size of its record.
func (b *block) decode(s slot) (e Entry, size int) {
	record := b.arena[s.offset:]
	header, n := binary.Uvarint(record)
	size = n + int(header>>1)
	e = Entry{Score: s.score, Member: record[n:size:size]}
	if header&1 != 0 {
		length, n := binary.Uvarint(record[size:])
		start := size + n
		size = start + int(length)
		e.Value = record[start:size:size]
	}
	return e, size
}

func (b *block) entry(i int) Entry {
	e, _ := b.decode(b.slots[i])
	return e
}

// find returns the position of member, or -1.
func (b *block) find(member []byte, hash uint32) int {
	for i := range b.slots {
		if b.slots[i].hash == hash && bytes.Equal(b.entry(i).Member, member) {
			return i
		}
	}
	return -1
}

// search returns how many entries sort before e.
func (b *block) search(e Entry) int {
	lo, hi := 0, len(b.slots)
	for lo < hi {
		mid := int(uint(lo+hi) >> 1)
		if score := b.slots[mid].score; score < e.Score || score == e.Score && b.entry(mid).Compare(e) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

func (b *block) insert(i int, e Entry, hash uint32) {
	if need := len(e.Member) + len(e.Value) + 2; need > cap(b.arena)-len(b.arena) {
		b.compact(need + b.live/4)
	}
	if n := len(b.slots); n == cap(b.slots) {
		// Smaller steps than append takes: the slack is paid per member.
		b.slots = append(withCapacity[slot](n+1+n/8), b.slots...)
	}
	offset := len(b.arena)
	b.arena = appendRecord(b.arena, e)
	b.live += len(b.arena) - offset
	b.slots = slices.Insert(b.slots, i, slot{e.Score, uint32(offset), hash})
}

// remove deletes the entries in [i, j).
func (b *block) remove(i, j int) {
	for _, s := range b.slots[i:j] {
		_, size := b.decode(s)
		b.live -= size
	}
	b.slots = slices.Delete(b.slots, i, j)
	if b.live < len(b.arena)/2 {
		*b = b.extract(0, len(b.slots))
	}
}

// compact moves the live records to a new arena with room to spare.
func (b *block) compact(spare int) {
	arena := withCapacity[byte](b.live + spare)
	for i, s := range b.slots {
		_, size := b.decode(s)
		b.slots[i].offset = uint32(len(arena))
		arena = append(arena, b.arena[s.offset:][:size]...)
	}
	b.arena = arena
}

// extract returns a new, tightly packed block of the entries in [i, j).
func (b *block) extract(i, j int) block {
	part := block{slots: slices.Clone(b.slots[i:j]), arena: b.arena}
	for _, s := range part.slots {
		_, size := b.decode(s)
		part.live += size
	}
	part.compact(0)
	return part
}

// clone returns a copy that shares the records written so far.
func (b *block) clone() block {
	return block{slots: slices.Clone(b.slots), arena: slices.Clip(b.arena), live: b.live}
}

func (b *block) overfull() bool {
	return len(b.slots) >= maxBlockEntries || len(b.slots) > 1 && b.live > maxBlockBytes
}

func (b *block) sparse() bool {
	return len(b.slots) < maxBlockEntries/4 && b.live < maxBlockBytes/4
}

// fitsWith reports whether two blocks can merge without soon splitting again.
func (b *block) fitsWith(other *block) bool {
	return len(b.slots) == 0 || len(other.slots) == 0 ||
		len(b.slots)+len(other.slots) <= maxBlockEntries*3/4 && b.live+other.live <= maxBlockBytes*3/4
}

// withCapacity allocates room for n elements, and for as many more as the
// allocator's size class holds anyway.
func withCapacity[E slot | byte](n int) []E { return slices.Grow([]E(nil), n) }
