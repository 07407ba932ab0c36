package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/store"
)

// Until a new shard has committed an entry of its own, the old shard's log is the sure copy of
// its keys. If the new group loses its disks in that time, an empty one takes its place: the old
// shard names that in the same split, as the next generation, and it follows the log up to there.

// A resplitRequest asks for that.
type resplitRequest struct {
	First    int                `json:"first"`
	Founders raft.Configuration `json:"founders"`
}

// resplit has an empty node follow the shard that still has the keys of the one at a slot.
func (n *Node) resplit(group []peer.Profile, parent shardLeader, first int) error {
	ctx, cancel := context.WithTimeout(n.ctx, 3*n.network.HandshakeTimeout()+n.cfg.RequestTimeout)
	defer cancel()
	a, err := visitJSON[account](ctx, n, parent.target(), parent.First, peer.Resplit, resplitRequest{first, votersOf(group)})
	if err != nil {
		return err
	}
	return n.followUpTo(a)
}

// joinResplit is for a node whose peers have asked for that, and have already left the old shard.
func (n *Node) joinResplit() error {
	_, leaders, err := n.survey()
	for _, l := range leaders {
		if l.Split.Names(n.id) {
			return n.followUpTo(&l.account)
		}
	}
	return cmp.Or(err, errors.New("the shard that has its keys has no leader"))
}

// followUpTo makes this node an heir of a split that has been decided.
func (n *Node) followUpTo(a *account) error {
	if !a.Split.Names(n.id) {
		return errors.New("the split has changed meanwhile")
	}
	n.log.Warn("taking the keys of a split again, as the group that it was made for is lost", "slots", a.Split.Slots)
	place := shardmap.Place{RootID: n.family(), First: a.First, Shards: a.Shards, Splitting: true, Fence: a.Split.Index}
	return n.enter(a.Cluster, raft.Configuration{}, uint8(a.Level), place)
}

func (n *Node) serveResplit(ctx context.Context, q *resplitRequest) (account, error) {
	r, err := n.reign()
	if err != nil {
		return account{}, err
	}
	var addrs []string
	for _, founder := range q.Founders.Servers {
		addrs = append(addrs, string(founder.Address))
	}
	err = r.replaceShard(func(record *shardmap.Record) (shardmap.Shard, error) {
		shard, _ := n.place().Shards.Get(q.First)
		if !record.Split.Gives(q.First) {
			return shard, errShardLost(n.place().Shards.Slots(q.First))
		}
		census := generation.Survey(ctx, n.probeAll, generation.Group{RootID: record.RootID, First: q.First, Voters: shard.Addrs})
		if found := slices.Concat(census.Members, census.Candidates, census.Splitting); len(found) > 0 {
			return shard, fmt.Errorf("%s is still a node of that shard; recover it, or start it empty too", found[0].Addr)
		} else if err := n.removeHeirs(ctx, record.NewShardNodes); err != nil {
			return shard, err
		}
		record.NewShardNodes, record.Split = addrs, new(*record.Split)
		record.Split.Cluster, record.Split.Founders = store.NewID(), q.Founders
		shard.Addrs, shard.Generation = addrs, shard.Generation.Next(record.Split.Cluster)
		return shard, nil
	})
	return n.account(), err
}
