package replica

import (
	"hash/crc32"
	"slices"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/snapshot"
)

const maxHistoryTerms = 256

// A history is the replicated record of the last entry applied in each recent term, from level 2.
// By it a replica can tell that an entry or a snapshot comes from another log than its own.
type history []termEnd

type termEnd struct {
	entry.History
	index uint64
}

func (h history) last() termEnd {
	if len(h) == 0 {
		return termEnd{}
	}
	return h[len(h)-1]
}

// with returns the history after one more entry.
func (h history) with(term, index uint64, data []byte) history {
	if n := len(h); n > 0 && h[n-1].Term == term {
		h[n-1].index = index
		return h
	}
	next := entry.History{Term: term, Checksum: crc32.Update(h.last().Checksum, crc32.IEEETable, data)}
	return append(h[max(len(h)+1-maxHistoryTerms, 0):], termEnd{next, index})
}

// lacks reports whether a later history certainly leaves out the entry.
func (h history) lacks(e termEnd) bool {
	if i := slices.IndexFunc(h, func(end termEnd) bool { return end.Term == e.Term }); i >= 0 {
		return h[i].index < e.index || h[i].Checksum != e.Checksum
	}
	return len(h) < maxHistoryTerms || h[0].Term < e.Term
}

func (h history) encode(w *snapshot.Writer) {
	w.Uvarint(uint64(len(h)))
	for _, end := range h {
		w.Uvarint(end.Term)
		w.Uvarint(uint64(end.Checksum))
		w.Uvarint(end.index)
	}
}

func decodeHistory(r *snapshot.Reader) (h history) {
	for range min(r.Uvarint(), maxHistoryTerms) {
		h = append(h, termEnd{entry.History{Term: r.Uvarint(), Checksum: uint32(r.Uvarint())}, r.Uvarint()})
	}
	return h
}
