package founding

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/level"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/split"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// A cluster is what empty founders have found out about the one that they were pointed at.
type cluster struct {
	shards  shardmap.Shards
	leaders map[int]shardLeader // of the shards that have one, by their first slots
}

type shardLeader struct {
	shardcall.Status
	addr string
}

func (l shardLeader) target() peer.Target { return peer.InShard(l.addr, l.Cluster) }

// explore asks one node of the cluster, and then every node that any answer names.
func (f *Founder) explore(ctx context.Context) (cluster, error) {
	start, err := f.findStart(ctx)
	if err != nil {
		return cluster{}, err
	}
	f.Map.Adopt("", shardmap.Place{RootID: start.RootID()}) // which the handshake of each call needs

	c, asked := cluster{leaders: map[int]shardLeader{}}, []string(nil)
	for addrs := []string{start.Addr}; len(addrs) > 0; {
		var named []string
		for i, status := range wait.All(addrs, func(addr string) *shardcall.Status {
			status, _ := f.Calls.Status(ctx, peer.InShard(addr, ""), shardcall.AnyShard, 0) // silence shows as a shard without a leader
			return status
		}) {
			if status == nil {
				continue
			} else if err := c.shards.Conflict(status.Shards); err != nil {
				return cluster{}, err
			}
			c.shards, _ = c.shards.Merge(status.Shards, status.LeaderOf())
			if status.Leads && c.isPresentGeneration(status) {
				c.leaders[status.First] = shardLeader{*status, addrs[i]}
			}
			for _, s := range status.Shards {
				named = append(named, s.Addrs...)
			}
		}
		asked = append(asked, addrs...)
		addrs = slices.DeleteFunc(discovery.Distinct(named), func(addr string) bool { return slices.Contains(asked, addr) })
	}
	maps.DeleteFunc(c.leaders, func(_ int, l shardLeader) bool { return !c.isPresentGeneration(&l.Status) }) // as later answers have shown
	if len(c.shards) == 0 {
		return cluster{}, fmt.Errorf("%s is still starting", start.Addr)
	}
	return c, nil
}

// findStart returns a node of the cluster. Without --shard-of, that is one which has called this node for a shard.
func (f *Founder) findStart(ctx context.Context) (peer.Profile, error) {
	addrs := slices.Clone(f.ShardOf)
	for _, c := range f.Finder.Callers() {
		if c.RootID != "" && len(f.ShardOf) == 0 {
			addrs = append(addrs, c.Addr)
		}
	}
	profiles, err := f.Finder.ProbeEach(ctx, addrs)
	start, ok := discovery.CommonCluster(profiles)
	switch has := max(fsm.Level(start.Level), fsm.FirstLevel); {
	case !ok && len(f.ShardOf) == 0:
		return start, errors.Join(errors.New("no other shard is calling this node. Start them, or if they are running, give their raft addresses in --shard-of"), err)
	case !ok:
		return start, errors.Join(errors.New("no node of --shard-of is in a cluster"), err)
	case has < shardmap.FirstLevel:
		return start, split.ErrLevelTooLow(has)
	case has > fsm.MaxLevel:
		return start, level.ErrReleaseTooOld(has, fsm.MaxLevel)
	}
	return start, nil
}

func (c cluster) isPresentGeneration(status *shardcall.Status) bool {
	s, _ := c.shards.Get(status.First)
	return s.Generation.Includes(status.Cluster)
}

// largest returns the shard to split for the group at these addresses. That is the one which has
// given the group its turn already, or else the largest, once every shard can say how large it is.
// One that has just refused, for its rules of placement, comes last.
func (c cluster) largest(addrs []string) (best shardLeader, err error) {
	weight := func(l shardLeader) int {
		if l.Slots.Len() < 2 {
			return 0
		} else if l.Indivisible {
			return 1
		}
		return l.Bytes + l.Slots.Len()*fsm.SlotWeight
	}
	for _, s := range c.shards {
		switch l, ok := c.leaders[s.First]; {
		case !ok:
			err = fmt.Errorf("the shard with the slots %s has no leader", c.shards.Slots(s.First))
		case len(addrs) > 0 && slices.Equal(l.NewShardNodes, addrs):
			return l, nil
		case len(l.NewShardNodes) > 0 || l.Sweeping || l.Slots != c.shards.Slots(s.First):
			err = fmt.Errorf("the shard with the slots %s is being split", l.Slots)
		case weight(l) >= weight(best):
			best = l
		}
	}
	return best, err
}
