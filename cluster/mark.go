package cluster

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A Mark is a moment, as a place in the log of every shard. Writes that were acknowledged
// before the moment, through any node, lie before the mark. Requests that this node is given
// after it take effect behind the mark, even though nobody has waited for that.
type Mark struct {
	node   *Node
	began  time.Time
	places map[Group]*place
}

// Mark marks this moment, and does not block. Marks lie in the order of these calls.
func (n *Node) Mark() *Mark {
	m := &Mark{n, time.Now(), map[Group]*place{n: n.marker.mark()}}
	for _, r := range n.remotes() {
		m.places[r] = r.marker.mark()
	}
	return m
}

// Wait returns once Listen has told all that lies before the mark, or ErrUnavailable.
// It does without other shards that are down at the mark. It and Covers are for one goroutine.
func (m *Mark) Wait(ctx context.Context) error {
	n, own := m.node, m.places[m.node]
	if !own.await(ctx) || !n.reachesInTime(ctx, own.index, m.began) {
		return ErrUnavailable
	}
	n.tether.note(true) // or whoever listens from here on might be told of the trouble that has just ended
	var (
		behind sync.WaitGroup
		short  atomic.Bool // a shard went down with news from before the mark
	)
	for _, r := range n.remotes() { // each after its parent
		if m.places[r] == nil && m.follows(r) {
			m.places[r] = r.opening
		}
		switch p := m.places[r]; {
		case p == nil:
		case !p.await(ctx):
			return ErrUnavailable
		case !r.feed.reached(r.account.Load().Cluster, p.index):
			behind.Go(func() {
				if !r.catchUp(p.index) {
					short.Store(true)
				}
			})
		}
	}
	if behind.Wait(); short.Load() {
		return ErrUnavailable
	}
	return nil
}

// follows reports whether the mark lies behind the split that made a shard. The node
// may have heard of that only since.
func (m *Mark) follows(r *remote) bool {
	if r.first == 0 { // which no split made
		return true
	}
	s, _ := m.node.place().Shards.Get(r.first)
	shards := m.node.Map()
	p := m.places[shards.Shards[shards.Owner(s.Parent)].Group]
	return p != nil && p.index >= s.Since
}

// Covers reports whether news lies before the mark. Wait must have succeeded.
func (m *Mark) Covers(news News) bool {
	p := m.places[news.From]
	return p != nil && news.Index <= p.index
}

// A place is where a mark lies in one shard's log.
type place struct {
	wanted time.Time
	found  chan struct{} // is closed once the rest is set
	index  uint64
	err    error
}

// await reports whether the place could be found.
func (p *place) await(ctx context.Context) bool {
	select {
	case <-p.found:
		return p.err == nil
	case <-ctx.Done():
		return false
	}
}

// A marker finds places in one shard's log. It has one question in flight, and the next
// one serves all marks that are made meanwhile.
type marker struct {
	find    func(wanted time.Time) (uint64, error)
	pending atomic.Pointer[place] // the latest, until it is found

	mu      sync.Mutex
	next    *place // which is yet to be asked for
	running bool
}

func (m *marker) mark() *place {
	p := m.reserve()
	m.start()
	return p
}

// reserve returns the place that the next question finds.
func (m *marker) reserve() *place {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.next == nil {
		m.next = &place{wanted: time.Now(), found: make(chan struct{})}
		m.pending.Store(m.next)
	}
	return m.next
}

func (m *marker) start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.running {
		m.running = true
		go m.run()
	}
}

func (m *marker) run() {
	for p := m.take(); p != nil; p = m.take() {
		p.index, p.err = m.find(p.wanted)
		m.pending.CompareAndSwap(p, nil)
		close(p.found)
	}
}

func (m *marker) take() *place {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.next
	m.next, m.running = nil, p != nil
	return p
}

// yield holds back a request that arrived then until the marks so far have their place, and
// reports whether that was in time. They need only the leader, as the request does.
func (q *queue) yield(ctx context.Context, arrived time.Time) bool {
	p := q.marker.pending.Load()
	for p != nil && ctx.Err() == nil && q.left(arrived) > 0 {
		select {
		case <-p.found:
			return true
		case <-time.After(q.left(arrived)):
		case <-ctx.Done():
		}
	}
	return p == nil
}
