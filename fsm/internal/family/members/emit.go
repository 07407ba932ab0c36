package members

import (
	"iter"

	"github.com/zraft/zraft/fsm/internal/handler"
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
	withValues                 // members and values: flat in RESP2, pairs in RESP3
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

func (l layout) pairsInRESP3() bool { return l == withScores || l == withValues }

// begin announces n entries.
func (l layout) begin(w *resp.Writer, n int) {
	switch {
	case l == memberSet:
		w.Set(n)
	case l == fieldMap:
		w.Map(n)
	case l == flatScores, l.pairsInRESP3() && !w.RESP3:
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
		if l == pairedScores || l.pairsInRESP3() && w.RESP3 {
			w.Array(2)
		}
		if l != values {
			w.Bulk(e.Member)
		}
		switch l {
		case values, fieldMap, withValues:
			w.Bulk(e.Value)
		case withScores, pairedScores, flatScores:
			w.Float(e.Score)
		case members, memberSet:
		}
	}
}

// A span is the ranks [start, stop) of a map, and a direction to go through them.
type span struct {
	start, stop int
	reverse     bool
}

func whole(set *skiplist.Map) span { return span{stop: set.Len()} }

func (s span) len() int { return max(s.stop-s.start, 0) }

// emit replies with part of a map. A long reply is rendered later from a
// frozen view, so that it holds up no write.
func emit(c *handler.Call, set *skiplist.Map, s span, l layout) {
	l.begin(&c.Out, s.len())
	if s.len() == 0 || c.Out.Stopped() {
		return
	}
	if !c.Out.Costly(s.len() * BytesPerEntry(set)) {
		l.write(&c.Out, set.Range(s.start, s.stop, s.reverse))
		return
	}
	view := set.Freeze(s.start, s.stop, s.reverse)
	c.Out.Later(view.Size(), func(w *resp.Writer) { l.write(w, view.All()) })
}

// BytesPerEntry estimates what an entry of a map adds to a reply.
func BytesPerEntry(set *skiplist.Map) int { return set.Bytes()/set.Len() + 16 }

// Emit replies with the members of a map.
func Emit(c *handler.Call, set *skiplist.Map) { emit(c, set, whole(set), members) }
