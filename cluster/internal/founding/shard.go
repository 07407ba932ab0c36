package founding

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/split"
)

// becomeShard is for empty founders that were pointed at a cluster. As a rule, they begin to follow
// its largest shard, which is step 1 of package split. The first founder decides, and the others do
// as it has done.
func (f *Founder) becomeShard(ctx context.Context, group []peer.Profile) error {
	if !slices.ContainsFunc(group, func(p peer.Profile) bool { return p.ID == f.Self.ID }) {
		return errors.New("its founders have yet to become a shard")
	} else if i := slices.IndexFunc(group, func(p peer.Profile) bool { return p.Place.AwaitingSplit }); i >= 0 {
		return f.enter(group[i].Cluster, raft.Configuration{}, group[i].Level, group[i].Place)
	} else if slices.ContainsFunc(group, func(p peer.Profile) bool { return p.Place.FoundingSplit.Names(f.Self.ID) }) {
		return f.joinResplit(ctx)
	}
	for i := range group {
		group[i].FoundingObstacle = "" // a shard expects to be called
	}
	if err := f.mayFound(group); err != nil {
		return cmp.Or(f.whyNoSplit(ctx), err)
	} else if time.Now().Before(f.ListenUntil) {
		return errors.New("it is still listening for a shard that misses it")
	}
	c, err := f.explore(ctx)
	if err != nil {
		return err
	} else if f.Refound != nil {
		return f.refound(ctx, group, c)
	}
	addrs := discovery.Addrs(group)
	lost, taken := c.shards.At(addrs...)
	if parent := c.leaders[lost.Parent]; taken && parent.Split.Gives(lost.First) {
		return f.resplit(ctx, group, parent, lost.First)
	} else if taken {
		return cmp.Or(f.findData(ctx, lost), split.ErrShardLost(c.shards.Slots(lost.First)))
	}
	parent, err := c.largest(addrs)
	if err != nil {
		return err
	} else if _, err := split.AskForTurn(ctx, f.Calls, parent.target(), parent.First, group); err != nil {
		return err
	}
	f.Log.Info("following the largest shard, to take half of it", "slots", parent.Slots, "bytes", parent.Bytes)
	return f.follow(&parent.Status, c.shards, 0)
}

// whyNoSplit is for the founders that do not decide. It returns the reason for which the first is
// refused by every shard, if it is.
func (f *Founder) whyNoSplit(ctx context.Context) error {
	if time.Now().Before(f.ListenUntil) || time.Since(f.explained.at) < explainInterval {
		return f.explained.reason
	}
	f.explained = explanation{at: time.Now()}
	c, _ := f.explore(ctx) // without which there is nothing to explain
	if l, err := c.largest(nil); err == nil && l.Indivisible {
		f.explained.reason = errors.New(l.SplitWait)
	}
	return f.explained.reason
}

const explainInterval = time.Second

type explanation struct {
	at     time.Time
	reason error
}

// follow makes this node a split.Child of a shard. If the split has been decided, fence is its index.
func (f *Founder) follow(parent *shardcall.Status, shards shardmap.Shards, fence uint64) error {
	place := shardmap.Place{RootID: f.Map.RootID(), First: parent.First, Shards: shards, AwaitingSplit: true, Fence: fence}
	return f.enter(parent.Cluster, raft.Configuration{}, uint8(parent.Level), place)
}

// resplit has the founders stand in for a new shard that was lost while its parent still has its keys.
func (f *Founder) resplit(ctx context.Context, group []peer.Profile, parent shardLeader, first int) error {
	ctx, cancel := f.Calls.ForCommit(ctx, 3)
	defer cancel()
	request := split.ResplitRequest{First: first, Founders: discovery.AsVoters(group)}
	status, err := shardcall.JSON[shardcall.Status](ctx, f.Calls, parent.target(), parent.First, peer.Resplit, request)
	if err != nil {
		return err
	}
	return f.followToSplit(status)
}

// joinResplit is for a node whose peers have done that, and have already left the old shard.
func (f *Founder) joinResplit(ctx context.Context) error {
	c, err := f.explore(ctx)
	for _, s := range c.shards {
		if l := c.leaders[s.First]; l.Split.Names(f.Self.ID) {
			return f.followToSplit(&l.Status)
		}
	}
	return cmp.Or(err, errors.New("the shard that has its keys has no leader"))
}

func (f *Founder) followToSplit(parent *shardcall.Status) error {
	if !parent.Split.Names(f.Self.ID) {
		return errors.New("the split has changed meanwhile")
	}
	f.Log.Warn("taking the keys of a split again, as the group that it was made for is lost", "slots", parent.Split.Slots)
	return f.follow(parent, parent.Shards, parent.Split.Index)
}

// refound founds an empty group with the slots of a shard that is lost. That group is a candidate
// for the shard's next generation.
func (f *Founder) refound(ctx context.Context, group []peer.Profile, c cluster) error {
	lost, ok := c.shards.Get(*f.Refound)
	if !ok || len(c.shards) < 2 {
		return fmt.Errorf("--refound: no shard of several begins at slot %d; see zraft status", lost.First)
	}
	if parent := c.leaders[lost.Parent]; parent.Split.Gives(lost.First) {
		if slices.ContainsFunc(group, func(p peer.Profile) bool { return slices.Contains(lost.Addrs, p.Addr) }) {
			return fmt.Errorf("--refound is refused: %w", generation.ErrKeysRemain(lost.First))
		}
		return f.resplit(ctx, group, parent, lost.First) // at other addresses, only the flag can say which shard is meant
	}
	if err := f.findData(ctx, lost); err != nil {
		return fmt.Errorf("--refound: %w", err)
	} else if len(c.leaders) == 0 { // a node without one may have missed a split of the lost shard
		return errors.New("--refound: no other shard has a leader")
	}
	record := &shardmap.Record{Version: 1, RootID: f.Map.RootID(), Slots: c.shards.Slots(lost.First), Shards: c.shards}
	f.Log.Warn("founding a lost shard anew, with no keys", "slots", record.Slots)
	return f.found(group, shardmap.Place{
		RootID: record.RootID, First: lost.First, Shards: c.shards, FoundingRecord: record,
		Takeover: &shardmap.Takeover{Follows: lost.Generation.Number, Voters: lost.Addrs},
	})
}

// findData fails if some node still has the data of a shard, such as a read replica that calls this one.
func (f *Founder) findData(ctx context.Context, s shardmap.Shard) error {
	found := generation.Survey(ctx, f.Finder.Profiles, generation.Group{RootID: f.Map.RootID(), First: s.First, Voters: s.Addrs, Others: f.Finder.CallingMembers()})
	if holders := slices.Concat(found.Members, found.Candidates); len(holders) > 0 {
		return fmt.Errorf("%s still holds the data of the shard at slot %d; bring the shard back, or recover it from there", holders[0].Addr, s.First)
	}
	return nil
}
