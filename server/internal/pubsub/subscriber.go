package pubsub

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/server/internal/conn"
)

// A Delivery is a message, and why a subscriber gets it.
type Delivery struct {
	fsm.Message
	Kind    Kind
	Pattern string
}

// A Subscriber is one connection's subscriptions, and the messages that it has yet
// to take. One goroutine changes its subscriptions.
type Subscriber struct {
	hub   *Hub
	names [kinds]map[string]bool
	held  int // of the budget, for those
	limit int
	drop  func(error)

	mu      sync.Mutex
	queue   []Delivery
	queued  int
	dropped bool
	ready   chan struct{}
}

// Join returns a subscriber to nothing, which may hold limit bytes. Drop is called at
// most once, must not block, and should end the connection. Leave must follow.
func (h *Hub) Join(limit int, drop func(error)) *Subscriber {
	h.inboxMu.Lock()
	defer h.inboxMu.Unlock()
	h.listeners++
	return &Subscriber{hub: h, limit: limit, drop: drop, ready: make(chan struct{}, 1), names: [kinds]map[string]bool{{}, {}, {}}}
}

// Leave ends all subscriptions.
func (s *Subscriber) Leave() {
	for kind := range kinds {
		for name := range s.names[kind] {
			s.Remove(kind, name)
		}
	}
	s.Take(func(Delivery) {})
	s.hub.inboxMu.Lock()
	defer s.hub.inboxMu.Unlock()
	s.hub.listeners--
}

const perSubscription = 384

// Add subscribes to a name.
func (s *Subscriber) Add(kind Kind, name string) error {
	size, h := perSubscription+len(name), s.hub
	switch {
	case s.names[kind][name]:
		return nil
	case s.held+size > s.limit:
		return errors.New("ERR this connection has more subscriptions than --max-output-bytes allows")
	case !h.budget.Take(size):
		return conn.ErrNoRoom
	}
	s.names[kind][name], s.held = true, s.held+size
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.byName[kind][name] == nil {
		h.byName[kind][name] = map[*Subscriber]bool{}
	}
	h.byName[kind][name][s] = true
	return nil
}

// Remove ends a subscription, if there is one.
func (s *Subscriber) Remove(kind Kind, name string) {
	size, h := perSubscription+len(name), s.hub
	if !s.names[kind][name] {
		return
	}
	delete(s.names[kind], name)
	s.held -= size
	h.budget.Release(size)
	h.mu.Lock()
	defer h.mu.Unlock()
	if delete(h.byName[kind][name], s); len(h.byName[kind][name]) == 0 {
		delete(h.byName[kind], name)
	}
}

// Names returns its subscriptions of one kind, in order.
func (s *Subscriber) Names(kind Kind) []string { return slices.Sorted(maps.Keys(s.names[kind])) }

// Len returns how many those are.
func (s *Subscriber) Len(kind Kind) int { return len(s.names[kind]) }

// Ready has a token whenever there is something to Take.
func (s *Subscriber) Ready() <-chan struct{} { return s.ready }

// Take passes on the messages so far. Their room is free once it returns.
func (s *Subscriber) Take(deliver func(Delivery)) {
	s.mu.Lock()
	queue := s.queue
	s.queue = nil
	s.mu.Unlock()
	size := 0
	for _, d := range queue {
		deliver(d)
		size += sizeOf(d.Message)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queued -= size
	s.hub.budget.Release(size)
}

func (s *Subscriber) offer(d Delivery) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// One that keeps up gets its message even when others have used up the budget.
	const free = 256 << 10
	switch size, budget := sizeOf(d.Message), s.hub.budget; {
	case s.dropped:
	case s.queued > 0 && s.queued+size > s.limit:
		s.dropLocked(ErrSlow)
	case !budget.Overdraw(size) && s.queued > free:
		budget.Release(size)
		s.dropLocked(conn.ErrNoRoom)
	default:
		s.queue, s.queued = append(s.queue, d), s.queued+size
		signal(s.ready)
	}
}

// Drop gives the subscriber no more messages, and has its connection ended.
func (s *Subscriber) Drop(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropLocked(cause)
}

func (s *Subscriber) dropLocked(cause error) {
	if !s.dropped {
		s.dropped = true
		s.drop(cause)
	}
}
