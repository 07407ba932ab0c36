package fsm

import (
	"math"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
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
func encodeEntries(w *snapshot.Writer, list *skiplist.List, from int, withValues bool) {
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

// Decode reads what Encode wrote. The view is good only if r reports no error.
func Decode(r *snapshot.Reader) *View {
	v := new(View)
	k := &v.keyspace
	k.seed, k.clock, k.version, k.births.count = r.Uint64(), decodeTime(r), r.Uvarint(), r.Uvarint()
	for range min(k.births.count, birthsKept) {
		k.births.marks = append(k.births.marks, uint32(r.Uvarint()))
	}
	k.upload = decodeUpload(r)
	for tag := r.Uvarint(); tag != 0; tag = r.Uvarint() {
		db, key := r.Uvarint(), r.Bytes(nil)
		if tag >= uint64(len(kindNames)) || db >= command.Databases || k.stored(int(db), key) != nil {
			r.Reject("a key is repeated, or has an unknown type or database")
			break
		}
		o := &object{kind: kind(tag), key: string(key), deadline: decodeTime(r), version: r.Uvarint()}
		switch o.kind {
		case kindString:
			o.text = new(r.Bytes(nil))
		case kindBoard:
			o.board = decodeBoard(r, k.seed)
		default:
			if o.list = decodeList(r, k.seed, o.kind == kindHash); o.list.Len() == 0 {
				r.Reject("a key has no members")
			}
		}
		k.link(int(db), o)
	}
	return v
}

func decodeTime(r *snapshot.Reader) int64 {
	t := r.Uvarint()
	if t > math.MaxInt64 {
		r.Reject("a time is out of range")
		return 0
	}
	return int64(t)
}

func decodeList(r *snapshot.Reader, seed uint64, withValues bool) *skiplist.List {
	list := skiplist.New(seed)
	n := r.Uvarint()
	entries := make([]skiplist.Entry, min(n, skiplist.WarmSize))
	for ; n > 0 && r.Err() == nil; n -= uint64(len(entries)) {
		entries = entries[:min(n, uint64(len(entries)))]
		for i := range entries {
			e := &entries[i]
			e.Score, e.Member = math.Float64frombits(r.Uint64()), r.Bytes(e.Member[:0])
			if withValues {
				e.Value = r.Bytes(e.Value[:0])
			}
			if math.IsNaN(e.Score) {
				r.Reject("a score is not a number")
				return list
			}
		}
		list.Warm(entries)
		for _, e := range entries {
			list.Put(e)
		}
	}
	return list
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
