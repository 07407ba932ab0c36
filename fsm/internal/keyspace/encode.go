package keyspace

import (
	"math"

	"github.com/zraft/zraft/fsm/internal/deque"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/snapshot"
)

// Equal spaces give equal values in the same order, whatever their history.
// docs/storage.md has the layout.

// EncodeHead writes all but the keys.
func (s *Space) EncodeHead(w *snapshot.Writer) {
	w.Uint64(s.seed)
	w.Uvarint(uint64(s.clock))
	w.Uvarint(s.version)
	w.Uvarint(s.births.count)
	for _, mark := range s.births.marks {
		w.Uvarint(uint64(mark))
	}
	if w.Version() == 1 {
		return
	}
	w.Uvarint(uint64(len(s.leaps)))
	for _, l := range s.leaps {
		w.Uvarint(uint64(l.millis))
		w.Uvarint(l.version)
	}
	for _, n := range [...]int{s.owned.slots.First, s.owned.slots.End, s.owned.unswept, int(s.owned.cursor)} {
		w.Uvarint(uint64(n))
	}
	if w.Version() >= placement.Level {
		w.Bytes(s.placed.Encode())
	}
}

// EncodeKeys writes the keys that have yet to expire.
func (s *Space) EncodeKeys(w *snapshot.Writer, withStrays bool) {
	for db := range s.dbs {
		for o := range s.dbs[db].from(0) {
			if w.Err() != nil {
				return
			}
			if o.expiredBy(s.clock) || !withStrays && s.isStray(db, o) {
				continue
			}
			encodeKey(w, db, o, s.clock)
		}
	}
	w.Uvarint(0) // not a tag
}

func encodeKey(w *snapshot.Writer, db int, o *Object, clock int64) {
	w.Uvarint(uint64(o.tag()))
	w.Uvarint(uint64(db))
	w.Bytes([]byte(o.Key()))
	w.Uvarint(uint64(o.deadline))
	w.Uvarint(o.version())
	o.Type().Encode(w, o.value, clock)
}

// EncodeMap writes a map from the given rank on.
func EncodeMap(w *snapshot.Writer, m *skiplist.Map, from int, withValues bool) {
	w.Uvarint(uint64(m.Len() - from))
	for e := range m.Range(from, m.Len(), false) {
		w.Uint64(math.Float64bits(e.Score))
		w.Bytes(e.Member)
		if withValues {
			w.Bytes(e.Value)
		}
		if w.Err() != nil {
			return
		}
	}
}

// EncodeDeque writes a deque.
func EncodeDeque(w *snapshot.Writer, d *deque.Deque) {
	w.Uvarint(uint64(d.Len()))
	for _, item := range d.Range(0, d.Len(), false) {
		if w.Bytes(item); w.Err() != nil {
			return
		}
	}
}
