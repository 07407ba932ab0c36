package split

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/slot"
)

const (
	// maxLag is how far behind the new nodes may be at the split, beside the time that the network
	// takes. Their slots are out of reach for about that long.
	maxLag = 200 * time.Millisecond
	// maxAbsence is for how many election timeouts a group may be missing, and keep its turn.
	maxAbsence = 20
)

// Leader is this node, while it leads. Otherwise it refuses everything.
type Leader interface {
	generation.Log
	Serving() bool
}

// Replica is what applies the Parent's log.
type Replica interface {
	State() *fsm.State
	Record() *shardmap.Record
}

// Members are those of the old shard's group.
type Members interface {
	AddNonvoter(context.Context, peer.Target) (added bool, err error)
	RemoveNonvoters(ctx context.Context, addrs []string) error
}

// Records keeps the shard's record in step with the shard map.
type Records interface {
	Update(generation.Log) error
	ReplaceShard(log generation.Log, decide func(*shardmap.Record) (shardmap.Shard, error)) error
}

// A Parent is the old shard's side of its splits.
type Parent struct {
	Leader  Leader
	Replica Replica
	Members Members
	Records Records
	Map     *shardmap.Keeper
	Finder  *discovery.Finder
	Changed wait.Flag // is raised when the record, the shard map or the level has changed

	Level       func() fsm.Level
	CommitIndex func() uint64
	StatusOf    func(context.Context, peer.Target) (status.Status, error)
	// Serves reports whether the shard that begins at a slot has a leader which has committed an entry.
	Serves func(first int) bool

	ElectionTimeout time.Duration
	CallTimeout     time.Duration // for connecting to a node, and its answer
	Faults          fault.Points
	Log             *slog.Logger

	waiting atomic.Pointer[string]
	halves  halves
}

// ErrLevelTooLow says that a cluster cannot have shards yet.
func ErrLevelTooLow(level fsm.Level) error {
	return fmt.Errorf("shards need level %d, and the cluster is at level %d; see zraft status", shardmap.FirstLevel, level)
}

// ErrShardLost says that empty nodes have the addresses of a shard.
func ErrShardLost(slots fsm.Slots) error {
	return fmt.Errorf("these are the addresses of the shard with the slots %s, and it does not return empty by itself. "+
		"If all its disks are lost, start its nodes once with --refound=%d, and restore it from a backup", slots, slots.First)
}

var errChanged = errors.New("the shard has changed meanwhile")

// GiveTurn is step 1. It gives the group at these addresses its turn, or says why it must wait.
func (p *Parent) GiveTurn(addrs []string) error {
	switch {
	case !p.Leader.Serving():
		return call.ErrNotLeader
	case slices.Equal(p.Replica.Record().NewShardNodes, addrs):
		return nil
	case p.Level() < shardmap.FirstLevel:
		return ErrLevelTooLow(p.Level())
	}
	if state := p.Replica.State(); state.Rules().Stamp() != 0 {
		if _, err := p.halves.find(state); err != nil {
			return err
		}
	}
	return p.Leader.ChangeRecord(func(record *shardmap.Record) error {
		shards := p.Map.Known()
		switch s, taken := shards.At(addrs...); {
		case taken:
			return ErrShardLost(shards.Slots(s.First))
		case len(record.NewShardNodes) > 0:
			return fmt.Errorf("it is the turn of %s and its peers", record.NewShardNodes[0])
		case record.Slots.Len() < 2 || len(shards) >= shardmap.MaxShards:
			return fmt.Errorf("a shard needs a slot, and a cluster has at most %d", shardmap.MaxShards)
		}
		record.NewShardNodes = addrs
		return nil
	})
}

// HasTurn reports whether an address is one of the group whose turn it is.
func (p *Parent) HasTurn(addr string) bool {
	return slices.Contains(p.Replica.Record().NewShardNodes, addr)
}

// Waiting says why a new group has not got its slots yet, if this node leads and knows.
func (p *Parent) Waiting() string {
	if reason := p.waiting.Load(); reason != nil {
		return *reason
	}
	return p.Indivisible()
}

// Indivisible says why a new group is being kept waiting, if that is for the rules of placement.
func (p *Parent) Indivisible() string {
	if err := p.halves.refusal(p.Replica.State()); err != nil && p.Leader.Serving() {
		return err.Error()
	}
	return ""
}

// An attempt is one leader's work on one version of the record.
type attempt struct {
	*Parent
	ctx     context.Context
	term    generation.Log
	version uint64
	seen    time.Time       // when all the new nodes last answered
	median  int             // the slot at which to split, or zero
	stamp   placement.Stamp // of the rules by which that was found
}

