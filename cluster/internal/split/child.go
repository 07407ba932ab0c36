package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// An heir is a node of a new group that follows an old shard. Its log takes no entry after a
// split that names it. When it hears that the split is committed, from any node of either side,
// it secedes: it takes the new group's ID, and adds the same two entries as its peers do. Raft
// and the data stay as they are, so that takes no longer for large keys than for none.
//
// One that lacks the split's entry stays for as long as the old shard may be the only one to
// have it. Until it secedes it serves no client. A batch in doubt could otherwise run on
// both sides.

// fence is the engine's.
func (n *Node) fence() func(*raft.Log) bool {
	if !n.following.Load() {
		return nil
	}
	return func(l *raft.Log) bool {
		last := n.endsFollowing(l)
		if last {
			n.stir()
		}
		return last
	}
}

// endsFollowing reports whether an entry is the split of this node's group.
func (n *Node) endsFollowing(l *raft.Log) bool {
	return l.Index == n.place().Fence || splitIn(l).Names(n.id)
}

// A splitNews is what an heir has last heard from the old shard and from its peers. Each is
// asked on its own, so that one which is far away or silent holds up no other.
type splitNews struct {
	mu        sync.Mutex
	parent    *account
	parentErr error
	peers     []peer.Profile
}

// inherit returns once this node has seceded, or is closed.
func (n *Node) inherit() {
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	news := splitNews{parentErr: errors.New("it is asking the shard that it follows"), peers: make([]peer.Profile, len(n.cfg.Peers))}
	asking, askers := make([]atomic.Bool, len(n.cfg.Peers)+1), new(sync.WaitGroup)
	for ctx.Err() == nil {
		bequest, shards, err := n.findBequest(&news)
		if err == nil {
			cancel()
			askers.Wait()
			n.secede(bequest, shards)
			return
		}
		n.trouble.note(n.log, fmt.Errorf("waiting to become a shard: %w", err))
		for source := range asking {
			if asking[source].CompareAndSwap(false, true) {
				askers.Go(func() {
					defer asking[source].Store(false)
					n.askForNews(ctx, &news, source)
				})
			}
		}
		pause := probeInterval
		if last := new(raft.Log); n.store.Log.GetLog(n.raft.LastIndex(), last) == nil && n.endsFollowing(last) {
			pause = retryDelay / 2
		}
		select {
		case <-n.stirred:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	askers.Wait()
}

// askForNews asks one of the peers, or after the last of them, the old shard.
func (n *Node) askForNews(ctx context.Context, news *splitNews, source int) {
	if source < len(n.cfg.Peers) {
		p, _ := n.network.Probe(ctx, n.cfg.Peers[source]) // silence is no news
		news.mu.Lock()
		defer news.mu.Unlock()
		news.peers[source] = p
		return
	}
	a, err := n.askToFollow(ctx)
	news.mu.Lock()
	defer news.mu.Unlock()
	news.parent, news.parentErr = a, err
}

// findBequest returns this group's split, if that is committed and this node can go on from it.
func (n *Node) findBequest(news *splitNews) (*shardmap.Split, shardmap.Shards, error) {
	news.mu.Lock()
	defer news.mu.Unlock()
	reached := func(b *shardmap.Split) bool { return b.Names(n.id) && n.store.Log.Has(b.Index, b.Term) }
	parent, err := news.parent, news.parentErr
	if record := n.machine.record.Load(); reached(record.Split) {
		return record.Split, record.Shards, nil
	} else if parent != nil && reached(parent.Split) {
		return parent.Split, parent.Shards, nil
	} else if err == nil {
		err = n.whyNoSplit(parent)
	}
	for _, p := range news.peers {
		b := p.Place.Split
		if b == nil || p.Place.RootID != n.family() {
			continue
		}
		// Without the entry, it needs a leader of the new shard to send that, or an old shard that never will.
		led := p.Leader.ID == p.ID || b.Names(p.Leader.ID)
		forgotten := parent != nil && parent.Leads && !parent.Split.Names(n.id) &&
			(parent.Cluster != n.cluster() || parent.Index >= b.Index && !parent.Split.Gives(b.Slots.First))
		if reached(b) || led || forgotten {
			return b, p.Place.Shards, nil
		}
	}
	return nil, nil, err
}

func (n *Node) whyNoSplit(parent *account) error {
	switch b, applied := parent.Split, n.AppliedIndex(); {
	case b != nil && !b.Names(n.id):
		return fmt.Errorf("the slots %s were given to nodes that have since lost their disks. If most of them have, "+
			"recover one that is left, or start all of the group empty", b.Slots)
	case b == nil && applied >= parent.Index && parent.SplitWait != "":
		return fmt.Errorf("it has the slots %s, and waits for its peers: %s", parent.Slots, parent.SplitWait)
	case b == nil && applied >= parent.Index:
		return fmt.Errorf("it has the slots %s, and waits for their leader to split them", parent.Slots)
	default:
		return fmt.Errorf("copying the slots %s, at entry %d of %d", parent.Slots, applied, parent.Index)
	}
}

// askToFollow keeps this group's turn with the shard that it follows, or gets it again. It
// may return the shard's account beside an error.
func (n *Node) askToFollow(ctx context.Context) (*account, error) {
	place, leader := n.place(), n.leader().leader.Addr
	if leader == "" {
		for _, p := range n.probeAll(ctx, slices.Concat(place.Own().Addrs, n.cfg.ShardOf)) {
			if p.RootID() == place.RootID && p.Place.First == place.First && p.Leader.ID != "" && (leader == "" || !p.Place.Candidate(p.Cluster)) {
				leader = p.Leader.Addr
			}
		}
	}
	if leader == "" {
		return nil, errors.New("the shard that this node follows has no leader")
	}
	a, err := n.inquire(ctx, peer.InShard(leader, ""), place.First, 0)
	switch {
	case err != nil:
		return nil, fmt.Errorf("ask the shard that it follows: %w", err)
	case a.Cluster != n.cluster() && !a.Leads:
		return nil, errors.New("the shard that this node follows has been recovered, and has yet to serve again")
	case a.Cluster != n.cluster() && !a.Split.Names(n.id):
		return a, errors.New("the shard that this node followed has been recovered before it split; start this group again with empty data directories")
	case a.Cluster != n.cluster(): // with the split in its log, and so with all that this node has
		n.changeCluster(a.Cluster, place)
		return a, nil
	case slices.Contains(a.NewShardNodes, n.cfg.Advertise):
		return a, nil
	}
	group, err := n.group(ctx)
	if err != nil {
		return a, err
	}
	ctx, cancel := context.WithTimeout(ctx, n.network.HandshakeTimeout()+n.cfg.RequestTimeout)
	defer cancel()
	turn, err := visitJSON[account](ctx, n, peer.InShard(leader, a.Cluster), place.First, peer.RequestSplit, addressesOf(group))
	return cmp.Or(turn, a), err
}

func (n *Node) secede(b *shardmap.Split, shards shardmap.Shards) {
	_ = n.cfg.Host.Faults.At("split.heard")
	// This comes first, or the old shard would hear of the new term.
	if !n.changeCluster(b.Cluster, shardmap.Place{RootID: n.family(), First: b.Slots.First, Shards: shards, Split: b}) {
		return
	}
	_ = n.cfg.Host.Faults.At("split.seceded")
	n.branch(b)
	for v := n.leader(); v.known() && v.term < b.FirstTerm() && n.ctx.Err() == nil; v = n.leader() {
		<-v.ctx.Done()
	}
	n.following.Store(false)
	n.log.Info("this node is now of a new shard", "slots", b.Slots, "cluster", b.Cluster)
	_ = n.cfg.Host.Faults.At("split.branched")
	n.loops.Go(func() { n.hasten(b) })
}

// branch does what a crash may have left undone.
func (n *Node) branch(b *shardmap.Split) {
	if b == nil || n.raft.CurrentTerm() >= b.FirstTerm() && n.raft.LastIndex() != b.Index {
		return
	}
	inherit := entry{level: fsm.Level(b.Level), kind: entryInherit}.encode()
	for n.engine.Branch(n.ctx, b.Index, b.Term, b.FirstTerm(), inherit, b.Founders) != nil && wait.Sleep(n.ctx, retryDelay) {
	}
}

// hasten spares the new shard an election timeout. As soon as most of its founders have
// seceded, the first of those stands.
func (n *Node) hasten(b *shardmap.Split) {
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.ElectionTimeout)
	defer cancel()
	for ; ctx.Err() == nil && n.raft.CurrentTerm() == b.FirstTerm(); wait.Sleep(ctx, retryDelay/2) {
		ready := slices.DeleteFunc(n.claims(ctx, ""), func(c claim) bool { return c.Term != b.FirstTerm() || c.LastIndex <= b.Index })
		if len(ready) > len(b.Founders.Servers)/2 && ready[0].ID == n.id && n.raft.CurrentTerm() == b.FirstTerm() {
			n.engine.Campaign(ctx, b.FirstTerm())
		}
	}
}
