package skiplist

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"unsafe"
)

const (
	maxPackedEntries = 16
	maxPackedBytes   = 512
	packedHeader     = 5
)

// A packed is a few short entries in one allocation, with no slots and no hashes.
// It is replaced, never changed, and the zero value is empty.
//
//	size:u16 live:u16 count:u8 (score record)...
//	score = uvarint(zigzag(whole number) << 1), or 1 and its eight bytes
type packed struct {
	header *[packedHeader]byte // a slice would make every small key 8 bytes larger
}

var nothing [packedHeader]byte

func (p packed) head() *[packedHeader]byte { return cmp.Or(p.header, &nothing) }

func (p packed) size() int { return max(int(binary.LittleEndian.Uint16(p.head()[:])), packedHeader) }
func (p packed) live() int { return int(binary.LittleEndian.Uint16(p.head()[2:])) } // as a block's
func (p packed) len() int  { return int(p.head()[4]) }

func (p packed) bytes() []byte { return unsafe.Slice(&p.head()[0], p.size()) }

// at returns the entry at an offset, where its record begins, and where the next entry does.
func (p packed) at(offset int) (e Entry, record, next int) {
	data := p.bytes()
	head, n := binary.Uvarint(data[offset:])
	score := float64(int64(head>>2) ^ -int64(head>>1&1))
	if record = offset + n; head&1 != 0 {
		score, record = math.Float64frombits(binary.LittleEndian.Uint64(data[record:])), record+8
	}
	e, size := decodeRecord(data[record:], score)
	return e, record, record + size
}

func appendScore(dst []byte, score float64) []byte {
	if math.Abs(score) < 1<<53 && score == math.Trunc(score) {
		n := int64(score)
		return binary.AppendUvarint(dst, uint64(n<<1^n>>63)<<1)
	}
	return binary.LittleEndian.AppendUint64(append(dst, 1), math.Float64bits(score))
}

// find returns the entry of a member and its position, or -1.
func (p packed) find(member []byte) (Entry, int) {
	for i, offset := 0, packedHeader; offset < p.size(); i++ {
		var e Entry
		if e, _, offset = p.at(offset); bytes.Equal(e.Member, member) {
			return e, i
		}
	}
	return Entry{}, -1
}

// search returns how many entries sort before e, and the offset of the next.
func (p packed) search(e Entry) (i, offset int) {
	for offset = packedHeader; offset < p.size(); i++ {
		other, _, next := p.at(offset)
		if other.Compare(e) >= 0 {
			break
		}
		offset = next
	}
	return i, offset
}

// skip returns the offset so many entries after another, and the size of their records.
func (p packed) skip(offset, entries int) (next, live int) {
	for range entries {
		var record int
		_, record, offset = p.at(offset)
		live += offset - record
	}
	return offset, live
}

// with returns one that has e too, unless that would be too large.
func (p packed) with(e Entry) (packed, bool) {
	if p.len() == maxPackedEntries || p.size()+len(e.Member)+len(e.Value) > maxPackedBytes {
		return p, false
	}
	var room [maxPackedBytes + 32]byte
	_, offset := p.search(e)
	data := appendScore(append(room[:0], p.bytes()[:offset]...), e.Score)
	record := len(data)
	data = appendRecord(data, e)
	return seal(append(data, p.bytes()[offset:]...), p.len()+1, p.live()+len(data)-record), true
}

// without returns one that lacks the entries in [i, j).
func (p packed) without(i, j int) packed {
	if i >= j {
		return p
	}
	var room [maxPackedBytes + 32]byte
	from, _ := p.skip(packedHeader, i)
	to, live := p.skip(from, j-i)
	return seal(append(append(room[:0], p.bytes()[:from]...), p.bytes()[to:]...), p.len()-(j-i), p.live()-live)
}

func seal(data []byte, count, live int) packed {
	binary.LittleEndian.PutUint16(data, uint16(len(data)))
	binary.LittleEndian.PutUint16(data[2:], uint16(live))
	data[4] = byte(count)
	kept := make([]byte, len(data))
	copy(kept, data)
	return packed{(*[packedHeader]byte)(kept)}
}

// each yields the entries in [i, j).
func (p packed) each(i, j int, reverse bool, yield func(Entry) bool) {
	var offsets [maxPackedEntries]int16
	for n, offset := 0, packedHeader; n < j; n++ {
		offsets[n] = int16(offset)
		_, _, offset = p.at(offset)
	}
	for n := i; n < j; n++ {
		which := n
		if reverse {
			which = i + j - 1 - n
		}
		if e, _, _ := p.at(int(offsets[which])); !yield(e) {
			return
		}
	}
}

// unpack returns the entries as a block.
func (p packed) unpack(seed uint64) (b block) {
	p.each(0, p.len(), false, func(e Entry) bool {
		b.insert(len(b.slots), e, Hash(seed, e.Member))
		return true
	})
	return b
}
