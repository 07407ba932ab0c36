package cluster

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

const (
	probeInterval    = 100 * time.Millisecond
	reminderInterval = 10 * time.Second // between log lines about the same wait
)

func (n *Node) profile() peer.Profile {
	id := n.store.Stable.Identity()
	return peer.Profile{
		Target: n.self(), Cluster: id.Cluster, Peers: n.cfg.Peers, Founders: id.Founders, Leader: n.leader().leader,
		Level: id.Level, Offer: uint8(n.offer()),
	}
}

// probe asks all the addresses at once. Those that do not answer leave an empty
// profile in their place, and their errors are joined.
func (n *Node) probe(addrs []string) ([]peer.Profile, error) {
	profiles, errs := make([]peer.Profile, len(addrs)), make([]error, len(addrs))
	var wg sync.WaitGroup
	for i, addr := range addrs {
		wg.Go(func() { profiles[i], errs[i] = n.network.Probe(n.ctx, addr) })
	}
	wg.Wait()
	return profiles, errors.Join(errs...)
}

// findCluster returns once an empty node has founded a cluster or found one.
func (n *Node) findCluster() error {
	if len(n.cfg.Peers) == 0 {
		return n.found([]peer.Profile{n.profile()})
	}
	for lastReminder := time.Now(); ; {
		profiles, err := n.probe(n.cfg.Peers)
		// A cluster without a leader may have to be recovered, under a new ID.
		// So only a founder enters one.
		cluster, ok := commonCluster(slices.DeleteFunc(slices.Clone(profiles), func(p peer.Profile) bool {
			return p.Leader.ID == "" && !slices.ContainsFunc(p.Founders.Servers, func(s raft.Server) bool { return s.ID == n.id })
		}))
		if ok {
			if fsm.Level(cluster.Level) > fsm.MaxLevel {
				return errLevelTooLow(fsm.Level(cluster.Level), fsm.MaxLevel)
			}
			n.log.Info("joining a cluster", "cluster", cluster.Cluster)
			return n.store.Enter(cluster.Cluster, cluster.Founders, cluster.Level)
		}
		if cluster, exists := commonCluster(profiles); exists {
			err = fmt.Errorf("cluster %s has no leader", cluster.Cluster)
		} else if err == nil {
			if err = n.mayFound(profiles); err == nil {
				return n.found(profiles)
			}
		}
		if time.Since(lastReminder) >= reminderInterval {
			lastReminder = time.Now()
			n.log.Warn("waiting to join a cluster, or for every address in --peers to found one",
				"reason", strings.ReplaceAll(err.Error(), "\n", "; "))
		}
		if !wait.Sleep(n.ctx, probeInterval) {
			return n.ctx.Err()
		}
	}
}

// commonCluster returns a profile from the cluster that most of the peers are in.
func commonCluster(profiles []peer.Profile) (best peer.Profile, ok bool) {
	votes := map[string]int{}
	for _, p := range profiles {
		if p.Cluster == "" {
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

func (n *Node) found(profiles []peer.Profile) error {
	var founders raft.Configuration
	for _, p := range profiles {
		founders.Servers = append(founders.Servers, raft.Server{Suffrage: raft.Voter, ID: p.ID, Address: raft.ServerAddress(p.Addr)})
	}
	cluster := store.NewID()
	n.log.Info("founding a cluster", "cluster", cluster, "voters", len(profiles))
	return n.store.Enter(cluster, founders, foundingLevel(profiles))
}

// checkCluster fails if most of the peers are in another cluster than this
// node's data. One stranger among them is that stranger's problem, even if it is
// the only peer: this node's own word counts too.
func (n *Node) checkCluster(profiles []peer.Profile) error {
	ours := n.store.Stable.Identity().Cluster
	theirs, _ := commonCluster(profiles)
	others, all := 0, 1
	for _, p := range profiles {
		if p.ID != n.id {
			all++
		}
		if p.Cluster == theirs.Cluster {
			others++
		}
	}
	if theirs.Cluster == "" || theirs.Cluster == ours || others <= all/2 {
		return nil
	}
	return fmt.Errorf("data directory %s belongs to cluster %s, but the peers are cluster %s. "+
		"Correct --peers or --data-dir, or move the directory away to join as a new node", n.cfg.Dir, ours, theirs.Cluster)
}
