// Package engine runs hashicorp/raft on zraft's store and network. It promises that no other
// package depends on more of that library than it documents.
//
// So this package changes requests in place, hands raft messages that no peer has sent
// (synthetic.go), and defends against the ways in which v1.7 can stall or go wrong.
// assumptions_test.go checks each assumption against the library itself, so that a new
// version fails there. Messages leave through outbound.go and arrive through inbound.go.
//
// These always hold:
//
//   - The commit index never counts an entry that the leader has not synced, although the
//     leader sends entries while it syncs them (followersWillWait).
//   - A follower acknowledges only what it has synced (handleAppend).
//   - A follower is told a commit index only as far as its log is known to match the leader's.
//   - A node never overwrites an entry that it knows to be committed. It stops (checkAgreement).
//   - A slow state machine never blocks a follower's raft loop, and a leader whose disk has
//     stalled sends nothing, so that another is elected.
package engine

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// MaxBacklog is how many entries may queue behind a slow one. At 128, raft's main
// loop would block, and stop answering its peers.
const MaxBacklog = 48

// ErrNotLeader marks what only a leader can do.
var ErrNotLeader = fmt.Errorf("%w: not the leader", peer.ErrRefused)

// A Machine is the state machine, and how far it has come.
type Machine interface {
	raft.FSM
	// Backlogged reports whether more than MaxBacklog entries up to index wait for a slow one.
	Backlogged(index uint64) bool
	// Advanced is broadcast after each entry.
	Advanced() *wait.Signal
}

// Config configures an Engine. All of it is required.
type Config struct {
	Self            peer.Target
	Store           *store.Store
	Network         *peer.Network
	Machine         Machine
	ElectionTimeout time.Duration
	Logger          *slog.Logger
	// LeaderContact is called when a request from the leader arrives. The function that it
	// returns is called once the request has been served.
	LeaderContact func() (served func())
	// Stopping reports whether this node is shutting down, and so should not campaign.
	Stopping func() bool
	// Fence returns nil on most nodes. On a new shard's node, which follows the old shard
	// only as far as the split, it returns a test for the entry at which the log must end.
	Fence func() func(*raft.Log) bool
}

// An Engine is raft and its transport. It must be started before any other use.
type Engine struct {
	Config
	ctx       context.Context
	began     time.Time
	raft      *raft.Raft
	running   atomic.Bool
	inbound   chan raft.RPC
	followers followers

	leadership atomic.Pointer[leadership]
}

// New returns an Engine whose calls end with ctx.
func New(ctx context.Context, cfg Config) *Engine {
	e := &Engine{Config: cfg, ctx: ctx, began: time.Now(), inbound: make(chan raft.RPC)}
	e.followers = followers{engine: e, byID: map[raft.ServerID]Progress{}}
	cfg.Store.Log.SyncLaterIf(e.followersWillWait)
	return e
}

// Start loads the store, and returns raft for what its documentation covers.
func (e *Engine) Start() (_ *raft.Raft, err error) {
	conf := configuration(e.Self.ID, e.ElectionTimeout)
	conf.Logger = newRaftLogger(e.Logger)
	if e.raft, err = raft.NewRaft(conf, e.Machine, e.Store.Log, e.Store.Stable, e.Store.Snapshots, transport{e}); err != nil {
		return nil, err
	}
	e.running.Store(true)
	return e.raft, skipFirstTimeout(e.raft)
}

func configuration(id raft.ServerID, timeout time.Duration) *raft.Config {
	const never = 100 * 365 * 24 * time.Hour
	conf := raft.DefaultConfig()
	conf.LocalID = id
	conf.NoLegacyTelemetry = true
	conf.ShutdownOnRemove = false
	conf.MaxAppendEntries = maxAppendEntries
	conf.LeaderLeaseTimeout = timeout                                  // only for stepping down; reads do not rely on it
	conf.HeartbeatTimeout, conf.ElectionTimeout = timeout+1, timeout+1 // see skipFirstTimeout
	conf.CommitTimeout = 4 * timeout                                   // heartbeats carry the commit index instead
	conf.SnapshotInterval, conf.TrailingLogs = never, math.MaxUint64   // the node decides on those
	return conf
}

// skipFirstTimeout lowers the timeouts, which makes raft begin an election now instead of
// first waiting one out. If there is a leader, the pre-vote just fails.
func skipFirstTimeout(r *raft.Raft) error {
	settings := r.ReloadableConfig()
	settings.HeartbeatTimeout--
	settings.ElectionTimeout--
	return r.ReloadConfig(settings)
}

// Members returns the latest configuration, which may not be committed yet.
func (e *Engine) Members() []raft.Server { return e.raft.GetConfiguration().Configuration().Servers }

// Voters returns the members that have a vote.
func (e *Engine) Voters() []peer.Target {
	members := e.Members()
	voters := make([]peer.Target, 0, len(members))
	for _, s := range members {
		if s.Suffrage == raft.Voter {
			voters = append(voters, peer.TargetOf(s))
		}
	}
	return voters
}

// stillReplicates reports whether this node still has reason to send its log
// of the given term to a follower.
func (e *Engine) stillReplicates(term uint64, to peer.Target) bool {
	return e.raft.State() == raft.Leader && e.raft.CurrentTerm() == term &&
		slices.ContainsFunc(e.Members(), func(s raft.Server) bool { return peer.TargetOf(s) == to })
}

// DiskStalled reports whether one write has taken so long that another node should lead.
func (e *Engine) DiskStalled() bool { return e.Store.Stalled() > 4*e.ElectionTimeout }
