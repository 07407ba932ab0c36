package replica

import (
	"cmp"
	"maps"
	"slices"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/snapshot"
)

// maxOrigins is how many origins, and so how many process starts, a replica remembers.
const maxOrigins = 1024

// origins is the replicated record that lets each batch apply once. An origin sends one batch
// at a time, so its latest sequence number says it all.
type origins struct {
	latest map[uint64]originRecord
	// forgotten is the last index used by any origin that has been dropped.
	forgotten uint64
}

type originRecord struct{ origin, sequence, index uint64 }

// admit reports whether the batch at index is to be applied, and records it if so. One that is
// neither fresh nor refused has been applied before, or its origin has given up and moved on.
func (o *origins) admit(e entry.Entry, index uint64, faults fault.Points) (fresh bool, refusal error) {
	last, known := o.latest[e.Origin]
	if known && e.Sequence <= last.sequence && !faults.Sabotaged("deduplication") {
		return false, nil
	}
	// An earlier copy could lie between the floor and the forgotten index.
	if !known && e.Floor < o.forgotten {
		return false, ErrOriginForgotten
	}
	if o.latest == nil {
		o.latest = map[uint64]originRecord{}
	}
	o.latest[e.Origin] = originRecord{e.Origin, e.Sequence, index}
	if len(o.latest) > maxOrigins {
		oldest := o.records()[0]
		delete(o.latest, oldest.origin)
		o.forgotten = oldest.index
	}
	return true, nil
}

// records returns the origins, least recently used first.
func (o *origins) records() []originRecord {
	return slices.SortedFunc(maps.Values(o.latest), func(a, b originRecord) int { return cmp.Compare(a.index, b.index) })
}

func (o *origins) clone() origins { return origins{maps.Clone(o.latest), o.forgotten} }

func (o *origins) encode(w *snapshot.Writer) {
	w.Uvarint(o.forgotten)
	w.Uvarint(uint64(len(o.latest)))
	for _, r := range o.records() {
		w.Uint64(r.origin)
		w.Uvarint(r.sequence)
		w.Uvarint(r.index)
	}
}

func decodeOrigins(r *snapshot.Reader) origins {
	o := origins{latest: map[uint64]originRecord{}, forgotten: r.Uvarint()}
	for n := r.Uvarint(); n > 0 && r.Err() == nil; n-- {
		record := originRecord{r.Uint64(), r.Uvarint(), r.Uvarint()}
		o.latest[record.origin] = record
	}
	return o
}
