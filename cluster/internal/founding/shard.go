package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
)

// This is how a group of empty nodes finds its place in a cluster that exists.

func errNoShardsYet(level fsm.Level) error {
	return fmt.Errorf("shards need level %d, and the cluster is at level %d; see zraft status", shardLevel, level)
}

func errShardLost(slots fsm.Slots) error {
	return fmt.Errorf("these are the addresses of the shard with the slots %s, and it does not return empty by itself. "+
		"If all its disks are lost, start its nodes once with --refound=%d, and restore it from a backup", slots, slots.First)
}

// becomeShard has an empty node follow a shard, or found one anew. None of its peers is in a shard yet.
func (n *Node) becomeShard(group []peer.Profile) error {
	if !slices.ContainsFunc(group, func(p peer.Profile) bool { return p.ID == n.id }) {
		return errors.New("its founders have yet to become a shard")
	}
	if i := slices.IndexFunc(group, func(p peer.Profile) bool { return p.Place.Splitting }); i >= 0 {
		return n.enter(group[i].Cluster, raft.Configuration{}, group[i].Level, group[i].Place)
	}
	if slices.ContainsFunc(group, func(p peer.Profile) bool { return p.Place.Split.Names(n.id) }) {
		return n.joinResplit()
	}
	for i := range group {
		group[i].FoundingObstacle = "" // being called is no news to a shard
	}
	if err := n.mayFound(group); err != nil {
		return err
	} else if time.Since(n.began) < n.cfg.FoundingWait {
		return errors.New("it is still listening for a shard that misses it")
	}
	shards, leaders, err := n.survey()
	if err != nil {
		return err
	}
	addrs := addressesOf(group)
	lost, taken := shards.At(addrs...)
	if n.cfg.Refound != nil {
		return n.refound(group, shards, leaders)
	} else if parent := leaders[lost.Parent]; taken && parent.Split.Gives(lost.First) {
		return n.resplit(group, parent, lost.First)
	} else if taken {
		return cmp.Or(n.findHolder(lost), errShardLost(shards.Slots(lost.First)))
	}
	parent, err := largest(shards, leaders, addrs)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(n.ctx, n.network.HandshakeTimeout()+n.cfg.RequestTimeout)
	defer cancel()
	if _, err := visitJSON[account](ctx, n, parent.target(), parent.First, peer.RequestSplit, addrs); err != nil {
		return err
	}
	n.log.Info("following the largest shard, to take half of it", "slots", parent.Slots, "bytes", parent.Bytes)
	return n.enter(parent.Cluster, raft.Configuration{}, uint8(parent.Level), shardmap.Place{RootID: n.family(), First: parent.First, Shards: shards, Splitting: true})
}

func addressesOf(group []peer.Profile) (addrs []string) {
	for _, p := range group {
		addrs = append(addrs, p.Addr)
	}
	return addrs
}

// group asks the founders, of which a node without peers is the only one.
func (n *Node) group(ctx context.Context) ([]peer.Profile, error) {
	if len(n.cfg.Peers) == 0 {
		return []peer.Profile{n.profile()}, nil
	}
	return n.probeWithin(ctx, n.cfg.Peers)
}

// A shardLeader is the account of one, and where it is.
type shardLeader struct {
	account
	addr string
}

func (l shardLeader) target() peer.Target { return peer.InShard(l.addr, l.Cluster) }

// survey finds every shard, and the leaders of those that have one, by their first slots.
func (n *Node) survey() (shards shardmap.Shards, leaders map[int]shardLeader, err error) {
	addrs := slices.Clone(n.cfg.ShardOf)
	for _, c := range n.callers() {
		if c.RootID != "" && len(n.cfg.ShardOf) == 0 {
			addrs = append(addrs, c.Addr)
		}
	}
	profiles, err := n.probe(addrs)
	guide, ok := commonCluster(profiles)
	if !ok {
		return nil, nil, errors.Join(errors.New("no node of --shard-of is in a cluster"), err)
	} else if level := fsm.Level(guide.Level); level < shardLevel {
		return nil, nil, errNoShardsYet(max(level, fsm.FirstLevel))
	} else if level > fsm.MaxLevel {
		return nil, nil, errLevelTooLow(level, fsm.MaxLevel)
	}
	n.atlas.setPlace("", shardmap.Place{RootID: guide.RootID()})

	leaders, asked := map[int]shardLeader{}, map[string]bool{}
	for addrs = []string{guide.Addr}; len(addrs) > 0; {
		accounts := make([]*account, len(addrs))
		var wg sync.WaitGroup
		for i, addr := range addrs {
			asked[addr] = true
			wg.Go(func() { accounts[i], _ = n.inquire(n.ctx, peer.InShard(addr, ""), anyShard, 0) }) // silence shows as a shard without a leader
		}
		wg.Wait()
		var next []string
		for i, a := range accounts {
			if a == nil {
				continue
			} else if err := shards.Conflict(a.Shards); err != nil {
				return nil, nil, err
			}
			shards, _ = shards.Merge(a.Shards, a.speaker())
			if s, _ := shards.Get(a.First); a.Leads && s.Generation.Includes(a.Cluster) {
				leaders[a.First] = shardLeader{*a, addrs[i]}
			}
			for _, s := range a.Shards {
				next = append(next, s.Addrs...)
			}
		}
		addrs = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(next))), func(addr string) bool { return asked[addr] })
	}
	maps.DeleteFunc(leaders, func(first int, l shardLeader) bool { // who has turned out to be replaced
		s, _ := shards.Get(first)
		return !s.Generation.Includes(l.Cluster)
	})
	if len(shards) == 0 {
		return nil, nil, fmt.Errorf("%s is still starting", guide.Addr)
	}
	return shards, leaders, nil
}

