// Package pubsub hands the messages that a node hears to its subscribers.
//
// Every subscriber gets them in the order of the log. One that would miss a message
// is dropped instead.
//
// A change of subscriptions has its place in that order too, at the cluster.Mark of the
// moment when it was made. Nobody need wait for it: clients such as Celery send SUBSCRIBE,
// and at once do on another connection what leads to the message. A change that
// is slow to take effect holds up the messages of its own subscriber only.
package pubsub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/server/internal/conn"
)

// A Kind is one of the ways to subscribe.
type Kind int

// The kinds.
const (
	Channel Kind = iota
	Pattern
	Shard
	kinds
)

// Why a subscriber is dropped.
var (
	ErrSlow    = errors.New("the subscriber has left too many messages unread (--max-output-bytes)")
	ErrSkipped = errors.New("the subscriber would miss messages, as this node fell behind")
	ErrCutOff  = errors.New("the subscriber would miss messages, as this node is cut off")
)

// A table has a value for each name that has subscribers.
type table[V any] [kinds]map[string]V

// match visits the names that a message is for, and the patterns that fail on it.
func (t *table[V]) match(m *fsm.Message, visit func(V, error)) {
	kind, patterns := Channel, t[Pattern]
	if m.Sharded {
		kind, patterns = Shard, nil
	}
	if value, ok := t[kind][string(m.Channel)]; ok {
		visit(value, nil)
	}
	for text, value := range patterns {
		if pattern := glob.New([]byte(text)); pattern.Match(m.Channel) || pattern.Err() != nil {
			visit(value, pattern.Err())
		}
	}
}

// A Hub is a node's subscriptions.
type Hub struct {
	budget *conn.Budget
	mark   func() *cluster.Mark
	inbox  inbox

	mu     sync.Mutex // comes before a subscriber's
	routes table[map[*route]bool]
	counts table[int] // of the routes that nobody has asked to remove
}

// NewHub returns a Hub that does nothing until Run. Mark is that of the node.
func NewHub(budget *conn.Budget, mark func() *cluster.Mark) *Hub {
	return &Hub{
		budget: budget, mark: mark, inbox: inbox{wake: make(chan struct{}, 1)},
		routes: table[map[*route]bool]{{}, {}, {}}, counts: table[int]{{}, {}, {}},
	}
}

// Post takes news from the node.
func (h *Hub) Post(news cluster.News) { h.inbox.post(news) }

// Run hands out messages until ctx ends.
func (h *Hub) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-h.inbox.wake:
			h.inbox.drain(h.handOut)
		}
	}
}

func (h *Hub) handOut(news cluster.News) {
	messages := news.Messages
	if news.Messages = nil; messages == nil {
		h.reportGap(gap{news, ErrSkipped})
	}
	for _, m := range messages {
		h.offer(&m, news) // a copy, which keeps no other message in memory
	}
}

func (h *Hub) offer(m *fsm.Message, news cluster.News) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.routes.match(m, func(routes map[*route]bool, err error) {
		for r := range routes {
			if err != nil {
				r.subscriber.miss(r, gap{news, err})
			} else {
				r.subscriber.offer(Delivery{Message: m, route: r, news: news})
			}
		}
	})
}

func (h *Hub) reportGap(g gap) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, names := range h.routes {
		for _, routes := range names {
			for r := range routes {
				r.subscriber.miss(r, g)
			}
		}
	}
}

// connect, disconnect and count are called with the lock held.
func (h *Hub) connect(routes []*route) {
	for _, r := range routes {
		if h.routes[r.kind][r.name] == nil {
			h.routes[r.kind][r.name] = map[*route]bool{}
		}
		h.routes[r.kind][r.name][r] = true
	}
}

func (h *Hub) disconnect(routes []*route) {
	for _, r := range routes {
		r.open = false
		h.budget.Release(r.size())
		if delete(h.routes[r.kind][r.name], r); len(h.routes[r.kind][r.name]) == 0 {
			delete(h.routes[r.kind], r.name)
		}
	}
}

func (h *Hub) count(routes []*route, by int) {
	for _, r := range routes {
		if h.counts[r.kind][r.name] += by; h.counts[r.kind][r.name] == 0 {
			delete(h.counts[r.kind], r.name)
		}
	}
}

// Audience counts the subscriptions that a message is for.
func (h *Hub) Audience(m fsm.Message) (total int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.counts.match(&m, func(n int, err error) {
		if err == nil {
			total += n
		}
	})
	return total
}

// Names returns, in order, all that has subscribers of one kind.
func (h *Hub) Names(kind Kind) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.counts[kind]))
}

// Len returns how many those are.
func (h *Hub) Len(kind Kind) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.counts[kind])
}

// Subscribers counts those of one name.
func (h *Hub) Subscribers(kind Kind, name []byte) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.counts[kind][string(name)]
}
