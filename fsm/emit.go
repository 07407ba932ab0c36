package fsm

import (
	"iter"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/resp"
)

// A layout is how a reply presents entries.
type layout uint8

const (
	members      layout = iota // a flat array
	memberSet                  // the same, as a RESP3 set
	values                     // a flat array
	fieldMap                   // members and values, as a RESP3 map
	withScores                 // members and scores: flat in RESP2, pairs in RESP3
	pairedScores               // pairs in both protocols
	flatScores                 // flat in both protocols
)

func scoresIf(wanted bool) layout {
	if wanted {
		return withScores
	}
	return members
}

// begin announces n entries.
func (l layout) begin(w *resp.Writer, n int) {
	switch {
	case l == memberSet:
		w.Set(n)
	case l == fieldMap:
		w.Map(n)
	case l == flatScores, l == withScores && !w.RESP3:
		w.Array(2 * n)
	default:
		w.Array(n)
	}
}

func (l layout) write(w *resp.Writer, entries iter.Seq[skiplist.Entry]) {
	for e := range entries {
		if w.Stopped() {
			return
		}
		if l == pairedScores || l == withScores && w.RESP3 {
			w.Array(2)
		}
		if l != values {
			w.Bulk(e.Member)
		}
		switch l {
		case values, fieldMap:
			w.Bulk(e.Value)
		case withScores, pairedScores, flatScores:
			w.Float(e.Score)
		case members, memberSet:
		}
	}
}

// A span is the ranks [start, stop) of a list, and a direction to go through them.
type span struct {
	start, stop int
	reverse     bool
}

func whole(list *skiplist.Map) span { return span{stop: list.Len()} }

func (s span) len() int { return max(s.stop-s.start, 0) }

// emit replies with part of a list. A long reply is rendered later from a
// frozen view, so that it holds up no write.
func (c *call) emit(list *skiplist.Map, s span, l layout) {
	l.begin(&c.out, s.len())
	if s.len() == 0 || c.out.Stopped() {
		return
	}
	if !c.out.Costly(s.len() * bytesPerEntry(list)) {
		l.write(&c.out, list.Range(s.start, s.stop, s.reverse))
		return
	}
	view := list.Freeze(s.start, s.stop, s.reverse)
	c.out.Later(view.Size(), func(w *resp.Writer) { l.write(w, view.All()) })
}

// bytesPerEntry estimates what an entry of a list adds to a reply.
func bytesPerEntry(list *skiplist.Map) int { return list.Bytes()/list.Len() + 16 }