// largest returns the shard to split, once every shard can say how large it is.
func largest(shards shardmap.Shards, leaders map[int]shardLeader, heirs []string) (best shardLeader, err error) {
	weight := func(l shardLeader) int {
		return int(bit(l.Slots.Len() > 1)) * (l.Bytes + l.Slots.Len()*fsm.SlotWeight)
	}
	for _, s := range shards {
		switch l, ok := leaders[s.First]; {
		case !ok:
			err = fmt.Errorf("the shard with the slots %s has no leader", shards.Slots(s.First))
		case slices.Equal(l.NewShardNodes, heirs):
			return l, nil
		case len(l.NewShardNodes) > 0 || l.Sweeping || l.Slots != shards.Slots(s.First):
			err = fmt.Errorf("the shard with the slots %s is being split", l.Slots)
		case weight(l) >= weight(best):
			best = l
		}
	}
	return best, err
}

// findHolder names a node that has the data of a shard, such as a read replica that calls this one.
func (n *Node) findHolder(shard shardmap.Shard) error {
	census := generation.Survey(n.ctx, n.probeAll, generation.Group{RootID: n.family(), First: shard.First, Voters: shard.Addrs, Others: n.callingMembers()})
	if holders := slices.Concat(census.Members, census.Candidates); len(holders) > 0 {
		return fmt.Errorf("%s still holds the data of the shard at slot %d; bring the shard back, or recover it from there", holders[0].Addr, shard.First)
	}
	return nil
}

// refound founds an empty group with the slots of a shard that is lost.
func (n *Node) refound(group []peer.Profile, shards shardmap.Shards, leaders map[int]shardLeader) error {
	lost, ok := shards.Get(*n.cfg.Refound)
	if !ok || len(shards) < 2 {
		return fmt.Errorf("--refound: no shard of several begins at slot %d; see zraft status", lost.First)
	}
	if parent := leaders[lost.Parent]; parent.Split.Gives(lost.First) {
		if slices.ContainsFunc(group, func(p peer.Profile) bool { return slices.Contains(lost.Addrs, p.Addr) }) {
			return fmt.Errorf("--refound is refused: %w", generation.ErrKeysRemain(lost.First))
		}
		return n.resplit(group, parent, lost.First) // at other addresses, only the flag can say which shard is meant
	}
	if err := n.findHolder(lost); err != nil {
		return fmt.Errorf("--refound: %w", err)
	} else if len(leaders) == 0 { // a node without one may have missed a split of the lost shard
		return errors.New("--refound: no other shard has a leader")
	}
	charter := &shardmap.Record{Version: 1, RootID: n.family(), Slots: shards.Slots(lost.First), Shards: shards}
	n.log.Warn("founding a lost shard anew, with no keys", "slots", charter.Slots)
	return n.found(group, shardmap.Place{
		RootID: charter.RootID, First: lost.First, Shards: shards, FoundingRecord: charter,
		Takeover: &shardmap.Takeover{Follows: lost.Generation.Number, Voters: lost.Addrs},
	})
}

// proclaim gives a shard that was founded anew its slots, before it serves.
func (r *reign) proclaim() error {
	charter := r.node.place().FoundingRecord
	if charter == nil || r.node.machine.record.Load().Version > 0 {
		return nil
	}
	return r.amend(func(record *shardmap.Record) error {
		*record = *charter
		return nil
	})
}
