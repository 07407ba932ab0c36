package keyspace

import (
	"bytes"
	"cmp"
	"math"

	"github.com/zraft/zraft/fsm/internal/deque"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/snapshot"
)

// A Decoder reads what a Space wrote. One that is measuring keeps none of it, and
// only checks it and adds up the memory that it would take.
type Decoder struct {
	*snapshot.Reader
	space Space
	order uint64     // the seed of the stream at hand
	only  slot.Range // the zero value is all
	by    *placement.Rules

	selected func(db int, key []byte) bool // or nil for all
	visit    func(Decoded)                 // or nil to keep the keys

	measuring bool
	size      int64
	room      int64 // past which measuring checks nothing, and holds no string
	most      int64 // past which it gives up
}

// NewDecoder returns a Decoder that keeps what it reads.
func NewDecoder(r *snapshot.Reader) *Decoder { return &Decoder{Reader: r} }

// NewMeasurer returns a Decoder that is measuring. A stream that passes it within
// room will pass any Decoder. Past most, the stream fails.
func NewMeasurer(r *snapshot.Reader, room, most int64) *Decoder {
	return &Decoder{Reader: r, measuring: true, room: room, most: most}
}

// Measuring reports whether nothing is to be kept.
func (d *Decoder) Measuring() bool { return d.measuring }

// Size returns the memory that the keys so far would take.
func (d *Decoder) Size() int64 { return d.size }

// Seed returns the secret that keys the stream's hashing.
func (d *Decoder) Seed() uint64 { return d.space.seed }

// Only has keys passed over unless the rules give them one of these slots.
func (d *Decoder) Only(slots slot.Range, by *placement.Rules) { d.only, d.by = slots, by }

// Head reads what EncodeHead wrote. If the Reader has been replaced, the keys of the
// new stream join those so far, and must be of other slots.
func (d *Decoder) Head() {
	s := &d.space
	d.order = d.Uint64()
	s.seed, s.clock, s.version, s.births = cmp.Or(s.seed, d.order), max(s.clock, d.Time()), d.Uvarint(), birthLog{count: d.Uvarint()}
	for range min(s.births.count, birthsKept) {
		s.births.marks = append(s.births.marks, uint32(d.Uvarint()))
	}
	if s.leaps, s.owned, s.placed = nil, (share{}), (placement.State{}); d.Version() == 1 {
		return
	}
	for range min(d.Uvarint(), maxLeaps) {
		s.leaps = append(s.leaps, leap{d.Time(), d.Uvarint()})
	}
	s.owned = share{slot.Range{First: int(d.Uvarint()), End: int(d.Uvarint())}, int(min(d.Uvarint(), command.Databases)), uint32(d.Uvarint())}
	if !s.Sharded() && s.owned != (share{}) {
		d.Reject("its slots make no sense")
	}
	if d.Version() < placement.Level {
		return
	}
	var err error
	if s.placed, err = placement.DecodeState(d.Next(nil, min(d.Uvarint(), placement.MaxEncodedBytes))); err != nil {
		d.Reject("its rules of placement make no sense")
	}
}

// Keys reads what EncodeKeys wrote. The space is good only if there is no error.
func (d *Decoder) Keys() *Space {
	var last position
	s := &d.space
	for tag := d.Uvarint(); tag != 0; tag = d.Uvarint() {
		before := d.size
		db, key := d.Uvarint(), d.Text(nil)
		at := position{db, skiplist.Hash(d.order, key), key}
		if tag >= uint64(len(types)) || types[tag] == nil || types[tag].Since > d.Version() || db >= command.Databases || s.stored(int(db), key) != nil {
			d.Reject("a key is repeated, or has an unknown type or database")
			break
		}
		// Only their order can show that keys which are not kept are all different.
		d.Check(!d.measuring || last.compare(at) < 0, "the keys are out of order")
		o := &Object{stamp: tag, deadline: d.Time()}
		o.setVersion(d.Uvarint())
		if o.rename(key); !d.wants(int(db), key) || d.selected != nil && !d.selected(int(db), key) {
			d.size -= int64(len(key))
			d.skip(types[tag])
			continue
		}
		d.Count(PerKey)
		switch o.value, last = types[tag].Decode(d), at; {
		case d.visit == nil && !d.measuring:
			s.link(int(db), o)
		case d.visit != nil && d.Err() == nil:
			d.visit(Decoded{int(db), key, int(d.size - before), o})
		}
	}
	return s
}

func (d *Decoder) wants(db int, key []byte) bool {
	return !d.only.Valid() || d.only.Has(d.by.Slot(db, key)) && d.space.Slots().Has(d.space.placed.Rules.Slot(db, key))
}

// skip reads a value, and neither keeps, checks nor counts it.
func (d *Decoder) skip(t *Type) {
	blind := NewMeasurer(d.Reader, -1, math.MaxInt64)
	blind.space.seed = d.space.seed
	t.Decode(blind)
}

// A position is where a key stands in a stream.
type position struct {
	db   uint64
	hash uint32
	key  []byte
}

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.db, q.db), cmp.Compare(p.hash, q.hash), bytes.Compare(p.key, q.key))
}

// Count adds to the size what Text and Map do not.
func (d *Decoder) Count(bytes int64) {
	if d.size += bytes; d.measuring && d.size > d.most {
		d.Reject("it is too large to measure")
	}
}

func (d *Decoder) overfull() bool { return d.measuring && d.size > d.room }

// Check fails the stream unless a value makes sense, or was skipped.
func (d *Decoder) Check(ok bool, reason string) {
	if !ok && !d.overfull() {
		d.Reject(reason)
	}
}

// Text appends a byte string to dst.
func (d *Decoder) Text(dst []byte) []byte {
	n := d.Uvarint()
	if d.Count(int64(min(n, math.MaxInt64/4))); d.overfull() {
		d.Skip(n)
		return dst
	}
	return d.Next(dst, n)
}

// Time reads Unix milliseconds.
func (d *Decoder) Time() int64 {
	t := d.Uvarint()
	if t > math.MaxInt64 {
		d.Reject("a time is out of range")
		return 0
	}
	return int64(t)
}

// Map shows each entry to visit, which may amend it, and returns them all unless it is measuring.
func (d *Decoder) Map(withValues bool, visit func(*skiplist.Entry)) *skiplist.Map {
	m, n := skiplist.New(d.Seed()), d.Uvarint()
	entries := make([]skiplist.Entry, min(n, skiplist.WarmSize))
	for d.Count(PerMap); n > 0 && d.Err() == nil; n -= uint64(len(entries)) {
		entries = entries[:min(n, uint64(len(entries)))]
		for i := range entries {
			e := &entries[i]
			e.Score, e.Member = math.Float64frombits(d.Uint64()), d.Text(e.Member[:0])
			if d.Count(PerEntry + 1); withValues {
				e.Value = d.Text(e.Value[:0])
				d.Count(1)
			}
			if math.IsNaN(e.Score) {
				d.Reject("a score is not a number")
				return m
			}
			visit(e)
		}
		if !d.measuring {
			m.Load(entries)
		}
	}
	return m
}

// Deque shows each item to visit, and returns them all unless it is measuring.
func (d *Decoder) Deque(visit func([]byte)) *deque.Deque {
	items, item := new(deque.Deque), []byte(nil)
	d.Count(PerMap)
	for n := d.Uvarint(); n > 0 && d.Err() == nil; n-- {
		d.Count(PerEntry)
		item = d.Text(item[:0])
		if visit(item); !d.measuring {
			items.PushBack(bytes.Clone(item))
		}
	}
	return items
}
