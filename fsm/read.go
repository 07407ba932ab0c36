package fsm

import (
	"errors"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

var (
	// ErrClockBehind reports a read that met a key which is due to expire. The
	// clock must move through the log first, so that no later read can see the key again.
	ErrClockBehind = errors.New("the state's clock is behind")
	// ErrCostly reports reads that are more than a Light query takes on.
	ErrCostly = handler.ErrStrained
)

// LightSteps is the most that reads take while they hold up writes: some milliseconds.
const LightSteps = 50_000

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
	c := s.reading(&s.space, q)
	c.Tolerance = LightSteps
	replies, err := c.answer(q)
	s.mu.RUnlock()
	switch {
	case err != nil || !c.Strained() || q.Divisible && len(replies) > 0:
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
	return s.reading(s.excerpt(q.Ops), q).answer(q)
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

func (s *State) reading(space *keyspace.Space, q Query) *call {
	return s.newCall(space.Reading(q.Time), MaxLevel, Limits{Work: q.Work})
}

func (c *call) answer(q Query) ([]resp.Reply, error) {
	replies, err := c.runAll(q.Ops)
	if c.ClockBehind() && !q.Stale {
		return nil, ErrClockBehind
	}
	return replies, err
}

// Vet returns the reply with which a replica would refuse the operations, as one
// unit, if it kept to these limits. It is for a level whose entries have none.
func (s *State) Vet(ops []byte, limits Limits) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c := s.newCall(s.space.Reading(0), MaxLevel, limits)
	c.rest = wire.NewDecoder(ops)
	return c.foresee(uint64(len(ops)))
}

// excerpt returns a keyspace that answers the reads as s does now, whatever becomes
// of s. It copies no member.
func (s *State) excerpt(ops []byte) *keyspace.Space {
	named, everything := map[keyspace.Key]bool{}, false
	for cmd, op := range each(ops) {
		if k := cmd.Keys; k == (command.Keys{}) || k.Last < 0 { // which look inside no map
			everything = true
			continue
		}
		keys, _ := cmd.Keys.Of(op.Args)
		for _, key := range keys {
			named[keyspace.Key{DB: op.DB, Name: string(key)}] = true
		}
	}

	s.excerpting.Lock()
	defer s.excerpting.Unlock()
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.space.Excerpt(named, everything)
}
