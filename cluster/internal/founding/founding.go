// Package founding gets an empty node into a Raft group. The node joins one that exists, founds a
// cluster together with its peers, or becomes part of a new shard (shard.go).
//
// An empty node cannot tell whether it is new or has lost its disk. So these must stay true:
//
//   - Nodes found a group only when all of them are empty, agree on the list of founders, and have
//     listened for a while without being called by a group that misses them.
//   - Only the first on that list founds it. The others then find themselves among its founders.
//   - Any other node joins only a group that has a leader, since one without may have to be
//     recovered under a new ID.
//   - A shard that has lost all its disks returns empty only if the operator says so.
package founding

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/level"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// Store is the node's empty data directory.
type Store interface {
	EnterCluster(cluster string, founders raft.Configuration, level uint8, place shardmap.Place) error
}

// Map holds the node's place.
type Map interface {
	RootID() string
	Adopt(cluster string, place shardmap.Place)
}

// A Founder does that for one node.
type Founder struct {
	Self   peer.Target
	Store  Store
	Map    Map
	Finder *discovery.Finder
	Calls  *shardcall.Client

	ShardOf     []string  // addresses in the cluster of which the founders are to be a shard
	Refound     *int      // the first slot of the lost shard that they are to replace
	ListenUntil time.Time // before which they found nothing

	// Waiting is told why the node has no group yet.
	Waiting func(error)
	Log     *slog.Logger

	explained explanation // see whyNoSplit
}

// Run returns once the node is in a group, or never can be, or ctx has ended.
func (f *Founder) Run(ctx context.Context) error {
	for {
		founders, silent := f.Finder.Founders(ctx)
		nodes := slices.Concat(founders, slices.DeleteFunc(f.Finder.Profiles(ctx, f.Finder.Expecting()), f.isOtherShard))
		if p, ok := f.clusterToJoin(ctx, nodes); ok {
			return f.join(p)
		}
		var err error
		switch p, exists := discovery.CommonCluster(nodes); {
		case exists && p.Place.Candidate(p.Cluster):
			err = fmt.Errorf("%s has been recovered, and has yet to take over its shard", p.Addr)
		case exists && !p.Place.FoundingSplit.Names(f.Self.ID):
			err = fmt.Errorf("cluster %s has no leader; bring most of its voters back, or recover it from %s", p.Cluster, p.Addr)
		case silent != nil:
			err = silent
		case len(f.ShardOf) > 0 || f.Refound != nil:
			if err = f.becomeShard(ctx, founders); err == nil {
				return nil
			}
		default:
			if err = f.mayFound(founders); err == nil {
				return f.found(founders, shardmap.Place{})
			}
		}
		f.Waiting(fmt.Errorf("waiting to found or join a cluster: %w", err))
		if !wait.Sleep(ctx, wait.Poll) {
			return ctx.Err()
		}
	}
}

// isOtherShard reports whether a node that calls this address does so for a split, or did.
func (f *Founder) isOtherShard(p peer.Profile) bool {
	if s, ok := p.Place.Shards.At(f.Self.Addr); ok {
		return s.First != p.Place.First
	} else if t := p.Place.Takeover; t != nil && slices.Contains(slices.Concat(t.Voters, p.Peers), f.Self.Addr) {
		return false
	}
	// A node of a later shard has called the first shard's members, for as long as it followed that.
	return len(f.ShardOf) > 0 || p.Place.First != 0 || slices.Contains(p.NewShardNodes, f.Self.Addr)
}

// clusterToJoin returns a profile from a group that has a leader, or has this node among its founders.
func (f *Founder) clusterToJoin(ctx context.Context, nodes []peer.Profile) (peer.Profile, bool) {
	return discovery.CommonCluster(slices.DeleteFunc(slices.Clone(nodes), func(p peer.Profile) bool {
		return !f.leads(ctx, p.Leader) && !slices.ContainsFunc(p.Founders.Servers, func(s raft.Server) bool { return s.ID == f.Self.ID })
	}))
}

// leads reports whether a node that is said to lead says so too, and may serve.
func (f *Founder) leads(ctx context.Context, leader peer.Target) bool {
	if leader.ID == "" {
		return false
	}
	p, err := f.Finder.Probe(ctx, leader.Addr)
	return err == nil && p.Leader.ID == p.ID && !p.Place.Candidate(p.Cluster)
}

func (f *Founder) join(p peer.Profile) error {
	if fsm.Level(p.Level) > fsm.MaxLevel {
		return level.ErrReleaseTooOld(fsm.Level(p.Level), fsm.MaxLevel)
	}
	f.Log.Info("joining a cluster", "cluster", p.Cluster)
	return f.enter(p.Cluster, p.Founders, p.Level, p.Place)
}

// Obstacle says why this node, if it is empty, must found no cluster yet. The founders may all have
// lost their disks while other members still have the data. Its profile carries that to the others.
func (f *Founder) Obstacle() string {
	callers := f.Finder.Callers()
	if i := slices.IndexFunc(callers, func(c peer.Caller) bool { return c.RootID != "" }); i >= 0 {
		return fmt.Sprintf("is taken for a shard by %s, and a shard does not return empty by itself. If all its disks are lost, "+
			"start its nodes once with --refound, and restore it from a backup", callers[i].Addr)
	} else if len(callers) > 0 {
		return fmt.Sprintf("is being called by %s, of cluster %s, which may hold data. Bring that cluster back, or recover it "+
			"from that node; a new one is founded only once it has stopped", cmp.Or(callers[0].Addr, "a member"), callers[0].Cluster)
	} else if time.Now().Before(f.ListenUntil) {
		return "is still listening for a cluster that misses it"
	}
	return ""
}

// mayFound says why this node should not found a group of these empty peers.
func (f *Founder) mayFound(founders []peer.Profile) error {
	peers := f.Finder.Peers
	for i, p := range founders {
		same := slices.IndexFunc(founders[:i], func(q peer.Profile) bool { return q.ID == p.ID || q.Addr == p.Addr })
		switch {
		case p.Place.AwaitingSplit:
			return fmt.Errorf("%s was given --shard-of, and this node was not", p.Addr)
		case p.FoundingObstacle != "":
			return fmt.Errorf("%s %s", p.Addr, p.FoundingObstacle)
		case !slices.Equal(p.Peers, peers):
			return fmt.Errorf("%s was given other peers: %q", peers[i], p.Peers)
		case same >= 0:
			return fmt.Errorf("%s and %s are the same node, or advertise the same address", peers[same], peers[i])
		}
	}
	if founders[0].ID != f.Self.ID {
		return fmt.Errorf("%s has yet to found it", peers[0])
	}
	return nil
}

// found begins a group at the highest level that all the founders agree to.
func (f *Founder) found(founders []peer.Profile, place shardmap.Place) error {
	cluster := store.NewID()
	f.Log.Info("founding a cluster", "cluster", cluster, "voters", len(founders))
	agreed := slices.MinFunc(founders, func(a, b peer.Profile) int { return cmp.Compare(a.FoundingLevel, b.FoundingLevel) }).FoundingLevel
	if place.FoundingRecord != nil {
		agreed = max(agreed, shardmap.FirstLevel)
	}
	return f.enter(cluster, discovery.AsVoters(founders), agreed, place)
}

func (f *Founder) enter(cluster string, founders raft.Configuration, level uint8, place shardmap.Place) error {
	err := f.Store.EnterCluster(cluster, founders, level, place)
	if err == nil {
		f.Map.Adopt(cluster, place)
	}
	return err
}
