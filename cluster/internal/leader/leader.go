// Package leader is what a node does while Raft has it lead. It knows nothing of clients or of
// other shards.
//
// All of that belongs to one Term, which ends with its view. A term first commits an entry of its
// own, and only then may it serve. While it serves, it promises:
//
//   - A proposal that fails with peer.ErrRefused has changed nothing. After any other error it may
//     still be applied (term.go).
//   - A batch enters the log only at the cluster's level, stamped with the cluster's time (time.go).
//   - A read index covers every write that was acknowledged before it was asked for. A majority
//     confirms each one, so clocks play no part and there are no leases (quorum.go).
package leader

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
)

// Raft is this node's part in its Raft group.
type Raft interface {
	Apply(data []byte, timeout time.Duration) raft.ApplyFuture
	State() raft.RaftState
	CurrentTerm() uint64
	CommitIndex() uint64
	LastIndex() uint64
	Voters() []peer.Target
}

// Replica is what applies this node's log.
type Replica interface {
	State() *fsm.State
	Record() *shardmap.Record
	History() entry.History
	Time() time.Time
	Applied() uint64
	Backlogged(index uint64) bool
	Idle(ctx context.Context, seen uint64, d time.Duration) bool
}

// Shard is what the node knows of the shard that its group serves.
type Shard interface {
	RootID() string
	// Candidate reports whether the group has yet to win the shard, and so must not serve.
	Candidate() bool
}

// Config configures a Leader.
type Config struct {
	Self    raft.ServerID
	Raft    Raft
	Replica Replica
	Shard   Shard
	Net     peer.Client
	Views   *view.Current
	Level   func() fsm.Level

	ElectionTimeout time.Duration
	Now             func() time.Time // this node's wall clock
	Faults          fault.Points
	Log             *slog.Logger
	ClockAhead      prometheus.Gauge
	ClockSetBacks   prometheus.Counter
}

// A Leader passes requests to the term that this node serves, and refuses them with
// call.ErrNotLeader while there is none.
type Leader struct {
	cfg     Config
	serving atomic.Pointer[Term]      // the last that began to serve; its view may have ended
	paused  atomic.Pointer[view.View] // in which no entry may be appended

	// An old term may still be at work when the next begins, so these outlast terms.
	appendingPieces sync.Mutex
	changingRecord  sync.Mutex
}

// New returns a Leader without a term.
func New(cfg Config) *Leader { return &Leader{cfg: cfg} }

func (l *Leader) term() (*Term, error) {
	if t := l.serving.Load(); t != nil && t.view == l.cfg.Views.Get() && !l.cfg.Shard.Candidate() {
		return t, nil
	}
	return nil, call.ErrNotLeader
}

// Serving reports whether this node leads, and takes requests.
func (l *Leader) Serving() bool {
	_, err := l.term()
	return err == nil
}

// StopServing ends the view, so that the node has to begin its term again.
func (l *Leader) StopServing() {
	l.serving.Store(nil)
	l.cfg.Views.Renew()
}

// Pause has a view's term refuse all proposals until resume is called. It fails if that term is
// paused already, or the view has ended.
func (l *Leader) Pause(v *view.View) (resume func(), ok bool) {
	before := l.paused.Load()
	if before == v || v != l.cfg.Views.Get() || !l.paused.CompareAndSwap(before, v) {
		return nil, false
	}
	return func() { l.paused.CompareAndSwap(v, nil) }, true
}

// Propose is that of the serving term.
func (l *Leader) Propose(e entry.Entry) (replica.Outcome, error) {
	t, err := l.term()
	if err != nil {
		return replica.Outcome{}, err
	}
	return t.Propose(e)
}

// ChangeRecord is that of the serving term.
func (l *Leader) ChangeRecord(change func(*shardmap.Record) error) error {
	t, err := l.term()
	if err != nil {
		return err
	}
	return t.ChangeRecord(change)
}

// A ReadIndex is where a linearizable read may be served: on any replica that has reached the
// index, as of the leader's time.
type ReadIndex struct {
	Index uint64
	Time  int64 // in Unix milliseconds
}

// A Witness is the follower that asks for a read index, and its term after its reads had arrived. Unless
// that is later than the leader's term, the node counts towards the majority that confirms those reads.
type Witness struct {
	ID   raft.ServerID
	Term uint64
}

// ReadIndex returns an index that covers every write that was acknowledged before the witness read
// its term. If the witness is zero, it covers every write that was acknowledged before the call.
func (l *Leader) ReadIndex(ctx context.Context, w Witness) (ReadIndex, error) {
	t, err := l.term()
	if err != nil || w.Term > t.view.Term {
		return ReadIndex{}, call.ErrNotLeader
	}
	at := ReadIndex{l.cfg.Raft.CommitIndex(), t.now()}
	if l.cfg.Faults.Sabotaged("confirmation") {
		return at, nil
	}
	return at, t.quorum.confirm(ctx, w.ID)
}
