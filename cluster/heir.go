package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/kin"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
)

// An heir is a node of a new group that follows an old shard. Its log takes no entry after a
// split that names it. When it hears that the split is committed, from any node of either side,
// it secedes: it takes the new group's ID, and adds the same two entries as its peers do. Raft
// and the data stay as they are, so that takes no longer for large keys than for none.
//
// Until then it serves no client. A batch in doubt could otherwise run on both sides.

// fence is the engine's.
func (n *Node) fence() func(*raft.Log) bool {
	if !n.following.Load() {
		return nil
	}
	return func(l *raft.Log) bool {
		last := splitsFor(l, n.id)
		if last {
			n.stir()
		}
		return last
	}
}

// inherit returns once this node has seceded, or is closed.
func (n *Node) inherit() {
	for n.ctx.Err() == nil {
		bequest, shards, err := n.findBequest()
		if err == nil {
			n.secede(bequest, shards)
			return
		}
		n.trouble.note(n.log, fmt.Errorf("waiting to become a shard: %w", err))
		var last raft.Log
		if n.store.Log.GetLog(n.raft.LastIndex(), &last) == nil && splitsFor(&last, n.id) {
			wait.Sleep(n.ctx, retryDelay/2)
			continue
		}
		idle, cancel := context.WithTimeout(n.ctx, probeInterval)
		select {
		case <-n.stirred:
		case <-idle.Done():
		}
		cancel()
	}
}

// findBequest returns this group's split, if that is committed and this node can go on from it.
func (n *Node) findBequest() (*kin.Bequest, kin.Shards, error) {
	reached := func(b *kin.Bequest) bool { return b.Names(n.id) && n.store.Log.Has(b.Index, b.Term) }
	if record := n.machine.record.Load(); reached(record.Bequest) {
		return record.Bequest, record.Shards, nil
	}
	parent, err := n.askToFollow()
	if err == nil && reached(parent.Bequest) {
		return parent.Bequest, parent.Shards, nil
	} else if err == nil {
		err = fmt.Errorf("copying the slots %s, at entry %d of %d", parent.Slots, n.AppliedIndex(), parent.Index)
	}
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.ElectionTimeout/5)
	defer cancel()
	peers, _ := n.probeWithin(ctx, n.cfg.Peers)
	for _, p := range peers {
		// If the old shard will send no more, the new one's leader can.
		if b := p.Place.Bequest; b != nil && p.Place.Family == n.family() && (reached(b) || !b.Names(n.id) || !n.leader().known()) {
			return b, p.Place.Shards, nil
		}
	}
	return nil, nil, err
}

// askToFollow keeps this group's turn with the shard that it follows, or gets it again.
func (n *Node) askToFollow() (*account, error) {
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.ElectionTimeout)
	defer cancel()
	place, leader := n.place(), n.leader().leader.Addr
	if leader == "" {
		known, _ := place.Shards.Get(place.First)
		profiles, _ := n.probeWithin(ctx, slices.Concat(known.Addrs, n.cfg.ShardOf))
		for _, p := range profiles {
			if cmp.Or(p.Place.Family, p.Cluster) == place.Family && p.Place.First == place.First && p.Leader.ID != "" {
				leader = p.Leader.Addr
			}
		}
	}
	if leader == "" {
		return nil, errors.New("the shard that this node follows has no leader")
	}
	a, err := n.inquire(ctx, leader, place.First, 0)
	switch recovered := err == nil && a.Leads && a.Cluster != n.store.Stable.Identity().Cluster; {
	case recovered && !a.Bequest.Names(n.id):
		return nil, errors.New("the shard that this node followed has been recovered before it split; start this group again with empty data directories")
	case recovered: // with the split in its log, and so with all that this node has
		n.changeCluster(a.Cluster, place)
		return a, nil
	case err != nil || slices.Contains(a.Heirs, n.cfg.Advertise):
		return a, err
	}
	group, err := n.group(ctx)
	if err != nil {
		return nil, err
	}
	return visitJSON[account](ctx, n, leader, place.First, peer.Follow, addressesOf(group))
}

func (n *Node) secede(b *kin.Bequest, shards kin.Shards) {
	_ = fault.At("split.heard")
	// This comes first, or the old shard would hear of the new term.
	if !n.changeCluster(b.Cluster, kin.Place{Family: n.family(), First: b.Slots.First, Shards: shards, Bequest: b}) {
		return
	}
	_ = fault.At("split.seceded")
	n.branch(b)
	for v := n.leader(); v.known() && v.term < b.FirstTerm() && n.ctx.Err() == nil; v = n.leader() {
		<-v.ctx.Done()
	}
	n.following.Store(false)
	n.log.Info("this node is now of a new shard", "slots", b.Slots, "cluster", b.Cluster)
	_ = fault.At("split.branched")
	n.loops.Go(func() { n.hasten(b) })
}

// branch does what a crash may have left undone.
func (n *Node) branch(b *kin.Bequest) {
	if b == nil || n.raft.CurrentTerm() >= b.FirstTerm() && n.raft.LastIndex() != b.Index {
		return
	}
	inherit := entry{level: fsm.Level(b.Level), kind: entryInherit}.encode()
	for n.engine.Branch(n.ctx, b.Index, b.Term, b.FirstTerm(), inherit, b.Founders) != nil && wait.Sleep(n.ctx, retryDelay) {
	}
}

// hasten spares the new shard an election timeout. As soon as most of its founders have
// seceded, the first of those stands.
func (n *Node) hasten(b *kin.Bequest) {
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.ElectionTimeout)
	defer cancel()
	for ; ctx.Err() == nil && n.raft.CurrentTerm() == b.FirstTerm(); wait.Sleep(ctx, retryDelay/2) {
		ready := slices.DeleteFunc(n.claims(ctx, ""), func(c claim) bool { return c.Term != b.FirstTerm() || c.LastIndex <= b.Index })
		if len(ready) > len(b.Founders.Servers)/2 && ready[0].ID == n.id && n.raft.CurrentTerm() == b.FirstTerm() {
			n.engine.Stand(ctx, b.FirstTerm())
		}
	}
}
