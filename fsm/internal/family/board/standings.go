package board

import (
	"bytes"
	"iter"
	"slices"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/resp"
)

// standings are entries, best first, and the way to rank them. A position counts
// the entries ahead of one, and a rank is what clients are told.
type standings struct {
	*period
	order order
	ranks ranking
	plain bool // the entries are a sorted set, to be read from its end

	group       []byte // or nil for all
	first, stop int    // its places in the period's map of groups
}

func (b *board) standings(now int64) standings { return b.standingsIn(b.periodAt(now)) }

func (b *board) standingsIn(number int64) standings {
	return standings{period: b.period(number), order: b.order, ranks: b.ranks}
}

func (s standings) within(group []byte) standings {
	prefix := appendGroup(nil, group)
	s.group, s.first, s.stop = group, before(s.grouped, prefix), before(s.grouped, append(prefix, 0xFF, 0xFF))
	return s
}

func (s standings) total() int {
	if s.group != nil {
		return s.stop - s.first
	}
	return s.entries.Len()
}

// A standing is an entry and its position.
type standing struct {
	entry
	position int
}

func (s standings) find(member []byte) (standing, bool) {
	place := s.entries.Find(member)
	switch e := entry(place.Entry); {
	case !place.Found:
		return standing{}, false
	case s.plain:
		return standing{e, s.entries.Len() - 1 - place.Rank()}, true
	case s.group == nil:
		return standing{e, place.Rank()}, true
	case !slices.ContainsFunc(e.details().groups, func(group []byte) bool { return bytes.Equal(group, s.group) }):
		return standing{}, false
	default:
		return standing{e, before(s.grouped, groupedName(s.group, e)) - s.first}, true
	}
}

// between yields the entries at the positions [start, stop).
func (s standings) between(start, stop int) iter.Seq[skiplist.Entry] {
	if total := s.total(); s.plain {
		return s.entries.Range(total-stop, total-start, true)
	} else if s.group == nil {
		return s.entries.Range(start, stop, false)
	}
	return func(yield func(skiplist.Entry) bool) {
		for e := range s.grouped.Range(s.first+start, s.first+stop, false) {
			if !yield(s.entryNamed(e.Member)) {
				return
			}
		}
	}
}

// entryNamed returns the entry that a name in the map of groups stands for.
func (s standings) entryNamed(name []byte) skiplist.Entry {
	const maxHashedBytes = 256
	key, rest := name[1+len(s.group):], name[1+len(s.group)+8:]
	order, member := rest[:tieBytes(rest)+arrivalBytes], rest[tieBytes(rest)+arrivalBytes:]
	if len(member) <= maxHashedBytes {
		return s.entries.Find(member).Entry
	}
	// No two entries have arrived together, so a long member is found by its place, and is never read.
	return s.entries.At(s.entries.CountBefore(skiplist.Entry{Score: sortable(key), Value: order}))
}

func (s standings) at(position int) (e entry) {
	for first := range s.between(position, position+1) {
		e = entry(first)
	}
	return e
}

// outranking returns how many entries rank better.
func (s standings) outranking(m standing) int {
	switch {
	case s.ranks == ordinalRanks:
		return m.position
	case s.group != nil:
		return before(s.grouped, tierName(s.group, m.entry)) - s.first
	}
	return s.ahead(m.entry)
}

func (s standings) rank(m standing) int {
	switch {
	case s.ranks != denseRanks:
		return 1 + s.outranking(m)
	case s.group != nil:
		return 1 + before(s.groupTiers, tierName(s.group, m.entry)) - before(s.groupTiers, appendGroup(nil, s.group))
	}
	return 1 + before(s.tiers, tierName(nil, m.entry))
}

func (s standings) score(e entry) float64 {
	if s.plain {
		return e.Score
	}
	return s.order.sortKey(e.Score)
}

