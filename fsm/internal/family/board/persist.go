package board

import (
	"bytes"
	"math"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/snapshot"
)

// encode leaves out whatever is over by now, freed or not.
func encode(w *snapshot.Writer, v keyspace.Value, now int64) {
	b := v.(*board)
	w.Bytes([]byte(strings.Join(b.words(), " ")))
	w.Uvarint(b.arrivals)
	keyspace.EncodeMap(w, b.tokens, b.tokens.CountThrough(float64(now)), false)
	periods := slices.DeleteFunc(slices.Clone(b.kept(now)), func(p period) bool { return p.entries.Len() == 0 })
	w.Uvarint(uint64(len(periods)))
	for _, p := range periods {
		w.Uint64(uint64(p.number))
		keyspace.EncodeMap(w, p.entries, 0, true)
	}
}

func decode(d *keyspace.Decoder) keyspace.Value {
	words := d.Text(nil)
	rules, err := parseRules(bytes.Fields(words))
	if d.Check(err == nil, "a board has unknown rules"); err != nil {
		rules = defaultRules
	}
	d.Count(perBoard - int64(len(words)))
	b := newBoard(rules, d.Seed())
	b.arrivals = d.Uvarint()
	b.tokens = d.Map(false, func(e skiplist.Entry) { d.Check(1 <= e.Score && e.Score <= 1<<53, "a time is out of range") })
	for n := d.Uvarint(); n > 0 && d.Err() == nil; n-- {
		number := int64(d.Uint64())
		if len(b.periods) > 0 && number <= b.periods[len(b.periods)-1].number {
			d.Reject("a board's periods are out of order")
			break
		}
		if d.Count(keyspace.PerMap); d.Measuring() {
			b.periods = b.periods[:0] // only the latest is needed
		}
		p, score := b.open(number, d.Seed()), math.NaN()
		*p.entries = *d.Map(true, func(e skiplist.Entry) {
			d.Check(len(e.Value) >= valueMetaAt, "an entry is too short")
			if b.ranks == denseRanks && e.Score != score {
				d.Count(keyspace.PerEntry + 1 + int64(len(scoreName(e.Score))))
			}
			score = e.Score
		})
		for e := range p.entries.All() {
			b.gained(p, e.Score)
		}
	}
	return b
}
