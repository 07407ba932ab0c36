package cluster

import (
	"hash/crc32"
	"slices"

	"github.com/zraft/zraft/snapshot"
)

const maxLineage = 256

// A lineage is the replicated record of the last entry applied in each recent term,
// from level 2. By it a replica can tell that a snapshot comes of another history.
type lineage []termEnd

type termEnd struct {
	branch
	index uint64
}

// A branch is a term of one history. A node that returns from an old copy of its disk has
// forgotten its votes, so a term can have two leaders, whose entries raft takes to be the
// same. The mark is a checksum of the first entry of this term and of each before it.
type branch struct {
	term uint64
	mark uint32
}

func (l lineage) last() termEnd {
	if len(l) == 0 {
		return termEnd{}
	}
	return l[len(l)-1]
}

func (l lineage) with(term, index uint64, data []byte) lineage {
	if n := len(l); n > 0 && l[n-1].term == term {
		l[n-1].index = index
		return l
	}
	return append(l[max(len(l)+1-maxLineage, 0):], termEnd{branch{term, crc32.Update(l.last().mark, crc32.IEEETable, data)}, index})
}

// lacks reports whether a later lineage certainly leaves out the entry.
func (l lineage) lacks(e termEnd) bool {
	if i := slices.IndexFunc(l, func(end termEnd) bool { return end.term == e.term }); i >= 0 {
		return l[i].index < e.index || l[i].mark != e.mark
	}
	return len(l) < maxLineage || l[0].term < e.term
}

func (l lineage) encode(w *snapshot.Writer) {
	w.Uvarint(uint64(len(l)))
	for _, end := range l {
		w.Uvarint(end.term)
		w.Uvarint(uint64(end.mark))
		w.Uvarint(end.index)
	}
}

func decodeLineage(r *snapshot.Reader) (l lineage) {
	for range min(r.Uvarint(), maxLineage) {
		l = append(l, termEnd{branch{r.Uvarint(), uint32(r.Uvarint())}, r.Uvarint()})
	}
	return l
}
