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
	b, first := v.(*board), w.Version() == 1
	w.Bytes([]byte(strings.Join(b.words(), " ")))
	w.Uvarint(b.arrivals)
	if keyspace.EncodeMap(w, b.tokens, b.tokens.CountThrough(float64(now)), false); !first {
		b.encode(w)
		keyspace.EncodeMap(w, b.banned, 0, false)
		keyspace.EncodeMap(w, b.resets, 0, false)
	}
	periods := slices.DeleteFunc(slices.Clone(b.kept(now)), func(p period) bool { return p.entries.Len() == 0 })
	w.Uvarint(uint64(len(periods)))
	for _, p := range periods {
		if w.Uint64(uint64(p.number)); first {
			encodeFirstVersion(w, p.entries)
		} else {
			keyspace.EncodeMap(w, p.entries, 0, true)
			keyspace.EncodeMap(w, p.lapses, 0, false)
		}
	}
}

// encodeFirstVersion writes entries without subscores, which there have a zero for their tie.
func encodeFirstVersion(w *snapshot.Writer, entries *skiplist.Map) {
	var value []byte
	w.Uvarint(uint64(entries.Len()))
	for e := range entries.All() {
		value = append(append(value[:0], 0), e.Value[1:]...)
		w.Uint64(math.Float64bits(e.Score))
		w.Bytes(e.Member)
		if w.Bytes(value); w.Err() != nil {
			return
		}
	}
}

func (c *calendar) encode(w *snapshot.Writer) {
	w.Uint64(uint64(c.oldest))
	w.Uint64(uint64(c.announced))
	w.Uvarint(uint64(len(c.eras)))
	for _, e := range c.eras {
		for _, n := range [...]int64{int64(e.reset), e.interval, e.shift, e.first, e.slot, e.start} {
			w.Uint64(uint64(n))
		}
	}
}

func (b *board) decodeCalendar(d *keyspace.Decoder) {
	const most = 1 << 50 // which keeps sums from overflowing
	next := func() int64 {
		n := int64(d.Uint64())
		d.Check(n == math.MinInt64 || -most < n && n < most, "a board's calendar is out of range")
		return n
	}
	b.oldest, b.announced = next(), next()
	for range min(d.Uvarint(), maxHistory+2) {
		e := era{timetable{schedule(next()), next(), next()}, next(), next(), next()}
		ok := e.reset < periodically || e.reset == periodically && 0 < e.interval && e.interval <= maxSeconds
		if d.Check(ok && (len(b.eras) == 0 || b.eras[len(b.eras)-1].first < e.first), "a board's calendar makes no sense"); ok {
			b.eras = append(b.eras, e)
		}
	}
}

func decode(d *keyspace.Decoder) keyspace.Value {
	words, first := d.Text(nil), d.Version() == 1
	rules, err := parseRules(bytes.Fields(words))
	if d.Check(err == nil && (!first || rules.lifetime == 0), "a board has unknown rules"); err != nil {
		rules = defaultRules
	}
	d.Count(perBoard - int64(len(words)))
	b := newBoard(rules, d.Seed())
	b.arrivals = d.Uvarint()
	if b.tokens = d.Map(false, checkTime(d)); !first {
		b.decodeCalendar(d)
		b.banned, b.resets = optionalMap(d, func(*skiplist.Entry) {}), optionalMap(d, func(*skiplist.Entry) {})
	}
	for n := d.Uvarint(); n > 0 && d.Err() == nil; n-- {
		p := period{number: int64(d.Uint64())}
		if len(b.periods) > 0 && p.number <= b.periods[len(b.periods)-1].number {
			d.Reject("a board's periods are out of order")
			break
		} else if d.Measuring() {
			b.periods = b.periods[:0] // only the latest is needed
		}
		b.decodePeriod(d, &p)
		b.periods = append(b.periods, p)
	}
	return b
}

func checkTime(d *keyspace.Decoder) func(*skiplist.Entry) {
	return func(e *skiplist.Entry) { d.Check(1 <= e.Score && e.Score <= 1<<53, "a time is out of range") }
}

// optionalMap reads one that is nil, and counts for nothing, if it is empty.
func optionalMap(d *keyspace.Decoder, visit func(*skiplist.Entry)) *skiplist.Map {
	empty := true
	m := d.Map(false, func(e *skiplist.Entry) {
		empty = false
		visit(e)
	})
	if empty {
		d.Count(-keyspace.PerMap)
		return nil
	}
	return m
}

func (b *board) decodePeriod(d *keyspace.Decoder, p *period) {
	var tier []byte
	if b.dense() {
		d.Count(keyspace.PerMap)
	}
	p.entries = d.Map(true, func(stored *skiplist.Entry) {
		if d.Version() == 1 && len(stored.Value) > 0 {
			stored.Value[0] = noSubscore
		}
		e := entry(*stored)
		details, ok := parseDetails(e.Value)
		if d.Check(ok && len(details.groups) <= maxGroups && !math.IsNaN(details.sub), "an entry is malformed"); !ok {
			return
		}
		// The maps that follow from the entries count too, though those of groups only roughly.
		for _, group := range details.groups {
			d.Count(int64(keyspace.PerEntry + 1 + len(groupedName(group, e))))
		}
		if !b.dense() {
			return
		}
		if name := tierName(nil, e); !bytes.Equal(name, tier) {
			tier = name
			d.Count(int64(keyspace.PerEntry + 1 + len(name)))
		}
	})
	if d.Version() > 1 {
		p.lapses = optionalMap(d, checkTime(d))
	}
	if d.Err() != nil {
		return
	}
	p.reindex(b.dense(), b.seed)
	// A lapse without an entry is dropped, since a stream that is only measured cannot be checked for one.
	for _, lapse := range slices.Collect(p.lapses.All()) {
		if !p.entries.Find(lapse.Member).Found {
			p.lapses.Delete(lapse.Member)
		}
	}
}
