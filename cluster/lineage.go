package cluster

import (
	"slices"

	"github.com/zraft/zraft/snapshot"
)

const maxLineage = 256

// A lineage is the replicated record of the last entry applied in each recent term,
// from level 2. By it a replica can tell that a snapshot comes of another history.
type lineage []termEnd

type termEnd struct{ term, index uint64 }

func (l lineage) with(term, index uint64) lineage {
	if n := len(l); n > 0 && l[n-1].term == term {
		l[n-1].index = index
		return l
	}
	return append(l[max(len(l)+1-maxLineage, 0):], termEnd{term, index})
}

// lacks reports whether a later lineage certainly leaves out the entry.
func (l lineage) lacks(e termEnd) bool {
	if i := slices.IndexFunc(l, func(end termEnd) bool { return end.term == e.term }); i >= 0 {
		return l[i].index < e.index
	}
	return len(l) < maxLineage || l[0].term < e.term
}

func (l lineage) encode(w *snapshot.Writer) {
	w.Uvarint(uint64(len(l)))
	for _, end := range l {
		w.Uvarint(end.term)
		w.Uvarint(end.index)
	}
}

func decodeLineage(r *snapshot.Reader) (l lineage) {
	for range min(r.Uvarint(), maxLineage) {
		l = append(l, termEnd{r.Uvarint(), r.Uvarint()})
	}
	return l
}
