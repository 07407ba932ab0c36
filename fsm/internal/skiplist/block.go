package skiplist

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/zraft/zraft/internal/wire"
)

const (
	maxBlockEntries = 128
	maxBlockBytes   = 64 << 10 // keeps copying cheap when members are long
	maxCopiedBytes  = 16 << 10 // of a record in an arena
	slackBytes      = 256      // that an arena may waste beside large records, which make compacting it slower
	maxHashedBytes  = 2 << 10  // of a member that is hashed again whenever its hash is needed
	apart           = 1 << 19  // marks an offset that is an index into block.large; arenas stay below it
	tagBits         = 12
)

// An Entry is one element of a Map. Its bytes never change, so it stays good
// after the map has moved on; callers must not write to them.
type Entry struct {
	Score  float64
	Member []byte
	Value  []byte // empty in a plain sorted set
}

// Compare gives the order of a map: by score, then value, then member.
func (e Entry) Compare(other Entry) int {
	if e.Score != other.Score {
		return cmp.Compare(e.Score, other.Score)
	}
	return cmp.Or(bytes.Compare(e.Value, other.Value), bytes.Compare(e.Member, other.Member))
}

const slotBytes = 12

// A slot is the fixed-size part of an entry. It holds no pointer, so the
// garbage collector has nothing to trace per member.
type slot struct {
	bits  [8]byte // of the score; a float64 would pad the slot to 16 bytes
	where uint32  // the offset of its record in the arena, and then the tag of the member's hash
}

func newSlot(score float64, offset, hash uint32) (s slot) {
	binary.LittleEndian.PutUint64(s.bits[:], math.Float64bits(score))
	s.where = offset<<tagBits | tagOf(hash)
	return s
}

// tagOf takes the bits that the index goes by last.
func tagOf(hash uint32) uint32 { return hash % (1 << tagBits) }

func (s *slot) score() float64       { return math.Float64frombits(binary.LittleEndian.Uint64(s.bits[:])) }
func (s *slot) offset() uint32       { return s.where >> tagBits }
func (s *slot) moveTo(offset uint32) { s.where = offset<<tagBits | tagOf(s.where) }

// mayHave reports whether the member could have this hash.
func (s *slot) mayHave(hash uint32) bool { return tagOf(s.where) == tagOf(hash) }

// A block is a sorted run of entries.
//
// The arena only ever grows at its end. Space is won back by moving the live
// records to a new arena, which leaves the old one intact for whoever still
// reads it. A record is uvarint(len(member)<<1 | hasValue), the member, and
// then, if there is a value, its length and bytes.
//
// A record that is large lies apart, and is never copied. Otherwise
// each small write beside it would cost as much as writing it did. So does one with a
// long member, whose hash is kept with it for the same reason.
type block struct {
	slots []slot
	arena []byte
	large *[]largeRecord // those that lie apart, or nil; never changed in place
	live  int            // bytes in the records that a slot refers to
}

type largeRecord struct {
	bytes []byte
	hash  uint32 // of its member
}

func appendRecord(arena []byte, e Entry) []byte {
	header := uint64(len(e.Member)) << 1
	if len(e.Value) == 0 {
		return wire.Append(binary.AppendUvarint(arena, header), e.Member)
	}
	arena = wire.Append(binary.AppendUvarint(arena, header|1), e.Member)
	return wire.AppendBytes(arena, e.Value)
}

// record returns bytes that begin with the record in s.
func (b *block) record(s slot) []byte {
	if s.offset() >= apart {
		return (*b.large)[s.offset()-apart].bytes
	}
	return b.arena[s.offset():]
}

// setApart adds a large record, and returns what stands for its offset. No other block
// may have this one's list of them.
func (b *block) setApart(record largeRecord) uint32 {
	if b.large == nil {
		b.large = new([]largeRecord)
	}
	*b.large = append(*b.large, record)
	return apart + uint32(len(*b.large)-1)
}

// inArena returns how many of the live bytes lie in the arena.
func (b *block) inArena() int {
	size := b.live
	for i := 0; b.large != nil && i < len(b.slots); i++ {
		if s := b.slots[i]; s.offset() >= apart {
			size -= len(b.record(s))
		}
	}
	return size
}

func recordSize(record []byte) int {
	if header := record[0]; header&0x81 == 0 { // a short member and no value
		return 1 + int(header>>1)
	}
	_, size := decodeRecord(record, 0)
	return size
}

// decodeRecord returns an entry and the size of its record.
func decodeRecord(record []byte, score float64) (e Entry, size int) {
	header, n := binary.Uvarint(record)
	size = n + int(header>>1)
	e = Entry{Score: score, Member: record[n:size:size]}
	if header&1 != 0 {
		length, n := binary.Uvarint(record[size:])
		start := size + n
		size = start + int(length)
		e.Value = record[start:size:size]
	}
	return e, size
}

func (b *block) entry(i int) Entry {
	e, _ := decodeRecord(b.record(b.slots[i]), b.slots[i].score())
	return e
}

// hash returns that of the member at position i.
func (b *block) hash(seed uint64, i int) uint32 {
	if offset := b.slots[i].offset(); offset >= apart {
		return (*b.large)[offset-apart].hash
	}
	return Hash(seed, b.entry(i).Member)
}

