package board

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/resp"
)

// standings are entries, best first, and the way to rank them. A position counts
// the entries ahead of one, and a rank is what clients are told.
type standings struct {
	rules
	period
	plain bool // the entries are a sorted set, to be read from its end
}

func (s standings) position(place *skiplist.Place) int {
	if s.plain {
		return s.entries.Len() - 1 - place.Rank()
	}
	return place.Rank()
}

// ahead returns how many entries rank better than the one at this position.
func (s standings) ahead(e skiplist.Entry, position int) int {
	if s.ranks == ordinalRanks {
		return position
	}
	return s.entries.CountBelow(e.Score)
}

func (s standings) rank(e skiplist.Entry, ahead int) int {
	if s.ranks == denseRanks {
		return 1 + s.scores.CountBelow(e.Score)
	}
	return 1 + ahead
}

// writeEntry begins a map that has room for more fields.
func (s standings) writeEntry(w *resp.Writer, e skiplist.Entry, rank, more int) {
	w.Map(5 + more)
	w.String("rank")
	w.Int(rank)
	w.String("member")
	w.Bulk(e.Member)
	if w.String("score"); s.plain {
		w.Float(e.Score)
	} else {
		w.Float(s.sortKey(e.Score))
	}
	if w.String("meta"); len(e.Value) > valueMetaAt {
		w.Bulk(e.Value[valueMetaAt:])
	} else {
		w.Null()
	}
	if w.String("at"); s.plain {
		w.Null()
	} else {
		w.Int64(int64(binary.BigEndian.Uint64(e.Value[valueTimeAt:])))
	}
}

func (s standings) writeOne(w *resp.Writer, member []byte) {
	place := s.entries.Find(member)
	if !place.Found {
		w.Null()
		return
	}
	total, ahead := s.entries.Len(), s.ahead(place.Entry, s.position(&place))
	s.writeEntry(w, place.Entry, s.rank(place.Entry, ahead), 2)
	w.String("total")
	w.Int(total)
	w.String("percentile")
	w.Float(float64(100*(total-ahead)) / float64(total))
}

// writeRange writes the entries at the positions [start, stop). Only the first
// rank takes a search.
func (s standings) writeRange(w *resp.Writer, start, stop int) {
	if w.Array(stop - start); start == stop || w.Stopped() {
		return
	}
	lo, hi := start, stop // as ranks of the map
	if total := s.entries.Len(); s.plain {
		lo, hi = total-stop, total-start
	}
	firstRank := start + 1
	if s.ranks != ordinalRanks {
		first := s.entries.At(start)
		firstRank = s.rank(first, s.ahead(first, start))
	}
	render := func(w *resp.Writer, entries iter.Seq[skiplist.Entry]) {
		position, rank, score := start, firstRank, 0.0
		for e := range entries {
			switch {
			case w.Stopped():
				return
			case position == start, e.Score == score && s.ranks != ordinalRanks:
			case s.ranks == denseRanks:
				rank++
			default:
				rank = position + 1
			}
			s.writeEntry(w, e, rank, 0)
			position, score = position+1, e.Score
		}
	}
	const fieldBytes = 80
	if !w.Costly((hi - lo) * (members.BytesPerEntry(s.entries) + fieldBytes)) {
		render(w, s.entries.Range(lo, hi, s.plain))
		return
	}
	view := s.entries.Freeze(lo, hi, s.plain)
	w.Later(view.Size(), func(w *resp.Writer) { render(w, view.All()) })
}

func (s standings) writeAmong(w *resp.Writer, names [][]byte) {
	type found struct {
		skiplist.Entry
		position int
	}
	var friends []found
	for _, member := range names {
		if place := s.entries.Find(member); place.Found {
			friends = append(friends, found{place.Entry, s.position(&place)})
		}
	}
	slices.SortFunc(friends, func(a, b found) int { return a.position - b.position })
	friends = slices.CompactFunc(friends, func(a, b found) bool { return a.position == b.position })
	w.Array(len(friends))
	for i, f := range friends {
		s.writeEntry(w, f.Entry, s.rank(f.Entry, s.ahead(f.Entry, f.position)), 1)
		w.String("position")
		w.Int(i + 1)
	}
}
