package fsm

import (
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/script"
	"github.com/zraft/zraft/snapshot"
)

// A View is the state as it was at one moment.
type View struct {
	level  Level
	space  *keyspace.Space
	upload upload

	scripts    []script.Stored
	writeDraws uint64
	lastMicros int64
}

// Freeze returns a view that later writes do not disturb. It copies one
// pointer for every few hundred keys, and no key or member.
func (s *State) Freeze() *View {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &View{max(s.level, FirstLevel), s.space.Freeze(), s.upload, s.scripts.Freeze(), s.writeDraws.Load(), s.lastMicros}
}

// Level returns the highest level of any batch that has run. A stream of a lower
// version may have no place for some of the view.
func (v *View) Level() Level { return v.level }

// Encode writes the view. Equal states give equal values in the same order,
// whatever their history. docs/storage.md has the layout.
func (v *View) Encode(w *snapshot.Writer) { v.encode(w, true) }

func (v *View) encode(w *snapshot.Writer, withStrays bool) {
	v.encodeHead(w)
	v.space.EncodeKeys(w, withStrays)
}

// encodeHead writes all but the keys.
func (v *View) encodeHead(w *snapshot.Writer) {
	v.space.EncodeHead(w)
	v.upload.encode(w)
	if w.Version() > 1 {
		w.Uvarint(v.writeDraws)
		w.Uvarint(uint64(v.lastMicros))
		script.Encode(w, v.scripts)
	}
}

// Decode reads what Encode wrote. The view is good only if r reports no error.
func Decode(r *snapshot.Reader) *View { return decodeView(keyspace.NewDecoder(r)) }

func decodeView(d *keyspace.Decoder) *View {
	v := decodeHead(d)
	v.space = d.Keys()
	return v
}

// decodeHead returns a view that has no space yet.
func decodeHead(d *keyspace.Decoder) *View {
	d.Head()
	v := &View{level: Level(d.Version()), upload: decodeUpload(d)}
	if d.Version() > 1 {
		v.writeDraws, v.lastMicros, v.scripts = d.Uvarint(), d.Time(), script.Decode(d.Reader)
	}
	return v
}

// Restore replaces the state with a view from Decode, and takes that view over.
func (s *State) Restore(v *View) {
	s.mu.Lock()
	s.space.Replace(v.space)
	s.level, s.upload, s.lastMicros = v.level, v.upload, v.lastMicros
	s.writeDraws.Store(v.writeDraws)
	s.scripts.Restore(v.scripts)
	s.measure()
	s.mu.Unlock()
	s.announce(nil)
	s.broadcast(nil)
}
