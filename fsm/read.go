package fsm

import (
	"errors"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

var (
	// ErrClockBehind reports a read that met a key which is due to expire. The
	// clock must move through the log first, so that no later read can see the key again.
	ErrClockBehind = errors.New("the state's clock is behind")
	// ErrCostly reports reads that are more than a Light query takes on.
	ErrCostly = errors.New("the reads are costly")
)

// A Query is operations that change nothing.
type Query struct {
	Ops  []byte
	Time int64 // Unix milliseconds; the state's clock counts if that is later
	Work int64 // as in Limits

	Stale     bool // show a key until the state's clock expires it, and never give ErrClockBehind
	Divisible bool // it will do to run only the first few, though no transaction is cut
	Light     bool // give ErrCostly instead of taking long
}

// Query runs reads as one atomic step, and returns a reply for each that ran.
// It holds up writes for some milliseconds at most: what would take longer runs
// on a frozen copy.
func (s *State) Query(q Query) ([]resp.Reply, error) {
	s.mu.RLock()
	c := s.reading(q)
	c.tolerance = LightSteps
	replies, err := c.answer(q)
	s.mu.RUnlock()
	switch {
	case err != nil || !c.strained() || q.Divisible && len(replies) > 0:
		return replies, err
	case q.Light:
		return nil, ErrCostly
	}

	if s.detached != nil {
		s.detached <- struct{}{}
		defer func() { <-s.detached }()
	}
	if q.Divisible {
		q.Ops = firstUnit(q.Ops)
	}
	return s.excerpt(q.Ops).reading(q).answer(q)
}

// Read runs operations that change nothing, as one atomic step at time now.
// It returns ErrClockBehind if they meet a key that has expired by now but not
// by the state's clock.
func (s *State) Read(now int64, ops []byte) ([]resp.Reply, error) {
	return s.Query(Query{Ops: ops, Time: now})
}

// ReadStale is like Read, but shows a key until the state's clock expires it.
func (s *State) ReadStale(now int64, ops []byte) ([]resp.Reply, error) {
	return s.Query(Query{Ops: ops, Time: now, Stale: true})
}

func (s *State) reading(q Query) *call {
	return &call{State: s, now: max(s.clock, q.Time), level: MaxLevel, limits: Limits{Work: q.Work}}
}

func (c *call) answer(q Query) ([]resp.Reply, error) {
	replies, err := c.runAll(q.Ops)
	if c.clockBehind && !q.Stale {
		return nil, ErrClockBehind
	}
	return replies, err
}

// Vet returns the reply with which a replica would refuse the operations, as one
// unit, if it kept to these limits. It is for a level whose entries have none.
func (s *State) Vet(ops []byte, limits Limits) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c := call{State: s, now: s.clock, level: MaxLevel, limits: limits, rest: wire.NewDecoder(ops)}
	return c.foresee(uint64(len(ops)))
}

// excerpt returns a state that answers the reads as s does now, whatever becomes
// of s. It copies no member.
func (s *State) excerpt(ops []byte) *State {
	named, everything := map[Key]bool{}, false
	for cmd, op := range each(ops) {
		if k := cmd.Keys; k == (keySpec{}) || k.Last < 0 { // which look inside no list
			everything = true
			continue
		}
		keys, _ := cmd.Keys.Of(op.Args)
		for _, key := range keys {
			named[Key{op.DB, string(key)}] = true
		}
	}

	s.excerpting.Lock()
	defer s.excerpting.Unlock()
	s.mu.RLock()
	defer s.mu.RUnlock()
	part := &State{keyspace: keyspace{seed: s.seed, clock: s.clock, births: birthLog{count: s.births.count}}}
	part.draws.Store(s.draws.Add(1) << 32)
	if everything {
		s.epoch++ // which only writers read
		for i := range s.dbs {
			part.dbs[i].keys, part.dbs[i].deadlines = s.dbs[i].keys.Clone(), s.dbs[i].deadlines.Clone()
		}
	}
	for key := range named {
		if o := s.stored(key.DB, []byte(key.Name)); o != nil {
			part.substitute(key.DB, o.copy((*skiplist.Map).Clone))
		}
	}
	return part
}
