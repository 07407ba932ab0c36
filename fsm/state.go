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
//
// What a command may do depends on the level of its batch (level.go), and what
// it may cost on that batch's limits.
//
// Package keyspace holds the keys, package handler is what a command works with,
// and the packages under family hold the commands and their types of key.
package fsm

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/fsm/internal/script"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
)

// A State is one replica of the data. It is safe for concurrent use.
type State struct {
	mu      sync.RWMutex
	space   keyspace.Space
	upload  upload
	scripts script.Store
	level   Level // the highest of any batch

	writeDraws atomic.Uint64 // varies what writes pick at random, alike on every replica
	lastMicros int64         // the latest time that a script which may write was told

	notify    atomic.Pointer[func([]Key)]
	listener  atomic.Pointer[func([]Message)]
	crossSlot atomic.Uint64
	needs     needs
	draws     atomic.Uint64 // varies the replies of reads that pick at random

	// These are as of the latest change.
	bytes, keys, clock atomic.Int64
	slots              atomic.Pointer[Slots]
	sweeping           atomic.Bool
	rules              atomic.Pointer[placement.Rules]

	straining  atomic.Bool   // see Straining
	detached   chan struct{} // holds a token for each read that runs on an excerpt
	excerpting sync.Mutex    // held, with mu for reading, while one is made
}

// A Key names a key in a database.
type Key struct {
	DB   int
	Name string
}

// New returns an empty State.
func New() *State {
	// Costly reads leave half of the CPUs to the log.
	return &State{detached: make(chan struct{}, max(runtime.GOMAXPROCS(0)/2, 1))}
}

// Seed sets the secret that keys all hashing, unless one is set already. It
// must come before the first write.
func (s *State) Seed(seed uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.Seed(seed)
}

// Notify has f called after each Apply that created sorted sets or lists, or added to
// streams, with their keys, and with nil after Restore. F may read the state but must not block.
func (s *State) Notify(f func(created []Key)) { s.notify.Store(&f) }

func (s *State) announce(created []Key) {
	if f := s.notify.Load(); f != nil {
		(*f)(created)
	}
}

// Limits bound what a command, or a transaction, may cost. They travel with the
// operations, so every replica decides alike. Zero is no limit.
type Limits struct {
	Memory int64 // in bytes of data, as Bytes estimates them
	Work   int64 // in steps
	Script int64 // in steps, for scripts; zero is DefaultScriptWork
}

// ErrOutOfMemory is the reply to a command that the data has no room for.
var ErrOutOfMemory = handler.ErrOutOfMemory

// A Batch is committed operations, with all that decides what they do.
type Batch struct {
	Ops    []byte
	Time   int64 // Unix milliseconds
	Level  Level
	Limits Limits
	// Share is the steps after which the remaining operations are left unrun, or
	// zero. The first always runs, and no transaction is cut.
	Share int64
	// News, if set, is told the batch's filled keys and published messages, as the functions
	// given to Notify and Listen are. Unlike those, it is called even if there are none.
	News func([]Key, []Message)
}

// An Interest is how much a replica wants the replies to a batch.
type Interest uint8

// The interests.
const (
	NoReplies    Interest = iota
	LightReplies          // unless the reads among them are costly
	AllReplies
)

// Run moves the clock to the batch's time, and runs its operations as one atomic
// step. It returns a reply for each that ran, or nil if those are not wanted.
//
// A command that fails is answered with an error reply. An error from Run means
// that the operations cannot be understood, and the replica must stop.
func (s *State) Run(b Batch, interest Interest) ([]resp.Reply, error) {
	s.mu.Lock()
	fault.Trap(b.Ops)
	if s.level = max(s.level, b.Level); b.Level > FirstLevel {
		s.space.NoteLeap(b.Time)
	}
	if s.space.Advance(b.Time); s.upload.abandonedBy(s.space.Clock()) {
		s.upload.drop()
	}
	c := s.newCall(s.space.Writing(), b.Level, b.Limits)
	if c.share, c.Out.Discard = int(b.Share), interest == NoReplies; interest == LightReplies {
		c.Tolerance = LightSteps
	}
	replies, err := c.runAll(b.Ops)
	c.countCrossed()
	fault.Worked(c.Steps + c.Strain)
	if s.straining.Store(false); c.RunsTasks {
		s.space.RunTasks(c.Rates, c.publishBoardEvent)
	}
	s.space.Sweep()
	s.space.Reap()
	s.measure()
	s.mu.Unlock()

	created := make([]Key, len(c.Created()))
	for i, key := range c.Created() {
		created[i] = Key(key)
	}
	if len(created) > 0 {
		s.announce(created)
	}
	if b.News != nil {
		b.News(created, c.published)
	}
	if len(c.published) > 0 {
		s.broadcast(c.published)
	}
	return replies, err
}

// Straining reports whether the batch in progress has many reads, which only this
// replica runs. It may then take longer than the others do.
func (s *State) Straining() bool { return s.straining.Load() }

// Apply is Run at the latest level, without limits.
func (s *State) Apply(now int64, ops []byte, wantReplies bool) ([]resp.Reply, error) {
	interest := NoReplies
	if wantReplies {
		interest = AllReplies
	}
	return s.Run(Batch{Ops: ops, Time: now, Level: MaxLevel}, interest)
}

// Clock returns the highest time that has been applied, since any SetBack.
func (s *State) Clock() int64 { return s.clock.Load() }

// SetBack moves a clock that has run ahead back to the given time. What has expired
// stays gone, and what was given a deadline meanwhile keeps the time that it has left.
// It is of level 2.
func (s *State) SetBack(to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.upload.id != "" {
		s.upload.deadline -= max(s.space.Clock()-to, 0)
	}
	s.space.SetBack(to)
	s.lastMicros = 0
	s.measure()
}

// Due reports whether applying the time now would expire keys, reset boards or free memory.
func (s *State) Due(now int64) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.space.Due(now) || s.level > FirstLevel && s.space.TaskDue(now) || s.upload.abandonedBy(now)
}