// find returns the position of member, or -1.
func (b *block) find(member []byte, hash uint32) int {
	for i := range b.slots {
		if b.slots[i].mayHave(hash) && bytes.Equal(b.entry(i).Member, member) {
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
		if score := b.slots[mid].score(); score < e.Score || score == e.Score && b.entry(mid).Compare(e) < 0 {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

func (b *block) insert(i int, e Entry, hash uint32) {
	need := len(e.Member) + len(e.Value) + 2
	if need > maxCopiedBytes || len(e.Member) > maxHashedBytes {
		record := appendRecord(make([]byte, 0, need+2*binary.MaxVarintLen32), e)
		if b.large != nil {
			b.large = new(append(make([]largeRecord, 0, len(*b.large)+1), *b.large...))
		}
		b.place(i, newSlot(e.Score, b.setApart(largeRecord{record, hash}), hash), len(record))
		return
	}
	switch {
	case need <= cap(b.arena)-len(b.arena):
	case b.large == nil && b.live == len(b.arena): // it has only grown, which is cheap to follow closely
		b.arena = append(withCapacity[byte](b.live+need+b.live/16), b.arena...)
	case b.large == nil:
		b.compact(need + b.live/4)
	default:
		b.compact(need + b.inArena()/4 + slackBytes)
	}
	offset := len(b.arena)
	b.arena = appendRecord(b.arena, e)
	b.place(i, newSlot(e.Score, uint32(offset), hash), len(b.arena)-offset)
}

// place inserts the slot of a record that has been stored.
func (b *block) place(i int, s slot, size int) {
	if n := len(b.slots); n == cap(b.slots) {
		// Smaller steps than append takes: the slack is paid per member.
		b.slots = append(withCapacity[slot](n+1+n/16), b.slots...)
	}
	b.slots, b.live = slices.Insert(b.slots, i, s), b.live+size
}

// absorb appends the entries of a block that sorts after this one.
func (b *block) absorb(next *block) {
	if len(next.slots) == 0 {
		return
	}
	b.compact(next.inArena())
	for _, s := range next.slots {
		size := b.copyRecord(next, &s)
		b.place(len(b.slots), s, size)
	}
}

// copyRecord stores the record of a slot from another block, and points the slot at it.
func (b *block) copyRecord(from *block, s *slot) (size int) {
	record := from.record(*s)
	size = recordSize(record)
	if record = record[:size]; s.offset() >= apart {
		s.moveTo(b.setApart((*from.large)[s.offset()-apart]))
	} else {
		s.moveTo(uint32(len(b.arena)))
		b.arena = append(b.arena, record...)
	}
	return size
}

// remove deletes the entries in [i, j).
func (b *block) remove(i, j int) {
	removesLarge := b.large != nil && slices.ContainsFunc(b.slots[i:j], func(s slot) bool { return s.offset() >= apart })
	b.live -= b.bytesIn(i, j)
	b.slots = slices.Delete(b.slots, i, j)
	if b.inArena() < len(b.arena)/2 && (b.large == nil || len(b.arena) > slackBytes) {
		*b = b.extract(0, len(b.slots))
	} else if removesLarge {
		b.dropLarge()
	}
}

// dropLarge lets go of the large records that no slot refers to.
func (b *block) dropLarge() {
	kept := make([]largeRecord, 0, len(*b.large)-1)
	for i := range b.slots {
		if s := &b.slots[i]; s.offset() >= apart {
			kept = append(kept, (*b.large)[s.offset()-apart])
			s.moveTo(apart + uint32(len(kept)-1))
		}
	}
	if b.large = &kept; len(kept) == 0 {
		b.large = nil
	}
}

// bytesIn returns the size of the records of the entries in [i, j).
func (b *block) bytesIn(i, j int) (total int) {
	for _, s := range b.slots[i:j] {
		total += recordSize(b.record(s))
	}
	return total
}

// compact moves the live records to a new arena with room to spare.
func (b *block) compact(spare int) {
	old := *b
	old.touchArena()
	b.arena, b.large = withCapacity[byte](b.inArena()+spare), nil
	for i := range b.slots {
		b.copyRecord(&old, &b.slots[i])
	}
}

// reserve makes room for so many entries and bytes in all.
func (b *block) reserve(entries, size int) {
	b.slots, b.arena = append(withCapacity[slot](entries), b.slots...), append(withCapacity[byte](size), b.arena...)
}

// extract returns a new, tightly packed block of the entries in [i, j).
func (b *block) extract(i, j int) block {
	part := block{slots: slices.Clone(b.slots[i:j]), arena: b.arena, large: b.large, live: b.bytesIn(i, j)}
	part.compact(0)
	return part
}

// run returns the entries in [i, j), for reading. Its live is zero unless it is all of them.
func (b *block) run(i, j int) block {
	if j-i == len(b.slots) {
		return *b
	}
	return block{slots: b.slots[i:j], arena: b.arena, large: b.large}
}

// clone returns a copy that shares the records written so far.
func (b *block) clone() block {
	return block{slots: slices.Clone(b.slots), arena: slices.Clip(b.arena), large: b.large, live: b.live}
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
