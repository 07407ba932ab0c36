package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/compaction"
	"github.com/zraft/zraft/cluster/internal/election"
	"github.com/zraft/zraft/cluster/internal/founding"
	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/health"
	"github.com/zraft/zraft/cluster/internal/leader"
	"github.com/zraft/zraft/cluster/internal/level"
	"github.com/zraft/zraft/cluster/internal/local"
	"github.com/zraft/zraft/cluster/internal/member"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/remote"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/split"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/verify"
	"github.com/zraft/zraft/cluster/internal/view"
)

// A Node is one member of a cluster.
type Node struct {
	cfg     Config
	self    peer.Target
	metrics *metrics

	// What it stands on.
	store   *store.Store
	network *peer.Network
	raft    *raftGroup
	views   *view.Current
	level   *level.Keeper
	place   *shardmap.Keeper

	// Its own shard's data.
	replica   *replica.Replica
	leader    *leader.Leader
	local     *local.Shard
	compactor *compaction.Compactor
	verifier  *verify.Verifier

	// Its own group's members.
	founder    *founding.Founder
	group      *member.Group
	membership *member.Self
	poller     *status.Poller
	detector   *election.Detector
	monitor    *health.Monitor

	// Other shards.
	shards    *shardTable
	forOthers *remote.Server
	parent    *split.Parent
	child     *split.Child
	gate      *generation.Gate
	rivals    *generation.Rivals

	listeners  listeners
	operations atomic.Uint64 // that its clients have asked for

	ctx   context.Context // ends at Close
	stop  context.CancelFunc
	loops sync.WaitGroup
}

// Start opens the data directory and returns. Loading it, and founding or
// joining a cluster, go on in the background, and requests wait for that.
func Start(cfg Config) (*Node, error) {
	cfg.setDefaults()
	data, err := store.Open(cfg.Dir, cfg.Host, cfg.Fatal)
	if err != nil {
		return nil, errors.Join(err, cfg.Listener.Close())
	} else if place := data.Stable.Identity().Place; place.ReplacedBy != "" {
		return nil, errors.Join(shardmap.ErrReplaced(cfg.Dir, place), data.Close(), cfg.Listener.Close())
	}
	n := newNode(cfg, data)
	n.network.Listen()
	n.loops.Go(n.local.ServeWrites)
	n.loops.Go(n.local.ServeReads)
	n.loops.Go(func() {
		if err := n.boot(); err != nil && n.ctx.Err() == nil {
			cfg.Fatal(err)
		}
	})
	return n, nil
}

// boot finds the node's group, loads its data, and then lets its peers in.
func (n *Node) boot() error {
	if n.place.Cluster() == "" {
		if err := n.founder.Run(n.ctx); err != nil {
			return err
		}
	}
	n.monitor.Problem.Note(nil)
	n.network.SetCluster(n.place.Cluster())
	n.child.Load()
	if err := n.raft.load(); err != nil {
		return fmt.Errorf("load %s: %w", n.cfg.Dir, err)
	}
	n.child.BranchLog(n.ctx)
	if err := n.rivals.CheckPeers(n.rivals.Finder.Profiles(n.ctx, n.cfg.Peers)); err != nil {
		return err
	}
	n.raft.running.Store(true)
	n.network.Open()
	n.shards.open()
	n.loops.Go(func() { n.views.Follow(n.raft, n.viewChanged) })
	n.loops.Go(func() { n.compactor.Run(n.ctx) })
	n.child.Run(n.ctx)
	n.monitor.Run(n.ctx)
	return nil
}

// viewChanged starts what the node does for as long as a view lasts.
func (n *Node) viewChanged(v *view.View) {
	n.replica.SetLeading(v.Leading)
	if !v.Known() {
		n.cfg.Logger.Info("no leader", "term", v.Term)
		return
	}
	n.metrics.leaderChanges.Inc()
	if v.Leading {
		n.cfg.Logger.Info("this node leads", "term", v.Term)
		go n.lead(v) // Close does not wait for it, since raft's futures can hang at shutdown
	} else {
		n.cfg.Logger.Info("following a leader", "leader", v.Leader.Addr, "term", v.Term)
		n.loops.Go(func() { n.detector.Watch(v) })
	}
}

// lead begins a term, makes sure that the group has its shard, and only then serves.
func (n *Node) lead(v *view.View) {
	term := n.leader.Begin(v)
	if term == nil {
		return
	}
	go n.rivals.Watch(v.Ctx)
	if !n.gate.Pass(v, term) {
		return
	}
	term.Serve()
	go n.raft.AnnounceCommits(v.Ctx, v.Term)
	go n.level.Raise(v.Ctx, n.group, term.Propose)
	go n.group.Prune(v.Ctx, n.parent.HasTurn)
	go n.parent.Run(v.Ctx, term)
	term.KeepTime()
}

// Close stops the node. Requests in progress fail. It does not wait for the end of
// an entry that is slow to apply, which the next start applies again.
func (n *Node) Close() error {
	if n.cfg.Host.Killed() {
		n.store.Crash()
	}
	return errors.Join(n.shutDown(), n.store.Close())
}

// shutDown ends all of the node's work but the store's.
func (n *Node) shutDown() error {
	n.stop()
	n.place.Close()
	n.network.Close()
	n.loops.Wait()
	if n.raft.Raft == nil {
		return nil
	}
	done := make(chan error, 1)
	go func() { done <- n.raft.Shutdown().Error() }()
	for {
		select {
		case err := <-done:
			return err
		case <-time.After(n.network.Timeout(0)):
			if n.replica.Busy() {
				return nil
			}
		}
	}
}
