package keyspace

import (
	"github.com/zraft/zraft/fsm/internal/rates"
)

// A Scheduled value is a Timed one with tasks that fall due as the clock moves, such as a board's
// reset. Clients can see them. So unlike freeing what has expired, they happen at the same log entry on every replica.
type Scheduled interface {
	Timed
	// NextTask returns when it next has one, or zero.
	NextTask() int64
	// RunTasks does what is due, up to about so many small things.
	RunTasks(now int64, budget int) TaskResult
}

// A TaskResult is what a value's tasks have done.
type TaskResult struct {
	Work    int
	Changed bool     // as far as WATCH is concerned
	Events  [][]byte // to be published
}

// taskWorkAtOnce bounds the work after one entry of the log: some milliseconds.
const taskWorkAtOnce = 8192

// TaskDue reports whether RunTasks would have something to do at time now.
func (s *Space) TaskDue(now int64) bool {
	for i := range s.dbs {
		if dueBy(s.dbs[i].tasks, max(now, s.clock)) {
			return true
		}
	}
	return false
}

// RunTasks does some of the tasks that are due, and passes on their events.
func (s *Space) RunTasks(r *rates.Table, publish func(key Key, event []byte)) {
	budget := taskWorkAtOnce
	for db := range s.dbs {
		for d := &s.dbs[db]; budget > 0 && dueBy(d.tasks, s.clock); {
			o := s.stored(db, d.tasks.At(0).Member)
			if o.expiredBy(s.clock) || s.isStray(db, o) { // which other replicas may have freed
				s.unlink(db, o)
				continue
			}
			var result TaskResult
			if o = s.change(db, o, func(v Value) { result = v.(Scheduled).RunTasks(s.clock, budget) }); result.Changed {
				s.touch(o)
			}
			for _, event := range result.Events {
				publish(Key{db, o.Key()}, event)
			}
			budget -= 4 + result.Work + len(result.Events) + r.TaskKeyBytes.Of(len(o.Key())*(1+len(result.Events)))
		}
	}
}
