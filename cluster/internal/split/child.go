package split

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
)

// Raft is a Child's part in its Raft group, first the old and then the new.
type Raft interface {
	CurrentTerm() uint64
	LastIndex() uint64
	Branch(ctx context.Context, index, term, newTerm uint64, command []byte, members raft.Configuration) error
}

// Log is a Child's Raft log.
type Log interface {
	Has(index, term uint64) bool
	GetLog(index uint64, l *raft.Log) error
	// Sync returns once the entries up to an index are on disk. The other methods see them before that.
	Sync(index uint64) error
}

// Progress is how far a Child has applied that log.
type Progress interface {
	Record() *shardmap.Record
	Applied() uint64
}

// A Child is the side of a split that a node of the new group has.
type Child struct {
	Self    peer.Target
	ShardOf []string // where the node was told to look for the cluster
	Raft    Raft
	RaftLog Log
	Replica Progress
	Map     *shardmap.Keeper
	Finder  *discovery.Finder
	Calls   *shardcall.Client
	Views   *view.Current
	Changed wait.Flag // is raised when the record or the log may show the split

	// Waiting is told why the node is not of a shard yet.
	Waiting func(error)
	// Elect starts the new shard's first election. It must not block.
	Elect func(*shardmap.Split)

	Faults fault.Points
	Log    *slog.Logger

	awaitingSplit atomic.Bool
}

// Load reads from the node's place whether it is waiting for a split. It comes before raft starts.
func (c *Child) Load() { c.awaitingSplit.Store(c.Map.Place().AwaitingSplit) }

// AwaitingSplit reports whether the node still follows the old shard. It stays true for a little
// longer than the place says so, until the node's view is one of the new group.
func (c *Child) AwaitingSplit() bool { return c.awaitingSplit.Load() }

// Fence returns nil, or what tells whether an entry must stay the last in this node's log.
func (c *Child) Fence() func(*raft.Log) bool {
	if !c.AwaitingSplit() {
		return nil
	}
	return func(l *raft.Log) bool {
		last := c.isOwnSplit(l)
		if last {
			c.Changed.Raise()
		}
		return last
	}
}

func (c *Child) isOwnSplit(l *raft.Log) bool {
	return l.Index == c.Map.Place().Fence || entry.SplitIn(l).Names(c.Self.ID)
}

// Run is step 4. It returns once the node is of the new shard, or ctx ends. For a node that is
// not waiting for a split, it returns at once.
func (c *Child) Run(ctx context.Context) {
	if !c.AwaitingSplit() {
		return
	}
	if split, shards := c.awaitSplit(ctx); split != nil {
		c.leaveOldGroup(ctx, split, shards)
	}
}

// answers are what a Child has last heard from the old shard and from its peers.
type answers struct {
	mu        sync.Mutex
	parent    *shardcall.Status
	parentErr error
	peers     []peer.Profile
}

