// Package pubsub hands the messages that a node hears to its subscribers.
//
// Every subscriber gets them in the order of the log. One that would miss a message
// is dropped instead.
//
// A change of subscriptions has its place in that order too, at the cluster.Mark of the
// moment when it was made. Nobody need wait for it: clients such as Celery send SUBSCRIBE,
// and at once do on another connection what leads to the message.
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
)

// A table has a value for each name that has subscribers.
type table[V any] [kinds]map[string]V

// match visits the names that a message is for, and the patterns that fail on it.
func (t *table[V]) match(m fsm.Message, visit func(value V, kind Kind, pattern string, err error)) {
	kind, patterns := Channel, t[Pattern]
	if m.Sharded {
		kind, patterns = Shard, nil
	}
	if value, ok := t[kind][string(m.Channel)]; ok {
		visit(value, kind, "", nil)
	}
	for text, value := range patterns {
		if pattern := glob.New([]byte(text)); pattern.Match(m.Channel) || pattern.Err() != nil {
			visit(value, Pattern, text, pattern.Err())
		}
	}
}

// A Hub is a node's subscriptions.
type Hub struct {
	budget *conn.Budget
	inbox  *inbox
	routes table[map[*Subscriber]bool] // as of what has been handed out; only Run uses them

	mu     sync.Mutex
	counts table[int] // as of now
}

// NewHub returns a Hub that does nothing until Run. Mark is that of the node.
func NewHub(budget *conn.Budget, mark func() *cluster.Mark) *Hub {
	return &Hub{budget: budget, inbox: newInbox(mark), routes: table[map[*Subscriber]bool]{{}, {}, {}}, counts: table[int]{{}, {}, {}}}
}

// Post takes news from the node.
func (h *Hub) Post(news cluster.News) { h.inbox.post(news) }

// Run hands out messages, and puts changes into effect among them, until ctx ends.
func (h *Hub) Run(ctx context.Context) {
	for ctx.Err() == nil {
		earlier, next := h.inbox.next()
		if h.handOut(earlier); next != nil {
			h.carryOut(ctx, next)
			continue
		}
		select {
		case <-ctx.Done():
		case <-h.inbox.wake:
		}
	}
}

func (h *Hub) handOut(arrivals []arrival) {
	for _, news := range arrivals {
		if news.Messages == nil {
			h.dropAll()
		}
		for _, m := range news.Messages {
			h.routes.match(m, func(subscribers map[*Subscriber]bool, kind Kind, pattern string, err error) {
				for s := range subscribers {
					if err != nil {
						s.Drop(err)
					} else {
						s.offer(Delivery{Message: m, Kind: kind, Pattern: pattern})
					}
				}
			})
		}
	}
}

func (h *Hub) dropAll() {
	for _, names := range h.routes {
		for _, subscribers := range names {
			for s := range subscribers {
				s.Drop(ErrSkipped)
			}
		}
	}
}

func (h *Hub) carryOut(ctx context.Context, c *change) {
	s := c.subscriber
	var err error
	if c.mark != nil {
		if err = c.mark.Wait(ctx); err == nil {
			h.handOut(h.inbox.takeCovered(c.mark))
		}
		if h.inbox.hasGap() { // which may reach back before the mark
			s.Drop(ErrSkipped)
		}
	}
	for _, e := range c.edits {
		routes := h.routes[e.kind]
		if e.added && routes[e.name] == nil {
			routes[e.name] = map[*Subscriber]bool{}
		}
		if e.added {
			routes[e.name][s] = true
		} else if delete(routes[e.name], s); len(routes[e.name]) == 0 {
			delete(routes, e.name)
		}
	}
	s.answer(Answer{c.reply, err, c.size})
	close(c.done)
}

func (h *Hub) count(edits []edit) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, e := range edits {
		if counts := h.counts[e.kind]; e.added {
			counts[e.name]++
		} else if counts[e.name]--; counts[e.name] == 0 {
			delete(counts, e.name)
		}
	}
}

// Audience counts the subscriptions that a message is for.
func (h *Hub) Audience(m fsm.Message) (total int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.counts.match(m, func(n int, _ Kind, _ string, err error) {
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