// writeEntry writes a map, and has extra write so many more of its fields.
func (s standings) writeEntry(w *resp.Writer, e entry, rank, more int, extra func()) {
	d := e.details()
	if d.sub != 0 {
		more++
	}
	w.Map(5 + more + min(len(d.groups), 1))
	w.String("rank")
	w.Int(rank)
	w.String("member")
	w.Bulk(e.Member)
	w.String("score")
	w.Float(s.score(e))
	if w.String("meta"); len(d.meta) > 0 {
		w.Bulk(d.meta)
	} else {
		w.Null()
	}
	writeOptional(w, "at", d.at, !s.plain)
	if extra(); d.sub != 0 {
		w.String("subscore")
		w.Float(s.order.sortKey(d.sub))
	}
	if len(d.groups) > 0 {
		w.String("groups")
		w.Array(len(d.groups))
	}
	for _, group := range d.groups {
		w.Bulk(group)
	}
}

func writeOptional(w *resp.Writer, name string, value int64, applies bool) {
	if w.String(name); applies {
		w.Int64(value)
	} else {
		w.Null()
	}
}

// progress is what a submission's reply says beyond the entry.
type progress struct {
	changed bool
	rank    int // before, or zero
	score   float64
}

func (s standings) progressOf(member []byte) progress {
	if m, ok := s.find(member); ok {
		return progress{rank: s.rank(m), score: s.score(m.entry)}
	}
	return progress{}
}

func (p *progress) write(w *resp.Writer) {
	w.String("changed")
	w.Bool(p.changed)
	writeOptional(w, "previous_rank", int64(p.rank), p.rank > 0)
	if w.String("previous_score"); p.rank > 0 {
		w.Float(p.score)
	} else {
		w.Null()
	}
}

// writeOne writes a member's entry, and the progress unless that is nil.
func (s standings) writeOne(w *resp.Writer, member []byte, past *progress) {
	m, ok := s.find(member)
	more := 2
	if !ok {
		w.Null()
		return
	} else if past != nil {
		more += 3
	}
	s.writeEntry(w, m.entry, s.rank(m), more, func() {
		w.String("total")
		w.Int(s.total())
		w.String("percentile")
		if w.Float(float64(100*(s.total()-s.outranking(m))) / float64(s.total())); past != nil {
			past.write(w)
		}
	})
}

// writeRange writes the entries at the positions [start, stop). Only the first
// rank takes a search.
func (s standings) writeRange(w *resp.Writer, start, stop int) {
	if w.Array(stop - start); start == stop || w.Stopped() {
		return
	}
	firstRank := start + 1
	if s.ranks != ordinalRanks {
		firstRank = s.rank(standing{s.at(start), start})
	}
	render := func(w *resp.Writer, entries iter.Seq[skiplist.Entry]) {
		position, rank, previous := start, firstRank, entry{}
		for e := range entries {
			switch {
			case w.Stopped():
				return
			case position == start, s.ranks != ordinalRanks && previous.tiesWith(entry(e)):
			case s.ranks == denseRanks:
				rank++
			default:
				rank = position + 1
			}
			s.writeEntry(w, entry(e), rank, 0, func() {})
			position, previous = position+1, entry(e)
		}
	}
	const fieldBytes = 80
	if s.group != nil || !w.Costly((stop-start)*(members.BytesPerEntry(s.entries)+fieldBytes)) {
		render(w, s.between(start, stop))
		return
	}
	lo, hi := start, stop // as ranks of the map
	if total := s.total(); s.plain {
		lo, hi = total-stop, total-start
	}
	view := s.entries.Freeze(lo, hi, s.plain)
	w.Later(view.Size(), func(w *resp.Writer) { render(w, view.All()) })
}

func (s standings) writeAmong(w *resp.Writer, names [][]byte) {
	var friends []standing
	for _, member := range names {
		if m, ok := s.find(member); ok {
			friends = append(friends, m)
		}
	}
	slices.SortFunc(friends, func(a, b standing) int { return a.position - b.position })
	friends = slices.CompactFunc(friends, func(a, b standing) bool { return a.position == b.position })
	w.Array(len(friends))
	for i, f := range friends {
		s.writeEntry(w, f.entry, s.rank(f), 1, func() {
			w.String("position")
			w.Int(i + 1)
		})
	}
}
