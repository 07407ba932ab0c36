package fsm

import (
	"errors"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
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

	Work, Script int64 // as in Limits
	Memory       int64 // as in Limits; here it only decides how much a script may take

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
	case err != nil:
		return replies, err
	case !c.Strained() || q.Divisible && len(replies) > 0:
		c.countCrossed()
		return replies, nil
	case q.Light:
		return nil, ErrCostly
	}

	defer s.detach()()
	if q.Divisible {
		q.Ops = firstUnit(q.Ops)
	}
	part, release := s.excerpt(q.Ops)
	defer release()
	c = s.reading(part, q)
	defer c.countCrossed()
	return c.answer(q)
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

// detach waits for a turn to run a costly read, and returns what ends it.
func (s *State) detach() (done func()) {
	if s.detached == nil {
		return func() {}
	}
	s.detached <- struct{}{}
	return func() { <-s.detached }
}

// readLater answers a costly read that stands among writes. It runs on a frozen
// copy when its reply is sent.
func (c *call) readLater(op *Op) {
	const dataPerCopiedByte = 32
	s, q := c.state, Query{Ops: op.Append(nil), Work: c.MaxWork, Stale: true}
	named, everything := keysOf(q.Ops)
	size := 0
	for key := range named {
		if o := c.FindIn(key.DB, []byte(key.Name)); o != nil {
			size += keyspace.PerKey + c.SizeOf(o)/dataPerCopiedByte
		}
	}
	if everything {
		size += 1 << 20
	}
	if size > c.Out.Room() {
		c.Out.Overflow()
		return
	}
	part := s.space.Excerpt(named, everything)
	c.Out.Later(size, func(w *resp.Writer) {
		done := s.detach()
		replies, _ := s.reading(part, q).answer(q) // which have been understood once
		done()
		w.Reply(replies[0])
	})
}

func (s *State) reading(space *keyspace.Space, q Query) *call {
	c := s.newCall(space.Reading(q.Time), MaxLevel, Limits{Work: q.Work, Script: q.Script})
	c.scriptMemory = scriptMemory(q.Memory)
	return c
}

func (c *call) answer(q Query) ([]resp.Reply, error) {
	replies, err := c.runAll(q.Ops)
	if c.ClockBehind() && !q.Stale {
		return nil, ErrClockBehind
	}
	return replies, err
}

// excerpt returns a keyspace that answers the reads as s does now, whatever becomes
// of s, until it is released. It copies no member.
func (s *State) excerpt(ops []byte) (part *keyspace.Space, release func()) {
	named, everything := keysOf(ops)
	s.excerpting.Lock()
	defer s.excerpting.Unlock()
	s.mu.RLock()
	defer s.mu.RUnlock()
	for cmd := range each(ops) {
		if cmd.Has(command.Scripted) {
			return s.space.Excerpt(nil, true), s.space.Pin()
		}
	}
	return s.space.Excerpt(named, everything), func() {}
}

// keysOf returns the keys that reads look inside, and whether they need all others too.
func keysOf(ops []byte) (named map[keyspace.Key]bool, everything bool) {
	named = map[keyspace.Key]bool{}
	for cmd, op := range each(ops) {
		if k := cmd.Keys; k == (command.Keys{}) || k.Last < 0 && !cmd.Has(command.Bulky) { // which look inside no map
			everything = true
			continue
		}
		keys, _ := cmd.Keys.Of(op.Args)
		for _, key := range keys {
			named[keyspace.Key{DB: op.DB, Name: string(key)}] = true
		}
	}
	return named, everything
}
