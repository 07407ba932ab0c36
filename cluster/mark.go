package cluster

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/remote"
)

// A Mark is a moment, as a place in the log of every shard. Writes that were acknowledged
// before the moment, through any node, lie before the mark. Requests that this node is given
// after it take effect after the mark, even though nobody has waited for that.
type Mark struct {
	node    *Node
	began   time.Time
	byShard map[Group]*batch.Mark
}

// Mark marks this moment, and does not block. Marks lie in the order of these calls.
func (n *Node) Mark() *Mark {
	m := &Mark{n, time.Now(), map[Group]*batch.Mark{n: n.local.Marks.Mark()}}
	for _, r := range n.shards.others() {
		m.byShard[r] = r.Marks.Mark()
	}
	return m
}

// Wait returns once Listen has told all that lies before the mark, or ErrUnavailable.
// It does without other shards that are down at the mark. It and Covers are for one goroutine.
func (m *Mark) Wait(ctx context.Context) error {
	n, own := m.node, m.byShard[m.node]
	if !own.Await(ctx) || !n.local.AwaitIndex(ctx, own.Index(), m.began) {
		return ErrUnavailable
	}
	n.monitor.Connectivity.Note(true) // or whoever listens from here on might be told of an outage that has just ended
	var (
		behind sync.WaitGroup
		short  atomic.Bool // a shard went down with events from before the mark
	)
	for _, r := range n.shards.others() {
		if m.byShard[r] == nil && m.followsSplitOf(r) {
			m.byShard[r] = r.FirstMark
		}
		switch mark := m.byShard[r]; {
		case mark == nil:
		case !mark.Await(ctx):
			return ErrUnavailable
		case !r.Events.Reached(mark.Index()):
			behind.Go(func() {
				if !r.Events.CatchUp(mark.Index()) {
					short.Store(true)
				}
			})
		}
	}
	behind.Wait()
	if short.Load() {
		return ErrUnavailable
	}
	return nil
}

// followsSplitOf reports whether the mark lies after the split that made a shard. The node may have
// heard of that shard only since. The mark in the shard's parent must have been found.
func (m *Mark) followsSplitOf(r *remote.Shard) bool {
	if r.First == 0 { // which no split made
		return true
	}
	s, shards := r.InMap(), m.node.Map()
	inParent := m.byShard[shards.Shards[shards.Owner(s.Parent)].Group]
	return inParent != nil && inParent.Index() >= s.Since
}

// Covers reports whether news lies before the mark. Wait must have succeeded.
func (m *Mark) Covers(news News) bool {
	mark := m.byShard[news.From]
	return mark != nil && news.Index <= mark.Index()
}
