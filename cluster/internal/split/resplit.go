package split

import (
	"context"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/store"
)

// A ResplitRequest comes from an empty group that wants to stand in for one which lost its disks
// between steps 3 and 5.
type ResplitRequest struct {
	First    int                `json:"first"` // of the new shard's slots
	Founders raft.Configuration `json:"founders"`
}

// Resplit names the empty group in the same split, as the shard's next generation. Its nodes then
// follow the log up to the split's entry, and go on with step 4.
func (p *Parent) Resplit(ctx context.Context, r *ResplitRequest) error {
	if !p.Leader.Serving() {
		return call.ErrNotLeader
	}
	var addrs []string
	for _, founder := range r.Founders.Servers {
		addrs = append(addrs, string(founder.Address))
	}
	return p.Records.ReplaceShard(p.Leader, func(record *shardmap.Record) (shardmap.Shard, error) {
		shards := p.Map.Place().Shards
		shard, _ := shards.Get(r.First)
		if !record.Split.Gives(r.First) {
			return shard, ErrShardLost(shards.Slots(r.First))
		}
		found := generation.Survey(ctx, p.Finder.Profiles, generation.Group{RootID: record.RootID, First: r.First, Voters: shard.Addrs})
		if left := slices.Concat(found.Members, found.Candidates, found.AwaitingSplit); len(left) > 0 {
			return shard, fmt.Errorf("%s is still a node of that shard; recover it, or start it empty too", left[0].Addr)
		} else if err := p.Members.RemoveNonvoters(ctx, record.NewShardNodes); err != nil {
			return shard, err
		}
		record.NewShardNodes, record.Split = addrs, new(*record.Split)
		record.Split.Cluster, record.Split.Founders = store.NewID(), r.Founders
		shard.Addrs, shard.Generation = addrs, shard.Generation.Next(record.Split.Cluster)
		return shard, nil
	})
}
