package cluster

import (
	"context"

	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/compaction"
	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/election"
	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/events"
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
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/split"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/verify"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// wiring gives each mechanism of a node what it needs of the others. This file is the one place
// that shows where they meet. A mechanism is given one that was built before it directly, and one
// that is built later through a function literal. Nothing runs until all are built.
type wiring struct {
	*Node
	// These are shared by several mechanisms, and the Node itself has no use for them.
	changed  wait.Flag // the shard's record, the shard map or the level has, which may move a split on
	events   *events.Log
	problem  *health.Problem
	finder   *discovery.Finder
	calls    *shardcall.Client
	ask      call.Leader
	handover *election.Handover
}

func newNode(cfg Config, data *store.Store) *Node {
	n := &Node{cfg: cfg, self: peer.Target{ID: data.Stable.Identity().Node, Addr: cfg.Advertise}, store: data, metrics: newMetrics()}
	n.ctx, n.stop = context.WithCancel(context.Background())
	w := &wiring{Node: n, changed: wait.NewFlag(), events: new(events.Log), problem: &health.Problem{Log: cfg.Logger}}
	w.foundations()
	w.ownShard()
	w.otherShards()
	w.members()
	n.metrics.registry.MustRegister(stateCollector{n})
	n.SetLimits(fsm.Limits{Work: DefaultMaxWork})
	return n
}

// foundations builds the node's place, its replica, its network and raft.
func (w *wiring) foundations() {
	cfg, identity := &w.cfg, w.store.Stable.Identity()
	w.raft, w.views = new(raftGroup), view.New(w.ctx, w.self.ID)
	w.level = &level.Keeper{Store: w.store, Hold: cfg.HoldLevel, Delay: cfg.LevelDelay, Risen: w.changed.Raise, Log: cfg.Logger, Fatal: cfg.Fatal}
	w.place = shardmap.NewKeeper(shardmap.KeeperConfig{
		Store: w.store.Stable, Dir: cfg.Dir, Log: cfg.Logger, Fatal: cfg.Fatal,
		VoterAddrs:      w.raft.VoterAddrs,
		Serving:         func() bool { return w.leader.Serving() },
		EverCaughtUp:    func() bool { return w.monitor.EverCaughtUp() },
		Level:           w.store.Level,
		Changed:         func() { w.shards.update() },
		ChangedCluster:  func(cluster string) { w.network.ChangeCluster(cluster) },
		BecameCandidate: func() { w.leader.StopServing() },
		Heard:           func(shard, before shardmap.Shard, fromItsLeader bool) { w.shards.heard(shard, before, fromItsLeader) },
	}, identity.Cluster, identity.Place)

	w.replica = replica.New(w.ctx, replica.Config{
		Log: cfg.Logger, Faults: cfg.Host.Faults, Events: w.events, LevelReached: w.level.Reach, Contradicted: w.store.Contradicted, Fatal: cfg.Fatal,
		Published: func(index uint64, messages []fsm.Message) { w.listeners.published(News{w.Node, index, messages}) },
		RecordChanged: func(r shardmap.Record) {
			w.place.LearnRecord(r)
			w.changed.Raise()
		},
	})
	w.store.Snapshots.ValidateWith(w.replica.Validate)
	w.store.TimeWrites(func(d time.Duration) { w.metrics.syncSeconds.Observe(d.Seconds()) })

	serve := handlers{w.Node}
	w.network = peer.New(peer.Options{
		Self: w.self, Listener: cfg.Listener, Dial: cfg.Host.Dial, TLS: cfg.TLS, CallTimeout: 4 * cfg.ElectionTimeout, Logger: cfg.Logger,
		RootID: w.place.RootID, Profile: serve.profile, Disconnected: serve.disconnected,
		Handler: serve.member, StreamHandler: serve.snapshot, ShardHandler: serve.otherShard, DownloadHandler: serve.download,
	})
	w.finder = &discovery.Finder{Net: w.network, Peers: cfg.Peers, Own: serve.profile, Recently: 10 * cfg.ElectionTimeout}
	w.calls = &shardcall.Client{Net: w.network, Map: w.place, ElectionTimeout: cfg.ElectionTimeout, RequestTimeout: cfg.RequestTimeout}
	w.ask = call.Leader{Views: w.views, Net: w.network, Timeout: cfg.RequestTimeout}

	w.detector = election.NewDetector(w.ctx, election.Config{Self: w.self.ID, Raft: w.raft, Net: w.network, Views: w.views, ElectionTimeout: cfg.ElectionTimeout})
	w.raft.Engine = engine.New(w.ctx, engine.Config{
		Self: w.self, Store: w.store, Network: w.network, Machine: w.replica, ElectionTimeout: cfg.ElectionTimeout, Logger: cfg.Logger,
		LeaderContact: w.detector.LeaderContact,
		Stopping:      func() bool { return w.membership.Draining() },
		Fence:         func() func(*raft.Log) bool { return w.child.Fence() },
	})
}

// ownShard builds what writes, reads and keeps the data of the node's own shard.
func (w *wiring) ownShard() {
	cfg := &w.cfg
	now := func() time.Time { return cfg.Host.Now().Round(0) }
	w.leader = leader.New(leader.Config{
		Self: w.self.ID, Raft: w.raft, Replica: w.replica, Shard: w.place, Net: w.network, Views: w.views, Level: w.level.Get,
		ElectionTimeout: cfg.ElectionTimeout, Now: now, Faults: cfg.Host.Faults, Log: cfg.Logger,
		ClockAhead: w.metrics.clockAhead, ClockSetBacks: w.metrics.clockSetBacks,
	})
	w.local = local.New(w.ctx, local.Config{
		Raft: w.raft, Leader: w.leader, Replica: w.replica, Level: w.level, Net: w.network, Views: w.views, RequestTimeout: cfg.RequestTimeout, Now: now,
		AwaitingSplit: func() bool { return w.child.AwaitingSplit() },
		LastBusy:      func() time.Time { return w.monitor.LastBusy() },
		Sent:          func(ops int) { w.metrics.batchCommands.Observe(float64(ops)) },
	})
	w.compactor = &compaction.Compactor{
		Raft: w.raft, Log: w.store.Log, Replica: w.replica, Latest: w.store.Snapshots.Latest,
		Bytes: cfg.SnapshotBytes, Interval: cfg.SnapshotInterval, FollowerTimeout: w.network.Timeout(engine.MaxAppendBytes),
		Logger: cfg.Logger, Seconds: w.metrics.snapshotSeconds, Failures: w.metrics.snapshotFailures,
	}
	w.verifier = &verify.Verifier{Self: w.self.ID, Replica: w.replica, Members: w.raft.Members, Leader: w.ask, Propose: w.leader.Propose}
	w.poller = &status.Poller{Self: w.self.ID, Own: w.Status, Members: w.raft.Members, Net: w.network, Timeout: 2 * cfg.ElectionTimeout}

	w.handover = &election.Handover{Ctx: w.ctx, Raft: w.raft, Views: w.views, Pause: w.leader.Pause, ElectionTimeout: cfg.ElectionTimeout}
	w.group = member.NewGroup(member.Config{
		Self: w.self, Raft: w.raft, Net: w.network, Leader: w.ask, Log: cfg.Logger, Roster: cfg.Roster,
		Serving: w.leader.Serving, Level: w.level.Get, Poll: w.poller.Poll, HandOver: w.handover.To,
		Sharded: func() bool { return len(w.Map().Shards) > 1 },
	})
}

// otherShards builds the node's way to other shards, both sides of a split, and the generations.
func (w *wiring) otherShards() {
	cfg := &w.cfg
	w.shards = newShardTable(w.ctx, w.Node, w.place, w.changed, remote.Config{
		Calls: w.calls, Map: w.place, OwnViews: w.views, Operations: &w.operations,
		Watchers: &w.listeners.watchers, Subscriptions: &w.listeners.subscriptions,
		Filled: w.listeners.filledElsewhere, Published: w.listeners.publishedElsewhere,
	})
	w.forOthers = &remote.Server{
		Leader: w.leader, Shard: w.local, Views: w.views, Level: w.level.Get, Applied: w.replica.Applied, Backup: w.Backup,
		Log: w.events, ElectionTimeout: cfg.ElectionTimeout,
	}

	records := &generation.Records{Replica: w.replica, Map: w.place, Probe: w.finder.Profiles, Level: w.level.Get, Faults: cfg.Host.Faults, Log: cfg.Logger}
	w.parent = &split.Parent{
		Leader: w.leader, Replica: w.replica, Members: w.group, Records: records, Map: w.place, Finder: w.finder, Changed: w.changed,
		Level: w.level.Get, StatusOf: w.poller.StatusOf, Serves: w.shards.serves,
		CommitIndex:     func() uint64 { return w.raft.CommitIndex() },
		ElectionTimeout: cfg.ElectionTimeout, CallTimeout: w.network.HandshakeTimeout() + w.network.Timeout(0), Faults: cfg.Host.Faults, Log: cfg.Logger,
	}
	w.child = &split.Child{
		Self: w.self, ShardOf: cfg.ShardOf, Raft: w.raft, RaftLog: w.store.Log, Replica: w.replica, Map: w.place, Finder: w.finder,
		Calls: w.calls, Views: w.views, Changed: w.changed, Waiting: w.problem.Note, Faults: cfg.Host.Faults, Log: cfg.Logger,
		Elect: func(s *shardmap.Split) {
			w.loops.Go(func() { w.detector.ElectFirstLeader(s.FirstTerm(), s.Index, len(s.Founders.Servers)) })
		},
	}
	w.gate = &generation.Gate{
		Records: records, Map: w.place, Finder: w.finder, Calls: w.calls, ShardOf: cfg.ShardOf,
		VoterAddrs: w.raft.VoterAddrs, OtherShards: w.shards.otherAddrs, LeaderHeardWithin: w.detector.HeardWithin,
		LookForSurvivor: func(ctx context.Context) { w.rivals.LookForSurvivor(ctx) },
		ElectionTimeout: cfg.ElectionTimeout, FoundingWait: cfg.FoundingWait, Faults: cfg.Host.Faults, Log: cfg.Logger,
	}
	w.rivals = &generation.Rivals{
		Self: w.self, Dir: cfg.Dir, Raft: w.raft, Map: w.place, Finder: w.finder, AwaitingSplit: w.child.AwaitingSplit, ElectionTimeout: cfg.ElectionTimeout,
	}
}

// members builds what gets the node into its group, and keeps it there.
func (w *wiring) members() {
	cfg := &w.cfg
	w.founder = &founding.Founder{
		Self: w.self, Store: w.store, Map: w.place, Finder: w.finder, Calls: w.calls,
		ShardOf: cfg.ShardOf, Refound: cfg.Refound, ListenUntil: time.Now().Add(cfg.FoundingWait), Waiting: w.problem.Note, Log: cfg.Logger,
	}
	w.membership = &member.Self{
		Ctx: w.ctx, Group: w.group, Finder: w.finder, Rivals: w.rivals, Cluster: w.place.Cluster, NonVoter: cfg.NonVoter, Fatal: cfg.Fatal,
	}
	w.monitor = &health.Monitor{
		Self: w.self.ID, Replica: w.replica, Membership: w.membership, Views: w.views, Log: cfg.Logger,
		Problem: w.problem, Connectivity: health.NewConnectivity(w.local.Reads.TimeLeft),
		Obstacle: w.gate.Obstacle, ReadIndex: w.local.ReadIndex, Poll: w.poller.Poll, HandOver: w.handover.To,
		CommitIndex:     func() uint64 { return w.raft.CommitIndex() },
		ElectionTimeout: cfg.ElectionTimeout, CallTimeout: w.network.Timeout(0),
	}
}
