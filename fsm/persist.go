package fsm

import (
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/snapshot"
)

// A View is the state as it was at one moment.
type View struct {
	level  Level
	space  *keyspace.Space
	upload upload
}

// Freeze returns a view that later writes do not disturb. It copies one
// pointer for every few hundred keys, and no key or member.
func (s *State) Freeze() *View {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &View{max(s.level, FirstLevel), s.space.Freeze(), s.upload}
}

// Level returns the highest level of any batch that has run. A stream of a lower
// version may have no place for some of the view.
func (v *View) Level() Level { return v.level }

// Encode writes the view. Equal states give equal values in the same order,
// whatever their history. docs/storage.md has the layout.
func (v *View) Encode(w *snapshot.Writer) {
	v.space.EncodeHead(w)
	v.upload.encode(w)
	v.space.EncodeKeys(w)
}

// Decode reads what Encode wrote. The view is good only if r reports no error.
func Decode(r *snapshot.Reader) *View { return decodeView(keyspace.NewDecoder(r)) }

func decodeView(d *keyspace.Decoder) *View {
	d.Head()
	return &View{level: Level(d.Version()), upload: decodeUpload(d), space: d.Keys()}
}

// Restore replaces the state with a view from Decode, and takes that view over.
func (s *State) Restore(v *View) {
	s.mu.Lock()
	s.space.Replace(v.space)
	s.level, s.upload = v.level, v.upload
	s.measure()
	s.mu.Unlock()
	s.announce(nil)
}
