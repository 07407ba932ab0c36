// Package fsm holds the keyspace and runs commands against it.
//
// Invariant: replicas that have applied the same operations with the same
// times hold the same state, on any CPU. So the package has no clock, network,
// disk or randomness of its own: time and the hash seed arrive through the
// log, reads change nothing, and Go's map order never decides anything.
//
// The state's clock is the highest time applied, and keys expire by it alone.
// An expired key is gone for every command at once. When its memory is freed
// is not part of the state, and may differ between replicas.
package fsm

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// ErrClockBehind reports a read that met a key which is due to expire. It must
// go through the log instead, so that no later read can see the key again.
var ErrClockBehind = errors.New("the state's clock is behind")

// A State is one replica of the data. It is safe for concurrent use.
type State struct {
	mu sync.RWMutex
	keyspace

	notify atomic.Pointer[func([]Key)]
	bytes  atomic.Int64
	draws  atomic.Uint64 // varies the replies of commands that pick at random
}

// A Key names a key in a database.
type Key struct {
	DB   int
	Name string
}

// New returns an empty State.
func New() *State { return new(State) }

// Seed sets the secret that keys all hashing, unless one is set already. It
// must come before the first write.
func (s *State) Seed(seed uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.seed == 0 {
		s.seed = seed | 1
	}
}

// Notify has f called after each Apply that created sorted sets, with their
// keys, and with nil after Restore. F may read the state but must not block.
func (s *State) Notify(f func(created []Key)) { s.notify.Store(&f) }

func (s *State) announce(created []Key) {
	if f := s.notify.Load(); f != nil {
		(*f)(created)
	}
}

// Apply moves the clock to now, in Unix milliseconds, and runs committed
// operations as one atomic step. It returns a reply for each if wanted.
//
// A command that fails is answered with an error reply. An error from Apply
// means that the operations cannot be understood, and the replica must stop.
func (s *State) Apply(now int64, ops []byte, wantReplies bool) ([]resp.Reply, error) {
	s.mu.Lock()
	s.clock = max(s.clock, now)
	if s.upload.abandonedBy(s.clock) {
		s.upload = upload{}
	}
	c := call{State: s, now: s.clock, writable: true}
	c.out.Discard = !wantReplies
	replies, err := c.runAll(ops)
	s.reap()
	s.measure()
	s.mu.Unlock()

	if len(c.created) > 0 {
		s.announce(c.created)
	}
	return replies, err
}

// Read runs operations that change nothing, as one atomic step at time now.
// It returns ErrClockBehind if they meet a key that has expired by now but not
// by the state's clock.
func (s *State) Read(now int64, ops []byte) ([]resp.Reply, error) {
	replies, behind, err := s.read(now, ops)
	if behind {
		return nil, ErrClockBehind
	}
	return replies, err
}

// ReadStale is like Read, but shows a key until the state's clock expires it.
func (s *State) ReadStale(now int64, ops []byte) ([]resp.Reply, error) {
	replies, _, err := s.read(now, ops)
	return replies, err
}

func (s *State) read(now int64, ops []byte) (replies []resp.Reply, behind bool, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c := call{State: s, now: max(s.clock, now)}
	replies, err = c.runAll(ops)
	return replies, c.clockBehind, err
}

// Due reports whether applying the time now would expire keys, reset boards or free memory.
func (s *State) Due(now int64) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for i := range s.dbs {
		if now := max(now, s.clock); s.dbs[i].expiredBy(now) > 0 || s.dbs[i].choreDueBy(now) {
			return true
		}
	}
	return s.upload.abandonedBy(now)
}

// runAll runs encoded operations in order.
func (c *call) runAll(ops []byte) ([]resp.Reply, error) {
	var replies []resp.Reply
	var op Op
	for i, d := 0, wire.NewDecoder(ops); d.More(); i++ {
		if i%skiplist.WarmSize == 0 {
			c.warm(d, &op)
		}
		cmd, err := op.decode(&d)
		if err != nil {
			return nil, err
		}
		if cmd.Has(command.Write) && !c.writable {
			return nil, fmt.Errorf("%s is not a read", cmd.Name)
		}
		switch {
		case c.skip > 0:
			c.skip--
		case c.out.Discard && cmd.Has(command.Read):
		default:
			c.run(cmd, op)
		}
		if !c.out.Discard && i == 0 { // the others are likely to be of this one's size
			rest := d
			replies = make([]resp.Reply, 0, min(len(ops)/(len(ops)-len(rest.Rest())), 4096))
		}
		if !c.out.Discard {
			replies = append(replies, c.out.Cut())
		}
	}
	return replies, nil
}
