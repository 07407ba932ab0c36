package cluster

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// A remote is another shard. This file keeps track of its leader, forward.go sends it
// requests, and overhear.go follows its news.
type remote struct {
	node    *Node
	first   int
	started sync.Once

	view     atomic.Pointer[view]
	account  atomic.Pointer[account]   // the latest from a leader
	busy     atomic.Pointer[time.Time] // when that was last held up by a slow entry
	rumour   atomic.Pointer[[]string]  // where others have seen the shard
	distance atomic.Int64              // how long it took the leader to answer first, in nanoseconds

	origin, sequence uint64 // as for a Node; only the write loop uses the sequence
	writes, reads    *queue
	feed             feed
	fetching         sync.Mutex // lets one edition serve all who are catching up
	inherited        sync.Once  // see awaitParent
	marker           marker
	opening          *place // the marker's first, for marks that were made before the node knew the shard
}

func newRemote(n *Node, s shardmap.Shard) *remote {
	r := &remote{node: n, first: s.First, origin: rand.Uint64()}
	r.feed.cluster, r.feed.cursor = s.Cluster, s.Since
	r.account.Store(new(account))
	r.busy.Store(new(time.Time))
	r.rumour.Store(new([]string))
	excuse := func() time.Time { return *r.busy.Load() }
	r.writes, r.reads = newQueue(n.cfg.RequestTimeout, excuse, &r.marker, true), newQueue(n.cfg.RequestTimeout, excuse, &r.marker, false)
	r.marker.find = func(time.Time) (uint64, error) { return r.latest(), nil }
	r.opening = r.marker.reserve()
	r.setView(peer.Target{})
	return r
}

// start begins the loops, which end by themselves when the node closes.
func (r *remote) start() {
	r.started.Do(func() {
		go r.track()
		r.marker.start()
		go r.writes.serve(r.node.ctx, r.commit)
		go r.reads.serve(r.node.ctx, r.query)
		go r.overhear()
	})
}

func (r *remote) leader() *view { return r.view.Load() }

func (r *remote) setView(leader peer.Target) { replaceView(r.node.ctx, &r.view, leader, 0) }

// forgetUnless drops the leader, or begins the search for one again, unless it is of this generation.
func (r *remote) forgetUnless(g shardmap.Generation) {
	if r.rumour.Store(new([]string)); !r.leader().known() || !g.Includes(r.account.Load().Cluster) {
		r.setView(peer.Target{})
	}
}

// hasShard reports whether an account is that of the leader of the shard's present generation.
func (r *remote) hasShard(addr string, a *account) bool {
	s, _ := r.node.place().Shards.Get(r.first)
	if a.Leads && !s.Generation.Includes(a.Cluster) {
		r.node.dispute.note(r.node.log, errUsurper(addr, a.Cluster, s))
		return false
	}
	return a.Leads
}

func errUsurper(addr, cluster string, s shardmap.Shard) error {
	return fmt.Errorf("%s answers for the shard at slot %d as cluster %s, but generation %d of that shard is cluster %s at %v",
		addr, s.First, cluster, s.Generation.Number, s.Generation.Cluster, s.Addrs)
}

// track keeps a question open with the leader, whose answers are its heartbeats.
func (r *remote) track() {
	n := r.node
	for n.ctx.Err() == nil {
		addr, a := r.seek()
		if a == nil {
			continue
		}
		r.account.Store(a)
		r.setView(peer.InShard(addr, a.Cluster))
		v := r.leader()
		for err := error(nil); err == nil && r.hasShard(addr, a); a, err = n.inquire(v.ctx, v.leader, r.first, n.cfg.ElectionTimeout/2) {
			if r.account.Store(a); a.Busy {
				r.busy.Store(new(time.Now()))
			}
		}
		r.setView(peer.Target{})
	}
}

// addrs returns where the shard may be.
func (r *remote) addrs() []string {
	s, _ := r.node.place().Shards.Get(r.first)
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(s.Addrs, *r.rumour.Load()))))
}

// seek asks at every address, again and again for a while, until a leader answers.
func (r *remote) seek() (addr string, found *account) {
	n, lost := r.node, r.leader()
	ctx, cancel := context.WithTimeout(lost.ctx, n.network.HandshakeTimeout()+n.cfg.ElectionTimeout)
	defer cancel()
	var (
		askers sync.WaitGroup
		first  sync.Once
	)
	for _, at := range r.addrs() {
		askers.Go(func() {
			for ctx.Err() == nil {
				began := time.Now()
				if a, err := n.inquire(ctx, peer.InShard(at, ""), r.first, 0); err == nil && r.hasShard(at, a) {
					first.Do(func() {
						addr, found = at, a
						r.distance.Store(int64(time.Since(began)))
					})
					cancel()
				}
				wait.Sleep(ctx, min(retryDelay+time.Since(lost.began)/20, probeInterval))
			}
		})
	}
	<-ctx.Done()
	askers.Wait()
	if v := n.leader(); found == nil && v.known() { // which the shard may have told where it has gone
		_, _ = n.inquire(lost.ctx, peer.InShard(v.leader.Addr, ""), anyShard, 0)
	}
	return addr, found
}
