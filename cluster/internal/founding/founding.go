package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

const probeInterval = 100 * time.Millisecond

func (n *Node) profile() peer.Profile {
	id := n.store.Stable.Identity()
	return peer.Profile{
		Target: n.self(), Cluster: id.Cluster, Peers: n.cfg.Peers, Founders: id.Founders, Leader: n.leader().leader,
		Level: id.Level, FoundingLevel: uint8(n.offer()), FoundingObstacle: n.doubt(), Place: id.Place, NewShardNodes: n.machine.record.Load().NewShardNodes,
		MaxLevel: uint8(fsm.MaxLevel),
	}
}

// probe asks all the addresses at once. Those that do not answer leave an empty
// profile in their place, and their errors are joined.
func (n *Node) probe(addrs []string) ([]peer.Profile, error) { return n.probeWithin(n.ctx, addrs) }

func (n *Node) probeWithin(ctx context.Context, addrs []string) ([]peer.Profile, error) {
	profiles, errs := make([]peer.Profile, len(addrs)), make([]error, len(addrs))
	var wg sync.WaitGroup
	for i, addr := range addrs {
		wg.Go(func() { profiles[i], errs[i] = n.network.Probe(ctx, addr) })
	}
	wg.Wait()
	return profiles, errors.Join(errs...)
}

// callers returns the members of any cluster that have lately tried to reach this
// node. They try every second at the least.
func (n *Node) callers() []peer.Caller { return n.network.Callers(10 * n.cfg.ElectionTimeout) }

// callingMembers returns the addresses of the callers that do not take this node for another shard.
func (n *Node) callingMembers() (addrs []string) {
	for _, c := range n.callers() {
		if c.RootID == "" && c.Addr != "" {
			addrs = append(addrs, c.Addr)
		}
	}
	return addrs
}

// expecting returns the addresses of the callers that miss a member at this one.
func (n *Node) expecting() (addrs []string) {
	for _, c := range n.callers() {
		if c.ExpectsMember && c.Addr != "" && !slices.Contains(n.cfg.Peers, c.Addr) {
			addrs = append(addrs, c.Addr)
		}
	}
	return addrs
}

// doubt says why an empty node must found no cluster yet. The founders may all have
// lost their disks while other members still have the data.
func (n *Node) doubt() string {
	callers := n.callers()
	if i := slices.IndexFunc(callers, func(c peer.Caller) bool { return c.RootID != "" }); i >= 0 {
		return fmt.Sprintf("is taken for a shard by %s, and a shard does not return empty by itself. If all its disks are lost, "+
			"start its nodes once with --refound, and restore it from a backup", callers[i].Addr)
	} else if len(callers) > 0 {
		return fmt.Sprintf("is being called by %s, of cluster %s, which may hold data. Bring that cluster back, or recover it "+
			"from that node; a new one is founded only once it has stopped", cmp.Or(callers[0].Addr, "a member"), callers[0].Cluster)
	}
	if time.Since(n.began) < n.cfg.FoundingWait {
		return "is still listening for a cluster that misses it"
	}
	return ""
}

// findCluster returns once an empty node has founded a cluster or found one.
func (n *Node) findCluster() error {
	for {
		founders, err := n.group(n.ctx)
		others, _ := n.probe(n.expecting())
		profiles := slices.Concat(founders, slices.DeleteFunc(others, n.isOtherShard))
		// A cluster without a leader may have to be recovered, under a new ID.
		// So only a founder enters one.
		cluster, ok := commonCluster(slices.DeleteFunc(slices.Clone(profiles), func(p peer.Profile) bool {
			return !n.confirms(p.Leader) && !slices.ContainsFunc(p.Founders.Servers, func(s raft.Server) bool { return s.ID == n.id })
		}))
		if ok && fsm.Level(cluster.Level) > fsm.MaxLevel {
			return errLevelTooLow(fsm.Level(cluster.Level), fsm.MaxLevel)
		} else if ok {
			n.log.Info("joining a cluster", "cluster", cluster.Cluster)
			return n.enter(cluster.Cluster, cluster.Founders, cluster.Level, cluster.Place)
		}
		switch cluster, exists := commonCluster(profiles); {
		case exists && cluster.Place.Candidate(cluster.Cluster):
			err = fmt.Errorf("%s has been recovered, and has yet to take over its shard", cluster.Addr)
		case exists && !cluster.Place.Split.Names(n.id):
			err = fmt.Errorf("cluster %s has no leader; bring most of its voters back, or recover it from %s", cluster.Cluster, cluster.Addr)
		case err != nil:
		case len(n.cfg.ShardOf) > 0 || n.cfg.Refound != nil:
			if err = n.becomeShard(founders); err == nil {
				return nil
			}
		default:
			if err = n.mayFound(founders); err == nil {
				return n.found(founders, shardmap.Place{})
			}
		}
		n.trouble.note(n.log, fmt.Errorf("waiting to found or join a cluster: %w", err))
		if !wait.Sleep(n.ctx, probeInterval) {
			return n.ctx.Err()
		}
	}
}

