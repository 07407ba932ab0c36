package fsm

import (
	"bytes"
	"slices"
	"strings"

	"github.com/zraft/zraft/snapshot"
)

// encode leaves out whatever is over by now, freed or not.
func (b *board) encode(w *snapshot.Writer, now int64) {
	w.Bytes([]byte(strings.Join(b.words(), " ")))
	w.Uvarint(b.arrivals)
	encodeEntries(w, b.tokens, b.tokens.CountThrough(float64(now)), false)
	periods := slices.DeleteFunc(slices.Clone(b.kept(now)), func(p period) bool { return p.entries.Len() == 0 })
	w.Uvarint(uint64(len(periods)))
	for _, p := range periods {
		w.Uint64(uint64(p.number))
		encodeEntries(w, p.entries, 0, true)
	}
}

func decodeBoard(r *snapshot.Reader, seed uint64) *board {
	rules, err := parseRules(bytes.Fields(r.Bytes(nil)))
	if err != nil {
		r.Reject("a board has unknown rules")
		rules = defaultRules
	}
	b := newBoard(rules, seed)
	b.arrivals, b.tokens = r.Uvarint(), decodeList(r, seed, false)
	if n := b.tokens.Len(); n > 0 && (b.tokens.At(0).Score < 1 || b.tokens.At(n-1).Score > 1<<53) {
		r.Reject("a time is out of range")
	}
	for n := r.Uvarint(); n > 0 && r.Err() == nil; n-- {
		number := int64(r.Uint64())
		if len(b.periods) > 0 && number <= b.periods[len(b.periods)-1].number {
			r.Reject("a board's periods are out of order")
			break
		}
		p := b.open(number, seed)
		*p.entries = *decodeList(r, seed, true)
		for e := range p.entries.All() {
			if b.gained(p, e.Score); len(e.Value) < valueMetaAt {
				r.Reject("an entry is too short")
			}
		}
	}
	return b
}
