package fsm

import (
	"cmp"
	"io"
	"math"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/snapshot"
)

// These are for tools that look at the keys of a backup, away from any state.

// SelectKeys copies a backup with only the keys that wanted accepts. It asks about each key
// once, and holds one of them in memory at a time.
func SelectKeys(dst io.Writer, src io.Reader, wanted func(db int, key []byte) bool) error {
	r := snapshot.NewReader(src)
	if tag := readTag(r); tag != bundleTag {
		return selectFromPart(dst, r, tag, wanted)
	}
	w := newBundle(dst)
	for slots, part := range parts(r) {
		inner, chunks := snapshot.NewReader(part), beginPart(w, slots)
		if err := cmp.Or(selectFromPart(chunks, inner, readTag(inner), wanted), chunks.Close()); err != nil {
			return cmp.Or(r.Err(), err)
		}
	}
	if err := r.Close(); err != nil {
		return err
	}
	return closeBundle(w)
}

func selectFromPart(dst io.Writer, r *snapshot.Reader, tag string, wanted func(db int, key []byte) bool) error {
	if checkTag(r, tag); r.Err() != nil {
		return r.Err()
	}
	d, w := keyspace.NewDecoder(r), snapshot.NewVersionWriter(dst, r.Version())
	decodeHead(d)
	head := View{space: d.Blank()}
	w.Bytes([]byte(tag))
	head.encodeHead(w)
	d.Select(func(db int, key []byte) bool { return w.Err() == nil && wanted(db, key) })
	d.Visit(func(k keyspace.Decoded) { k.Encode(w, head.space.Clock()) })
	d.Keys()
	if err := r.Close(); err != nil {
		return err
	}
	head.space.EncodeKeys(w, false) // which are none, and end the list
	return w.Close()
}

// BackupRules returns the rules of placement that a backup was made under, and whether all its shards
// had them. A shard may have been a moment behind the first. It reads no key.
func BackupRules(src io.Reader) (rules *placement.Rules, alike bool, err error) {
	return backupRules(snapshot.NewReader(src))
}

func backupRules(r *snapshot.Reader) (rules *placement.Rules, alike bool, err error) {
	tag := readTag(r)
	if tag != bundleTag {
		return partRules(r, tag), true, r.Err()
	}
	n, alike := 0, true
	for _, part := range parts(r) {
		inner := snapshot.NewReader(part)
		if its := partRules(inner, readTag(inner)); inner.Err() != nil {
			return nil, false, cmp.Or(r.Err(), inner.Err())
		} else if n++; n == 1 {
			rules = its
		} else {
			alike = alike && its.Stamp() == rules.Stamp()
		}
	}
	return rules, alike, r.Err()
}

func partRules(r *snapshot.Reader, tag string) *placement.Rules {
	checkTag(r, tag)
	d := keyspace.NewMeasurer(r, math.MaxInt64, math.MaxInt64)
	d.Head()
	return d.Blank().Placement().Rules
}

// BackupHasKeys reports whether a backup holds any key, in the shards that had some of these slots.
// It reads no further than the first.
func BackupHasKeys(src io.Reader, slots Slots) (bool, error) {
	r := snapshot.NewReader(src)
	if tag := readTag(r); tag != bundleTag {
		return partHasKeys(r, tag)
	}
	for owned, part := range parts(r) {
		if !owned.Overlaps(slots) {
			continue
		}
		inner := snapshot.NewReader(part)
		if has, err := partHasKeys(inner, readTag(inner)); has || err != nil {
			return has, err
		}
	}
	return false, r.Close()
}

func partHasKeys(r *snapshot.Reader, tag string) (bool, error) {
	checkTag(r, tag)
	d := keyspace.NewMeasurer(r, math.MaxInt64, math.MaxInt64)
	if decodeHead(d); d.Uvarint() != 0 { // the type of the first key
		return true, nil
	}
	return false, r.Close()
}