// isOtherShard reports whether a node that calls this address does so for a split, or did.
func (n *Node) isOtherShard(p peer.Profile) bool {
	if s, ok := p.Place.Shards.At(n.cfg.Advertise); ok {
		return s.First != p.Place.First
	} else if s := p.Place.Takeover; s != nil && slices.Contains(slices.Concat(s.Voters, p.Peers), n.cfg.Advertise) {
		return false
	}
	return len(n.cfg.ShardOf) > 0 || slices.Contains(p.NewShardNodes, n.cfg.Advertise)
}

// enter makes an empty node part of a cluster.
func (n *Node) enter(cluster string, founders raft.Configuration, level uint8, place shardmap.Place) error {
	n.atlas.setPlace(cluster, place)
	return n.store.EnterCluster(cluster, founders, level, place)
}

// confirms reports whether a node that is said to lead says so too, and may serve.
func (n *Node) confirms(leader peer.Target) bool {
	if leader.ID == "" {
		return false
	}
	p, err := n.network.Probe(n.ctx, leader.Addr)
	return err == nil && p.Leader.ID == p.ID && !p.Place.Candidate(p.Cluster)
}

// commonCluster returns a profile from the cluster that most of the peers are in.
func commonCluster(profiles []peer.Profile) (best peer.Profile, ok bool) {
	votes := map[string]int{}
	for _, p := range profiles {
		if p.Cluster == "" || p.Place.Splitting {
			continue
		}
		if votes[p.Cluster]++; votes[p.Cluster] > votes[best.Cluster] {
			best = p
		}
	}
	return best, best.Cluster != ""
}

// mayFound says why this node should not found a cluster of these empty peers.
// Exactly one may: the first on a list that all of them agree on.
func (n *Node) mayFound(profiles []peer.Profile) error {
	for i, p := range profiles {
		if p.Place.Splitting {
			return fmt.Errorf("%s was given --shard-of, and this node was not", p.Addr)
		}
		if p.FoundingObstacle != "" {
			return fmt.Errorf("%s %s", p.Addr, p.FoundingObstacle)
		}
		if !slices.Equal(p.Peers, n.cfg.Peers) {
			return fmt.Errorf("%s was given other peers: %q", n.cfg.Peers[i], p.Peers)
		}
		if j := slices.IndexFunc(profiles[:i], func(q peer.Profile) bool { return q.ID == p.ID || q.Addr == p.Addr }); j >= 0 {
			return fmt.Errorf("%s and %s are the same node, or advertise the same address", n.cfg.Peers[j], n.cfg.Peers[i])
		}
	}
	if profiles[0].ID != n.id {
		return fmt.Errorf("%s has yet to found it", n.cfg.Peers[0])
	}
	return nil
}

func votersOf(group []peer.Profile) (voters raft.Configuration) {
	for _, p := range group {
		voters.Servers = append(voters.Servers, raft.Server{Suffrage: raft.Voter, ID: p.ID, Address: raft.ServerAddress(p.Addr)})
	}
	return voters
}

func (n *Node) found(profiles []peer.Profile, place shardmap.Place) error {
	cluster := store.NewID()
	n.log.Info("founding a cluster", "cluster", cluster, "voters", len(profiles))
	level := foundingLevel(profiles)
	if place.FoundingRecord != nil {
		level = max(level, uint8(shardLevel))
	}
	return n.enter(cluster, votersOf(profiles), level, place)
}

// checkCluster fails if most of the peers are in another cluster than this
// node's data. One stranger among them is that stranger's problem, even if it is
// the only peer: this node's own word counts too. So are members that have lost
// their disks and founded another cluster, if this one can do without them.
func (n *Node) checkCluster(profiles []peer.Profile) error {
	n.noticeRivals(profiles)
	ours, voters := n.cluster(), n.engine.Voters()
	theirs, _ := commonCluster(slices.DeleteFunc(slices.Clone(profiles), func(p peer.Profile) bool { // noticeRivals sees to recoveries
		return n.isOtherGeneration(p) && (p.Place.Takeover != nil || n.place().Takeover != nil)
	}))
	others, all, lost := 0, 1, 0
	for _, p := range profiles {
		if p.ID != n.id {
			all++
		}
		if p.Cluster == theirs.Cluster && !p.Place.Splitting {
			others++
			if slices.ContainsFunc(voters, func(v peer.Target) bool { return v.Addr == p.Addr }) {
				lost++
			}
		}
	}
	if theirs.Cluster == "" || n.following.Load() || theirs.Cluster == ours || others <= all/2 || lost > 0 && len(voters)-lost > len(voters)/2 {
		return nil
	}
	return fmt.Errorf("data directory %s belongs to cluster %s, but the peers are cluster %s. Check --peers and --data-dir. "+
		"If both are right, keep the directory, which may be the last copy of its data: see \"Two clusters\" in the runbook", n.cfg.Dir, ours, theirs.Cluster)
}
