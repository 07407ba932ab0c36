package keyspace

import (
	"github.com/zraft/zraft/fsm/internal/rates"
)

// A Dutiful value is a Timed one with things to do as the clock moves, which clients can see. Unlike
// freeing what is over, those happen at the same log entry on every replica.
type Dutiful interface {
	Timed
	// NextDuty returns when it next has one, or zero.
	NextDuty() int64
	// Attend does what is due, up to about so many small things.
	Attend(now int64, budget int) Duty
}

// A Duty is what a value has done.
type Duty struct {
	Work    int
	Changed bool     // as far as WATCH is concerned
	News    [][]byte // to be published
}

// dutiesAtOnce bounds the work after one entry of the log: some milliseconds.
const dutiesAtOnce = 8192

// DutyDue reports whether Attend would have something to do at time now.
func (s *Space) DutyDue(now int64) bool {
	for i := range s.dbs {
		if dueBy(s.dbs[i].duties, max(now, s.clock)) {
			return true
		}
	}
	return false
}

// Attend does some of the duties that are due, and passes on their news.
func (s *Space) Attend(r *rates.Table, publish func(key Key, news []byte)) {
	budget := dutiesAtOnce
	for db := range s.dbs {
		for d := &s.dbs[db]; budget > 0 && dueBy(d.duties, s.clock); {
			o := s.stored(db, d.duties.At(0).Member)
			if o.expiredBy(s.clock) || s.isStray(o) { // which other replicas may have freed
				s.unlink(db, o)
				continue
			}
			var duty Duty
			if o = s.change(db, o, func(v Value) { duty = v.(Dutiful).Attend(s.clock, budget) }); duty.Changed {
				s.touch(o)
			}
			for _, news := range duty.News {
				publish(Key{db, o.Key()}, news)
			}
			budget -= 4 + duty.Work + len(duty.News) + r.DutyKeyBytes.Of(len(o.Key())*(1+len(duty.News)))
		}
	}
}
