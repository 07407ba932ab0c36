package keyspace

import "github.com/zraft/zraft/fsm/internal/skiplist"

// reapAtOnce bounds how many expired keys, and small parts of values, one Reap frees.
const reapAtOnce = 2048

func (db *database) expiredBy(now int64) int {
	if db.deadlines == nil {
		return 0
	}
	return db.deadlines.CountBelow(float64(now))
}

func dueBy(index *skiplist.Map, now int64) bool {
	return index.Len() > 0 && index.At(0).Score <= float64(now)
}

// wholeSeconds is the time by which chores are done as a matter of course, which
// keeps such moments few.
func wholeSeconds(now int64) int64 { return now / 1000 * 1000 }

func (s *Space) setDeadline(db int, o *Object, deadline int64) *Object {
	o, d := s.own(db, o), &s.dbs[db]
	if deadline == 0 {
		d.deadlines.Delete([]byte(o.Key()))
	} else if deadline != o.deadline {
		s.file(&d.deadlines, o.Key(), deadline)
	}
	o.deadline = deadline
	return o
}

func (s *Space) scheduleChore(db int, o *Object) {
	if v, ok := o.value.(Timed); ok {
		s.refile(&s.dbs[db].chores, o.Key(), v.NextChore(s.clock))
	}
	if v, ok := o.value.(Scheduled); ok {
		s.refile(&s.dbs[db].tasks, o.Key(), v.NextTask())
	}
}

// Due reports whether advancing to now would expire keys, end a phase or free memory.
func (s *Space) Due(now int64) bool {
	now = max(now, s.clock)
	for i := range s.dbs {
		if s.dbs[i].expiredBy(now) > 0 || dueBy(s.dbs[i].chores, wholeSeconds(now)) {
			return true
		}
	}
	return s.Sweeping()
}

// Reap frees some of what is over.
func (s *Space) Reap() { s.reap(wholeSeconds(s.clock)) }

// reap frees some of the keys that have expired, and of what values had outlived
// by the given time. It reports whether there was any.
func (s *Space) reap(choresBy int64) bool {
	budget := reapAtOnce
	for db := range s.dbs {
		d := &s.dbs[db]
		n := min(d.expiredBy(s.clock), max(budget, 0))
		for range n {
			s.unlink(db, s.stored(db, d.deadlines.At(0).Member))
		}
		s.expired += n
		for budget -= n; budget > 0 && dueBy(d.chores, choresBy); budget-- {
			s.change(db, s.stored(db, d.chores.At(0).Member), func(v Value) { budget -= v.(Timed).Tidy(s.clock, budget) })
		}
	}
	return budget < reapAtOnce
}

// Expired counts the keys that this replica has freed by expiry.
func (s *Space) Expired() int { return s.expired }

// CountKeys counts a database's keys and those that will expire, and gives the mean
// of the milliseconds that a sample of those have left at time now.
func (s *Space) CountKeys(db int, now int64) (keys, expiring int, meanTTL int64) {
	d := &s.dbs[db]
	expired := d.expiredBy(s.clock)
	keys, expiring = d.keys.Len()-expired, d.deadlines.Len()-expired
	samples := min(expiring, 32)
	for j := range samples {
		deadline := d.deadlines.At(expired + (2*j+1)*expiring/(2*samples)).Score
		meanTTL += max(int64(min(deadline, 1<<62))-now, 0) / int64(samples)
	}
	return keys, expiring, meanTTL
}
