// Package pubsub hands the messages that a node hears to its subscribers.
//
// Every subscriber gets them in the order of the log. One that would miss a message
// is dropped instead.
//
// A change of subscriptions has its place in that order too, at the cluster.Mark of the
// moment when it was made. Nobody need wait for it: clients such as Celery send SUBSCRIBE,
// and at once do on another connection what leads to the message. A change that
// is slow to take effect holds up the messages of its own subscriber only.
//
// A message is in memory once, however many subscribers have yet to take it. It passes from
// the node to the inbox, through the Hub to the queue of each subscriber, and out through
// that one's Client. While a change is under way it is held instead (change.go, held.go).
package pubsub

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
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

// Counts are how many subscriptions a client has, by their Kind.
type Counts [kinds]int

// Any reports whether there is one at all.
func (c Counts) Any() bool { return c != Counts{} }

// Why a subscriber is dropped.
var (
	errSlow    = errors.New("the subscriber has left too many messages unread (--max-output-bytes)")
	errSkipped = errors.New("the subscriber would miss messages, as this node fell behind")
	errCutOff  = errors.New("the subscriber would miss messages, as this node is cut off")
	errCostly  = errors.New("the subscriber's patterns take so long to match that they hold up other subscribers")
)

// A table has a value for each name that has subscribers.
type table[V any] [kinds]map[string]V

// A Mark is a moment, as a place in the log of every shard. A *cluster.Mark is one.
type Mark interface {
	Wait(context.Context) error
	Covers(cluster.News) bool
}

// Config connects a Hub to its node.
type Config struct {
	Budget      *conn.Budget
	ClientBytes int // that one client may hold in subscriptions, and again in messages
	Mark        func() Mark
	Adrift      func() <-chan struct{} // as that of a cluster.Node
	Wanted      Names                  // if set, is told of each name that messages must be offered for
	Logger      *slog.Logger
}

// Names are channels and patterns. A *cluster.Subscriptions has some.
type Names interface {
	Add(name string, pattern bool)
	Remove(name string, pattern bool)
}

// A Hub is a node's subscriptions. It is safe for concurrent use.
type Hub struct {
	cfg     Config
	serving context.Context
	inbox   inbox

	mu     sync.Mutex // comes before a subscriber's
	routes table[map[*route]bool]
	counts table[int] // of the routes that nobody has asked to remove

	patterns patternIndex // of the routes, unless all their subscribers have been dropped for it
	matched  int          // messages since the patterns were last settled
}

// NewHub returns a Hub that does nothing until Run, and stops when ctx ends.
func NewHub(ctx context.Context, cfg Config) *Hub {
	return &Hub{
		cfg: cfg, serving: ctx, inbox: inbox{wake: make(chan struct{}, 1), limit: backlogLimit(cfg.Budget.Limit)},
		routes: table[map[*route]bool]{{}, {}, {}}, counts: table[int]{{}, {}, {}}, patterns: newPatternIndex(),
	}
}

// Post takes what one entry has published. It does not block.
func (h *Hub) Post(news cluster.News) { h.inbox.post(news) }

// Run hands out messages until the hub stops.
func (h *Hub) Run() {
	for {
		select {
		case <-h.serving.Done():
			return
		case <-h.inbox.wake:
			h.inbox.drain(h.handOut)
			h.resetWaste()
		}
	}
}

func (h *Hub) handOut(news cluster.News) {
	messages := news.Messages
	if news.Messages = nil; messages == nil {
		h.reportGap(gap{news, errSkipped})
	}
	for _, m := range messages {
		h.offer(&message{Message: m}, news) // a copy, which keeps no other message in memory
	}
}

func (h *Hub) offer(m *message, news cluster.News) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.match(&m.Message, func(kind Kind, name string, err error) {
		for r := range h.routes[kind][name] {
			if err != nil {
				r.subscriber.miss(r, gap{news, err})
			} else {
				r.subscriber.offer(delivery{message: m, route: r, news: news})
			}
		}
	})
}

// The hub may waste so many steps on patterns that do not match, about a tenth of a second,
// before it has caught up with the messages. Each message adds a little to that.
const (
	maxWastedSteps  = 32 << 20
	stepsPerMessage = 1024
)

// match visits the names that a message may be for, and the patterns that fail on it.
func (h *Hub) match(m *fsm.Message, visit func(kind Kind, name string, err error)) {
	if m.Sharded {
		visit(Shard, string(m.Channel), nil)
		return
	}
	visit(Channel, string(m.Channel), nil)
	h.matched++
	h.patterns.match(m.Channel, func(name string, matched bool, err error) {
		if matched || err != nil {
			visit(Pattern, name, err)
		}
		if h.patterns.wasted > maxWastedSteps+stepsPerMessage*h.matched {
			h.dropWasteful()
		}
	})
}

// dropWasteful drops any subscriber whose own patterns have wasted more than the messages allow, unless
// that is a trifle beside the whole.
func (h *Hub) dropWasteful() {
	limit, wasted := max(h.patterns.wasted/256, stepsPerMessage*h.matched), map[*subscriber]int{}
	h.matched = 0
	h.patterns.settle(func(name string, steps int) {
		for r := range h.routes[Pattern][name] {
			wasted[r.subscriber] += steps
		}
	})
	maps.DeleteFunc(wasted, func(_ *subscriber, steps int) bool { return steps < limit })
	if len(wasted) == 0 {
		return
	}
	for s := range wasted {
		s.dropFor(errCostly)
	}
	for name, routes := range h.routes[Pattern] { // which need not wait for their connections to end
		needed := false
		for r := range routes {
			needed = needed || wasted[r.subscriber] == 0
		}
		if !needed {
			h.patterns.remove(name)
		}
	}
}

// resetWaste forgets the wasted steps once the hub has caught up, since they then hold nobody up.
func (h *Hub) resetWaste() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.matched = 0
	h.patterns.settle(func(string, int) {})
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
			if h.routes[r.kind][r.name] = map[*route]bool{}; h.cfg.Wanted != nil {
				h.cfg.Wanted.Add(r.name, r.kind == Pattern)
			}
		}
		if h.routes[r.kind][r.name][r] = true; r.kind == Pattern {
			h.patterns.add(r.name)
		}
	}
}

func (h *Hub) disconnect(routes []*route) {
	for _, r := range routes {
		r.open = false
		h.cfg.Budget.Release(r.size())
		connected := h.routes[r.kind][r.name][r]
		if delete(h.routes[r.kind][r.name], r); connected && len(h.routes[r.kind][r.name]) == 0 {
			if h.cfg.Wanted != nil {
				h.cfg.Wanted.Remove(r.name, r.kind == Pattern)
			}
			if delete(h.routes[r.kind], r.name); r.kind == Pattern {
				h.patterns.remove(r.name)
			}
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