// awaitSplit returns nil if ctx ends first. Any node of either side can tell that the split is
// committed. Each is asked on its own, so that one which is far away or silent holds up no other.
func (c *Child) awaitSplit(ctx context.Context) (*shardmap.Split, shardmap.Shards) {
	var askers sync.WaitGroup
	defer askers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	peers := c.Finder.Peers
	heard := answers{parentErr: errors.New("it is asking the shard that it follows"), peers: make([]peer.Profile, len(peers))}
	asking := make([]atomic.Bool, len(peers)+1) // the last is for the old shard
	for ctx.Err() == nil {
		split, shards, err := c.committedSplit(&heard)
		if err == nil {
			return split, shards
		}
		c.Waiting(fmt.Errorf("waiting to become a shard: %w", err))
		for i := range asking {
			if asking[i].CompareAndSwap(false, true) {
				askers.Go(func() {
					defer asking[i].Store(false)
					c.ask(ctx, &heard, i)
				})
			}
		}
		pause := wait.Poll
		if last := new(raft.Log); c.RaftLog.GetLog(c.Raft.LastIndex(), last) == nil && c.isOwnSplit(last) {
			pause = wait.Retry / 2 // the slots are out of reach until this node goes on
		}
		select {
		case <-c.Changed:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return nil, nil
}

// ask asks one of the peers or, after the last of them, the old shard.
func (c *Child) ask(ctx context.Context, heard *answers, i int) {
	if i < len(heard.peers) {
		p, _ := c.Finder.Probe(ctx, c.Finder.Peers[i]) // silence shows as an empty profile
		heard.mu.Lock()
		defer heard.mu.Unlock()
		heard.peers[i] = p
		return
	}
	parent, err := c.keepTurn(ctx)
	heard.mu.Lock()
	defer heard.mu.Unlock()
	heard.parent, heard.parentErr = parent, err
}

// keepTurn asks the old shard's leader for its status, and for this group's turn again if that has
// been lost. It may return the status beside an error.
func (c *Child) keepTurn(ctx context.Context) (*shardcall.Status, error) {
	place, leader := c.Map.Place(), c.Views.Get().Leader.Addr
	if leader == "" {
		for _, p := range c.Finder.Profiles(ctx, slices.Concat(place.Own().Addrs, c.ShardOf)) {
			if p.RootID() == place.RootID && p.Place.First == place.First && p.Leader.ID != "" && (leader == "" || !p.Place.Candidate(p.Cluster)) {
				leader = p.Leader.Addr
			}
		}
	}
	if leader == "" {
		return nil, errors.New("the shard that this node follows has no leader")
	}
	parent, err := c.Calls.Status(ctx, peer.InShard(leader, ""), place.First, 0)
	if err != nil {
		return nil, fmt.Errorf("ask the shard that it follows: %w", err)
	}
	switch recovered := parent.Cluster != c.Map.Cluster(); {
	case recovered && !parent.Leads:
		return nil, errors.New("the shard that this node follows has been recovered, and has yet to serve again")
	case recovered && !parent.Split.Names(c.Self.ID):
		return parent, c.errSplitLost(parent)
	case recovered: // with the split in its log, and so with all that this node has
		c.Map.ChangeCluster(parent.Cluster, place)
		return parent, nil
	case slices.Contains(parent.NewShardNodes, c.Self.Addr):
		return parent, nil
	}
	group, err := c.Finder.Founders(ctx)
	if err != nil {
		return parent, err
	}
	turn, err := AskForTurn(ctx, c.Calls, peer.InShard(leader, parent.Cluster), place.First, group)
	return cmp.Or(turn, parent), err
}

// errSplitLost is for a node that lacks its split, and cannot get it from the recovered old shard.
// Its peers may have gone on without it, and then they have the only copy of later writes.
func (c *Child) errSplitLost(parent *shardcall.Status) error {
	if own, made := parent.Shards.At(c.Self.Addr); made {
		return fmt.Errorf("the slots %s were given to its group in an entry that it lacks, and the shard that it followed has been recovered since. "+
			"Bring its peers back. If each of them says this too or has lost its disk, start them all empty", parent.Shards.Slots(own.First))
	}
	return errors.New("the shard that this node followed has been recovered before it split; start this group again with empty data directories. " +
		"Keep one of the present ones, which may hold writes that the recovery has lost")
}

// AskForTurn is the other end of Parent.GiveTurn.
func AskForTurn(ctx context.Context, calls *shardcall.Client, leader peer.Target, first int, group []peer.Profile) (*shardcall.Status, error) {
	ctx, cancel := calls.ForCommit(ctx, 1)
	defer cancel()
	return shardcall.JSON[shardcall.Status](ctx, calls, leader, first, peer.RequestSplit, discovery.Addrs(group))
}

// committedSplit returns this group's split, if that is committed and this node can go on from it.
// Otherwise it says why not.
func (c *Child) committedSplit(heard *answers) (*shardmap.Split, shardmap.Shards, error) {
	heard.mu.Lock()
	defer heard.mu.Unlock()
	inLog := func(s *shardmap.Split) bool { return s.Names(c.Self.ID) && c.RaftLog.Has(s.Index, s.Term) }
	parent := heard.parent
	if record := c.Replica.Record(); inLog(record.Split) {
		return record.Split, record.Shards, nil
	} else if parent != nil && inLog(parent.Split) {
		return parent.Split, parent.Shards, nil
	} else if s := c.lastSplit(); s != nil && parent != nil {
		// The old shard has been recovered without the entry, but another shard has told it of the split.
		if made, _ := parent.Shards.Get(s.Slots.First); made.Cluster == s.Cluster && made.Generation.Includes(s.Cluster) {
			return s, parent.Shards, nil
		}
	}
	for _, p := range heard.peers {
		s := p.Place.FoundingSplit
		if s == nil || p.Place.RootID != c.Map.RootID() {
			continue
		}
		// This peer has gone on already. Without the entry, this node may join it only if the new shard
		// has a leader to send that, or if the old shard never will.
		hasLeader := p.Leader.ID == p.ID || s.Names(p.Leader.ID)
		parentIsDone := parent != nil && parent.Leads && !parent.Split.Names(c.Self.ID) &&
			(parent.Cluster != c.Map.Cluster() || parent.Index >= s.Index && !parent.Split.Gives(s.Slots.First))
		if inLog(s) || hasLeader || parentIsDone {
			return s, p.Place.Shards, nil
		}
	}
	if heard.parentErr != nil {
		return nil, nil, heard.parentErr
	}
	return nil, nil, c.whyNoSplit(parent)
}

// lastSplit returns this node's split if its log ends with that, committed or not.
func (c *Child) lastSplit() *shardmap.Split {
	last := new(raft.Log)
	if c.RaftLog.GetLog(c.Raft.LastIndex(), last) != nil {
		return nil
	}
	s := entry.SplitIn(last)
	if !s.Names(c.Self.ID) {
		return nil
	}
	s.Index, s.Term = last.Index, last.Term
	return s
}

func (c *Child) whyNoSplit(parent *shardcall.Status) error {
	switch s, applied := parent.Split, c.Replica.Applied(); {
	case s != nil && !s.Names(c.Self.ID):
		return fmt.Errorf("the slots %s were given to nodes that have since lost their disks. If most of them have, "+
			"recover one that is left, or start all of the group empty", s.Slots)
	case s == nil && applied >= parent.Index && parent.SplitWait != "":
		return fmt.Errorf("it has the slots %s, and waits for its peers: %s", parent.Slots, parent.SplitWait)
	case s == nil && applied >= parent.Index:
		return fmt.Errorf("it has the slots %s, and waits for their leader to split them", parent.Slots)
	default:
		return fmt.Errorf("copying the slots %s, at entry %d of %d", parent.Slots, applied, parent.Index)
	}
}

// leaveOldGroup makes this node one of the new shard. Raft and the data stay as they are.
func (c *Child) leaveOldGroup(ctx context.Context, s *shardmap.Split, shards shardmap.Shards) {
	_ = c.Faults.At("split.heard")
	// Under the new ID the node can never get the split's entry from the old shard again, so that is
	// synced first. The ID comes next, or the old shard would hear of the new term.
	if c.RaftLog.Sync(s.Index) != nil || !c.Map.ChangeCluster(s.Cluster, shardmap.Place{RootID: c.Map.RootID(), First: s.Slots.First, Shards: shards, FoundingSplit: s}) {
		return
	}
	_ = c.Faults.At("split.left")
	c.BranchLog(ctx)
	for v := c.Views.Get(); v.Known() && v.Term < s.FirstTerm() && ctx.Err() == nil; v = c.Views.Get() {
		<-v.Ctx.Done()
	}
	c.awaitingSplit.Store(false)
	c.Log.Info("this node is now of a new shard", "slots", s.Slots, "cluster", s.Cluster)
	_ = c.Faults.At("split.branched")
	c.Elect(s)
}

// BranchLog appends the new shard's first two entries after the split, unless that has been done.
// A node also calls it at each start, since it may have crashed just after it took the new ID. The first
// election is then left to raft's timers.
func (c *Child) BranchLog(ctx context.Context) {
	s := c.Map.Place().FoundingSplit
	if s == nil || c.Raft.CurrentTerm() >= s.FirstTerm() && c.Raft.LastIndex() != s.Index {
		return
	}
	takeSlots := entry.Entry{Level: fsm.Level(s.Level), Kind: entry.NewShard}.Encode()
	for c.Raft.Branch(ctx, s.Index, s.Term, s.FirstTerm(), takeSlots, s.Founders) != nil && wait.Sleep(ctx, wait.Retry) {
	}
}
