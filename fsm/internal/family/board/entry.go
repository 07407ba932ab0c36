package board

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/zraft/zraft/fsm/internal/skiplist"
)

// An entry is a member's place in a period. Its score is the sort key, so the best
// comes first. The map orders equal scores by value, and that is
//
//	tie arrival:u56 count:u8 time:u56 (length:u8 group)... meta
//	tie = 0x80, or with a subscore: (0x40 or 0xC0) sortKey:sortable
type entry skiplist.Entry

const (
	subscoreBelow, noSubscore, subscoreAbove = 0x40, 0x80, 0xC0

	arrivalBytes = 7
	minValue     = 1 + arrivalBytes + 8
)

// details are what a value holds.
type details struct {
	sub     float64 // as a sort key
	arrival uint64
	at      int64
	groups  [][]byte
	meta    []byte
}

// appendSortable appends a number so that bytes compare as numbers do.
func appendSortable(dst []byte, f float64) []byte {
	bits := math.Float64bits(f+0) ^ 1<<63 // the sum has no negative zero
	if f < 0 {
		bits = ^math.Float64bits(f)
	}
	return binary.BigEndian.AppendUint64(dst, bits)
}

func sortable(p []byte) float64 {
	bits := binary.BigEndian.Uint64(p)
	if bits>>63 == 0 {
		return math.Float64frombits(^bits)
	}
	return math.Float64frombits(bits ^ 1<<63)
}

func (d details) appendTo(dst []byte) []byte {
	switch {
	case d.sub < 0:
		dst = appendSortable(append(dst, subscoreBelow), d.sub)
	case d.sub > 0:
		dst = appendSortable(append(dst, subscoreAbove), d.sub)
	default:
		dst = append(dst, noSubscore)
	}
	var arrival [8]byte
	binary.BigEndian.PutUint64(arrival[:], d.arrival)
	dst = binary.BigEndian.AppendUint64(append(dst, arrival[1:]...), uint64(len(d.groups))<<56|uint64(d.at))
	for _, group := range d.groups {
		dst = appendGroup(dst, group)
	}
	return append(dst, d.meta...)
}

func appendGroup(dst, group []byte) []byte { return append(append(dst, byte(len(group))), group...) }

func tieBytes(value []byte) int {
	if value[0] == noSubscore {
		return 1
	}
	return 9
}

// tie returns what decides between equal scores before arrival does.
func (e entry) tie() []byte { return e.Value[:tieBytes(e.Value)] }

func (e entry) tiesWith(other entry) bool {
	return e.Score == other.Score && bytes.Equal(e.tie(), other.tie())
}

func (e entry) details() details {
	d, _ := parseDetails(e.Value)
	return d
}

func parseDetails(value []byte) (d details, ok bool) {
	if len(value) == 0 || len(value) < tieBytes(value)+minValue-1 {
		return d, false
	}
	n := tieBytes(value)
	if n > 1 {
		d.sub = sortable(value[1:])
	}
	const low = 1<<56 - 1
	d.arrival, value = binary.BigEndian.Uint64(value[n-1:])&low, value[n+arrivalBytes:]
	d.at, d.meta = int64(binary.BigEndian.Uint64(value)&low), value[8:]
	for range value[0] {
		if len(d.meta) == 0 || len(d.meta) <= int(d.meta[0]) {
			return d, false
		}
		end := 1 + int(d.meta[0])
		d.groups, d.meta = append(d.groups, d.meta[1:end]), d.meta[end:]
	}
	return d, true
}
