package cluster

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Two generations of a shard may each have a leader, if they could not reach each other when
// the later one began. Other shards tell the earlier one, but there may be none, or they may be
// divided in the same way. So a leader also looks at the addresses where the other would be.

// watchForRivals runs for as long as this node leads.
func (n *Node) watchForRivals(v *view) {
	interval := checkupInterval
	if n.place().Takeover != nil { // often enough for empty founders to hear it
		interval = min(interval, n.cfg.ElectionTimeout)
	}
	for more := true; more; more = wait.Sleep(v.ctx, interval) {
		if n.takeover() != TakeoverRefused {
			n.noticeRivals(n.probeAbsent(v.ctx))
		}
	}
}

// probeAbsent asks the members that do not answer, and those that a recovery has left behind.
// While a survivor is alone, it invites the latter: their --peers may lack its address, and
// they would found another cluster.
func (n *Node) probeAbsent(ctx context.Context) []peer.Profile {
	var silent, former []string
	if s := n.place().Takeover; s != nil {
		former = slices.Compact(slices.Sorted(slices.Values(slices.Concat(s.Voters, n.cfg.Peers))))
	}
	active := n.engine.Followers(n.cfg.ElectionTimeout)
	for _, m := range n.engine.Members() {
		former = slices.DeleteFunc(former, func(addr string) bool { return addr == string(m.Address) || addr == n.cfg.Advertise })
		if _, ok := active[m.ID]; !ok && m.ID != n.id {
			silent = append(silent, string(m.Address))
		}
	}
	addrs, alone := slices.Concat(former, silent), len(n.engine.Voters()) == 1
	profiles := make([]peer.Profile, len(addrs))
	var wg sync.WaitGroup
	for i, addr := range addrs {
		manner := peer.ProbeAnonymous
		if alone && i < len(former) {
			manner = peer.ProbeForMember
		}
		wg.Go(func() { profiles[i], _ = n.network.ProbeAs(ctx, addr, manner) }) // silence is no rival
	}
	wg.Wait()
	return profiles
}

// noticeRivals stops this node if another group has replaced its own. Any other group that
// may serve its shard is a dispute.
func (n *Node) noticeRivals(profiles []peer.Profile) {
	for _, p := range profiles {
		if !n.isOtherGeneration(p) || p.Place.Candidate(p.Cluster) || p.Place.ReplacedBy != "" || n.following.Load() {
			continue
		}
		if p.Place.Takeover.ComesFrom(n.cluster()) && len(n.place().Shards) < 2 {
			n.changePlace(func(place *shardmap.Place) { place.ReplacedBy = p.Cluster })
		}
		if n.learn(p.Place.Shards, shardmap.NoShard); p.Leader.ID != "" || !n.place().Takeover.ComesFrom(p.Cluster) {
			n.dispute.note(n.log, fmt.Errorf("%s is of cluster %s, which claims the same shard as this node's cluster %s", p.Addr, p.Cluster, n.cluster()))
		}
	}
}

// isOtherGeneration reports whether a node is of another group that has had this node's shard, or wants it.
func (n *Node) isOtherGeneration(p peer.Profile) bool {
	ours := n.place()
	if p.Cluster == "" || p.Cluster == n.cluster() || p.Place.Splitting {
		return false
	}
	return p.RootID() == n.family() && p.Place.First == ours.First || // which level 1 does not keep
		p.Place.Takeover.ComesFrom(n.cluster()) || ours.Takeover.ComesFrom(p.Cluster)
}

func errReplaced(dir string, place shardmap.Place) error {
	return fmt.Errorf("this node is of an earlier generation: its group was replaced by cluster %s. To rejoin, move %s away and start "+
		"the node again. The directory may hold writes that were lost; to read them, run: zraft recover --detach --data-dir %[2]s", place.ReplacedBy, dir)
}
