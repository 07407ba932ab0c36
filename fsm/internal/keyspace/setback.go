package keyspace

import (
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/skiplist"
)

// A leap is a long step of the clock. Most are only idle spells, but one may turn
// out to have been a mistake, and then tells which keys were written after it.
type leap struct {
	millis  int64
	version uint64 // of the space, just before
}

const (
	minLeapMillis = 2000
	maxLeaps      = 32
)

// NoteLeap comes before Advance. It keeps each leap until a longer one follows.
func (s *Space) NoteLeap(to int64) {
	millis := to - s.clock
	if millis < minLeapMillis || s.clock == 0 {
		return
	}
	n := len(s.leaps)
	for n > 0 && s.leaps[n-1].millis <= millis {
		n--
	}
	if n < maxLeaps {
		s.leaps = append(s.leaps[:n:n], leap{millis, s.version})
	}
}

// SetBack moves the clock back. What is over stays gone. Keys that were written
// after the leap which is being undone keep the time that they have left, and others
// their deadline. If there was no such leap, it may be the new time that is wrong, so
// nothing is shifted.
func (s *Space) SetBack(to int64) {
	from, since := s.clock, uint64(math.MaxUint64)
	if to >= from {
		return
	}
	for _, l := range s.leaps {
		if l.millis >= (from-to)/2 {
			since = l.version
		}
	}
	for more := true; more; {
		more = s.reap(from)
	}
	s.clock, s.leaps = to, nil
	for db := range s.dbs {
		for _, o := range s.filed(db, s.dbs[db].deadlines) {
			if o.version() > since {
				s.setDeadline(db, o, o.deadline-(from-to))
			}
		}
		for _, o := range s.filed(db, s.dbs[db].chores, s.dbs[db].tasks) {
			s.change(db, o, func(v Value) {
				if since != math.MaxUint64 {
					v.(Timed).SetBack(from, to, o.version() > since)
				}
			})
		}
	}
}

// filed returns the objects in indexes of times, each once.
func (s *Space) filed(db int, indexes ...*skiplist.Map) (objects []*Object) {
	for i, index := range indexes {
		for e := range index.All() {
			if !slices.ContainsFunc(indexes[:i], func(earlier *skiplist.Map) bool { return earlier.Find(e.Member).Found }) {
				objects = append(objects, s.stored(db, e.Member))
			}
		}
	}
	return objects
}
