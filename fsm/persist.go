package fsm

import (
	"math"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/snapshot"
)

// A View is the state as it was at one moment.
type View struct{ keyspace keyspace }

// Freeze returns a view that later writes do not disturb. It copies one
// pointer for every few hundred keys, and no key or member.
func (s *State) Freeze() *View {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.epoch++
	v := &View{keyspace{seed: s.seed, clock: s.clock, version: s.version, births: s.births.clone()}}
	v.keyspace.upload = s.upload
	for i := range s.dbs {
		v.keyspace.dbs[i].keys = s.dbs[i].keys.Clone()
	}
	return v
}

// Encode writes the view. Equal states give equal values in the same order,
// whatever their history. docs/storage.md has the layout.
func (v *View) Encode(w *snapshot.Writer) {
	k := &v.keyspace
	w.Uint64(k.seed)
	w.Uvarint(uint64(k.clock))
	w.Uvarint(k.version)
	w.Uvarint(k.births.count)
	for _, mark := range k.births.marks {
		w.Uvarint(uint64(mark))
	}
	k.upload.encode(w)
	for db := range k.dbs {
		for o := range objectsFrom(&k.dbs[db].keys, 0) {
			if w.Err() != nil {
				return
			}
			if !o.expiredBy(k.clock) {
				encodeObject(w, db, o, k.clock)
			}
		}
	}
	w.Uvarint(0) // not a kind
}

func encodeObject(w *snapshot.Writer, db int, o *object, now int64) {
	w.Uvarint(uint64(o.kind))
	w.Uvarint(uint64(db))
	w.Bytes([]byte(o.key))
	w.Uvarint(uint64(o.deadline))
	w.Uvarint(o.version)
	switch o.kind {
	case kindString:
		w.Bytes(*o.text)
	case kindBoard:
		o.board.encode(w, now)
	default:
		encodeEntries(w, o.list, 0, o.kind == kindHash)
	}
}

// encodeEntries writes a list from the given rank on.
func encodeEntries(w *snapshot.Writer, list *skiplist.Map, from int, withValues bool) {
	w.Uvarint(uint64(list.Len() - from))
	for e := range list.Range(from, list.Len(), ascending) {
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

// Restore replaces the state with a view from Decode, and takes that view over.
func (s *State) Restore(v *View) {
	s.mu.Lock()
	v.keyspace.expired = s.expired
	s.keyspace = v.keyspace
	s.measure()
	s.mu.Unlock()
	s.announce(nil)
}
