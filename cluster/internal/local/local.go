// Package local takes the writes and reads of a node's clients to the node's own shard. Each
// file has both ends of its calls: the node that asks, and the leader that answers.
//
// A write goes to the leader, which may be this node. Its replies come from the leader, or from
// this node's own replica if that is sooner or the leader's are lost (write.go).
//
// A read is linearizable. It runs on a replica that has reached a read index which the leader
// confirmed after the read had arrived (read.go).
package local

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/leader"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// Raft is this node's part in its Raft group.
type Raft interface {
	CurrentTerm() uint64
	CommitIndex() uint64
}

// Leader is this node, while it leads. Otherwise it refuses everything.
type Leader interface {
	Serving() bool
	Propose(entry.Entry) (replica.Outcome, error)
	ReadIndex(context.Context, leader.Witness) (leader.ReadIndex, error)
}

// Replica is what applies this node's log.
type Replica interface {
	State() *fsm.State
	Origin() uint64
	Expect(sequence uint64) (replies <-chan []resp.Reply, stop func())
	Applied() uint64
	Await(ctx context.Context, index uint64, within time.Duration) bool
	Busy() bool
}

// Network is the way to the other nodes.
type Network interface {
	peer.Client
	batch.Linker
}

// Level is the cluster's.
type Level interface {
	Get() fsm.Level
	Reach(fsm.Level)
}

// Config configures a Shard.
type Config struct {
	Raft    Raft
	Leader  Leader
	Replica Replica
	Level   Level
	Net     Network
	Views   *view.Current

	// AwaitingSplit reports whether this node only follows its group until a split. Its clients wait
	// until then, since a batch in doubt could otherwise run on both sides.
	AwaitingSplit func() bool
	// LastBusy is as in batch.Config.
	LastBusy func() time.Time
	// Sent is told how many operations each batch of writes has.
	Sent func(ops int)

	RequestTimeout time.Duration
	Now            func() time.Time // this node's wall clock
}

// A Shard is the node's own, as its clients reach it.
type Shard struct {
	batch.Queues
	cfg    Config
	ctx    context.Context
	limits atomic.Pointer[fsm.Limits]
}

// New returns a shard that holds its requests until ServeWrites and ServeReads run. All end with ctx.
func New(ctx context.Context, cfg Config) *Shard {
	s := &Shard{cfg: cfg, ctx: ctx}
	s.Queues = batch.NewQueues(batch.Config{
		Timeout: cfg.RequestTimeout, LastBusy: cfg.LastBusy,
		FindIndex: func(wanted time.Time) (uint64, error) { return s.findIndex(ctx, wanted) },
	})
	s.SetLimits(fsm.Limits{})
	return s
}

// SetLimits bounds the requests from now on.
func (s *Shard) SetLimits(limits fsm.Limits) { s.limits.Store(&limits) }

// Limits returns what SetLimits was last given.
func (s *Shard) Limits() fsm.Limits { return *s.limits.Load() }

// Leader returns the view for clients' requests.
func (s *Shard) Leader() *view.View {
	awaitingSplit := s.cfg.AwaitingSplit() // before the view, which is the new shard's by the time that this changes
	v := s.cfg.Views.Get()
	if awaitingSplit && v.Known() {
		return &view.View{Ctx: v.Ctx}
	}
	return v
}
