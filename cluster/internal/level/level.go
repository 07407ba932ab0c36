package cluster

import (
	"fmt"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// The cluster's level is the highest of any entry in its log. A node writes only
// at the level that it knows the cluster to have reached, and the leader alone
// goes beyond that, once no member would be left out.

// Level returns the level that the cluster is known to have reached. It never falls.
func (n *Node) Level() fsm.Level { return fsm.Level(n.store.Level()) }

// reached records a level, from an entry, a snapshot or the leader's word.
func (n *Node) reached(level fsm.Level) {
	if level <= n.Level() || level > fsm.MaxLevel { // whose first entry stops this node
		return
	}
	if err := n.store.RaiseLevel(uint8(level)); err != nil {
		n.cfg.Fatal(fmt.Errorf("record level %d: %w", level, err))
	}
	n.log.Info("the cluster's level has risen; releases that lack it can no longer take part", "level", level)
	n.stir()
}

// offer returns the level that this node agrees to.
func (n *Node) offer() fsm.Level {
	if n.cfg.HoldLevel {
		return n.Level()
	}
	return fsm.MaxLevel
}

// foundingLevel returns the highest level that all the founders agree to.
func foundingLevel(founders []peer.Profile) uint8 {
	return slices.MinFunc(founders, func(a, b peer.Profile) int { return int(a.FoundingLevel) - int(b.FoundingLevel) }).FoundingLevel
}

func errLevelTooLow(cluster, release fsm.Level) error {
	return fmt.Errorf("the cluster is at level %d, and this node's release has only level %d; upgrade it", cluster, release)
}

// raiseLevel runs for as long as this node leads a cluster below its own level.
func (n *Node) raiseLevel(v *view, r *reign) {
	agreedSince := time.Now()
	for n.Level() < n.offer() && wait.Sleep(v.ctx, min(checkupInterval, n.cfg.LevelDelay)) {
		switch {
		case !n.allOffer(v, fsm.MaxLevel):
			agreedSince = time.Now()
		case time.Since(agreedSince) >= n.cfg.LevelDelay:
			// Nobody joins between the last look and the entry. If that fails, the loop goes on.
			n.changingMembers.Lock()
			if n.allOffer(v, fsm.MaxLevel) {
				_, _ = r.propose(entry{kind: entryTick, level: fsm.MaxLevel})
			}
			n.changingMembers.Unlock()
		}
	}
}

// allOffer reports whether every member, voting or not, answers and agrees to the level.
func (n *Node) allOffer(v *view, level fsm.Level) bool {
	return !slices.ContainsFunc(n.Members(v.ctx), func(m Member) bool {
		return m.Status == nil || m.Status.MaxLevel < level || m.Status.HoldsLevel
	})
}
