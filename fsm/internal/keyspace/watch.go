package keyspace

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/wire"
)

// The keyspace does not know who watches what. A watcher keeps a token for each key:
//
//	database:u8 key:bytes version:uvarint births:uvarint
//
// The version is zero for a key that did not exist.

// AppendToken appends the token for a key as it is now.
func (a *Access) AppendToken(tokens, key []byte) []byte {
	var version uint64
	if o := a.Find(key); o != nil {
		version = a.watchedVersion(o)
	}
	tokens = wire.AppendBytes(append(tokens, byte(a.DB)), key)
	return binary.AppendUvarint(binary.AppendUvarint(tokens, version), a.space.births.count)
}

// Watched yields the databases and keys of tokens.
func Watched(tokens []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for d := wire.NewDecoder(tokens); d.More(); {
			if db, key, _, _ := int(d.Byte()), d.Bytes(), d.Uvarint(), d.Uvarint(); db >= command.Databases || !yield(db, key) {
				return
			}
		}
	}
}

// watchedVersion changes when a key is changed, and when its phase ends.
func (a *Access) watchedVersion(o *Object) uint64 {
	const phaseBits = 20 // a watch would have to outlast a million phases to miss one
	if timed, ok := o.value.(Timed); ok {
		if _, changes := timed.Phase(a.space.clock); changes {
			return o.version()<<phaseBits | uint64(a.Phase(timed))%(1<<phaseBits)
		}
	}
	return o.version()
}

// Unchanged reports whether the keys are as their tokens have them, and how many
// steps it took to tell.
func (a *Access) Unchanged(tokens []byte) (unchanged bool, steps int) {
	missing := map[uint32]uint64{} // from birthmarks to the count of births when first watched
	for d := wire.NewDecoder(tokens); d.More(); steps++ {
		db, key, version, births := int(d.Byte()), d.Bytes(), d.Uvarint(), d.Uvarint()
		if d.Err() != nil || db >= command.Databases {
			return false, steps
		}
		if o := a.FindIn(db, key); o != nil || version != 0 {
			if o == nil || a.watchedVersion(o) != version {
				return false, steps
			}
			continue
		}
		mark := a.space.birthmark(db, key)
		if _, seen := missing[mark]; !seen {
			missing[mark] = births
		}
	}
	const marksPerStep = 8
	included, searched := a.space.births.mayInclude(missing)
	return !included, steps + searched/marksPerStep
}

// birthsKept is how many keys can be created between WATCH and EXEC before a
// watch on a missing key fails for want of knowledge.
const birthsKept = 1 << 16

// A birthLog remembers the keys created lately. It tells whether a key that was
// missing at WATCH, and is missing at EXEC, existed in between.
type birthLog struct {
	count uint64
	marks []uint32 // a ring: birth i is at i % birthsKept
}

func (s *Space) birthmark(db int, key []byte) uint32 { return s.hash(key) + uint32(db) }

func (b *birthLog) record(mark uint32) {
	if len(b.marks) < birthsKept {
		b.marks = append(b.marks, mark)
	} else {
		b.marks[b.count%birthsKept] = mark
	}
	b.count++
}

// mayInclude reports whether any of the marks was recorded at or after the
// count given for it, or that is too long ago to tell, and how many births it searched.
func (b *birthLog) mayInclude(since map[uint32]uint64) (included bool, searched int) {
	oldest := b.count
	for _, count := range since {
		oldest = min(oldest, count)
	}
	if b.count-oldest > birthsKept {
		return true, 0
	}
	for i := oldest; i < b.count; i++ {
		if count, ok := since[b.marks[i%birthsKept]]; ok && i >= count {
			return true, int(i - oldest)
		}
	}
	return false, int(b.count - oldest)
}

func (b *birthLog) clone() birthLog { return birthLog{b.count, slices.Clone(b.marks)} }