// Run takes steps 2, 3 and 5 whenever the record calls for them. A leader runs it until ctx ends.
func (p *Parent) Run(ctx context.Context, term generation.Log) {
	defer p.waiting.Store(nil)
	a := attempt{Parent: p, ctx: ctx, term: term}
	for ctx.Err() == nil {
		err := p.Records.Update(term)
		record := p.Replica.Record()
		if record.Version != a.version {
			a.version, a.seen, a.median = record.Version, time.Now(), 0
		}
		switch {
		case err != nil:
		case record.Split != nil:
			err = a.finish(record)
		case len(record.NewShardNodes) > 0:
			err = a.prepare(record.NewShardNodes)
		default:
			select {
			case <-p.Changed:
			case <-ctx.Done():
			}
			continue
		}
		p.waiting.Store(nil)
		if err != nil && ctx.Err() == nil {
			p.waiting.Store(new(err.Error()))
			p.Log.Debug("the split must wait", "reason", err)
		}
		wait.Sleep(ctx, wait.Poll/2)
	}
}

// prepare is step 2. It goes on to step 3 once all the new nodes keep up.
func (a *attempt) prepare(addrs []string) error {
	_ = a.Faults.At("split.following")
	profiles, err := a.Finder.ProbeEach(a.ctx, addrs)
	cluster := a.Map.Cluster()
	if err != nil || slices.ContainsFunc(profiles, func(p peer.Profile) bool { return !p.Place.AwaitingSplit || p.Cluster != cluster }) {
		if a.ctx.Err() != nil || time.Since(a.seen) < maxAbsence*a.ElectionTimeout {
			return errors.Join(errors.New("not all of the new group are there"), err)
		}
		a.Log.Warn("a new group has lost its turn, as not all of it answers", "peers", addrs)
		return a.endTurn(addrs)
	}
	for i := range profiles {
		profiles[i].Addr = addrs[i]
		if err := a.addNode(profiles[i].Target); err != nil {
			return err
		}
	}
	a.seen = time.Now()
	goal := a.CommitIndex()
	if err := errors.Join(wait.All(profiles, func(p peer.Profile) error { return a.awaitNode(p.Target, goal) })...); err != nil {
		return err
	} else if state := a.Replica.State(); a.median == 0 || a.stamp != state.Rules().Stamp() {
		a.stamp = state.Rules().Stamp()
		// Either takes a while, so the group is looked at again. With other shards there, it is too late to wait:
		// the rules cannot change freely any more, and no other split could begin.
		if state.Slots() != slot.All {
			a.median = state.Freeze().Median()
		} else {
			a.median, err = a.halves.find(state)
		}
		return err
	}
	a.Log.Info("a new shard has caught up", "peers", addrs)
	_ = a.Faults.At("split.ready")
	return a.decide(addrs, discovery.AsVoters(profiles))
}

func (a *attempt) addNode(node peer.Target) error {
	added, err := a.Members.AddNonvoter(a.ctx, node)
	if added {
		a.Log.Info("a node of a new shard begins to follow", "member", node.ID, "addr", node.Addr)
	}
	return err
}

// awaitNode fails unless a node soon applies the log up to an index.
func (a *attempt) awaitNode(node peer.Target, goal uint64) error {
	ctx, cancel := context.WithTimeout(a.ctx, a.CallTimeout)
	defer cancel()
	roundTrip := time.Duration(math.MaxInt64)
	for began := time.Now(); ; wait.Sleep(ctx, wait.Retry) {
		asked := time.Now()
		s, err := a.StatusOf(ctx, node)
		if err != nil || s.AppliedIndex >= goal {
			return err
		}
		// An entry may wait for the answer to the one before, and the news of its commit for its own.
		if roundTrip = min(roundTrip, time.Since(asked)); asked.Sub(began) > maxLag+3*roundTrip {
			return fmt.Errorf("%s has yet to catch up, and is at entry %d of %d", node.Addr, s.AppliedIndex, goal)
		}
	}
}

// decide is step 3.
func (a *attempt) decide(addrs []string, founders raft.Configuration) error {
	return a.term.ChangeRecord(func(record *shardmap.Record) error {
		given := record.Slots
		given.First = a.median
		if !given.Valid() || !slices.Equal(record.NewShardNodes, addrs) || record.Split != nil {
			return errChanged
		}
		a.Log.Info("splitting the shard", "gives", given, "to", addrs)
		record.Slots.End, record.Shards = a.median, a.Map.Known()
		record.Split = &shardmap.Split{Level: uint8(a.Level()), Slots: given, Cluster: store.NewID(), Founders: founders}
		return nil
	})
}

// finish is step 5. Until the new shard serves, it only sees to it that the new nodes are
// still sent the log, which a recovery of this shard would have stopped.
func (a *attempt) finish(record *shardmap.Record) error {
	if a.Serves(record.Split.Slots.First) {
		_ = a.Faults.At("split.settled")
		return a.endTurn(record.NewShardNodes)
	}
	var errs []error
	for _, founder := range record.Split.Founders.Servers {
		errs = append(errs, a.addNode(peer.TargetOf(founder)))
	}
	return errors.Join(errs...)
}

// endTurn clears the record. The nodes are removed first, so that none is sent a snapshot from
// after the split.
func (a *attempt) endTurn(addrs []string) error {
	return a.term.ChangeRecord(func(record *shardmap.Record) error {
		if record.Version != a.version+1 {
			return errChanged
		}
		record.NewShardNodes, record.Split = nil, nil
		return a.Members.RemoveNonvoters(a.ctx, addrs)
	})
}
