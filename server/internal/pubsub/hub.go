// Package pubsub hands the messages that a node's replica applies to its subscribers.
//
// Every subscriber gets them in the order of the log. One that would miss a message
// is dropped instead.
package pubsub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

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

const (
	maxBacklogBytes = 64 << 20 // of messages that wait to be matched
	perMessage      = 96
)

// Why a subscriber is dropped.
var (
	ErrSlow    = errors.New("the subscriber has left too many messages unread (--max-output-bytes)")
	ErrSkipped = errors.New("the subscriber would miss messages, as this node fell behind")
)

// A Hub is a node's subscriptions.
type Hub struct {
	budget *conn.Budget

	// The state machine waits only for this lock, and never for a pattern.
	inboxMu    sync.Mutex
	inbox      []fsm.Message
	inboxBytes int
	skipped    bool            // some messages never got there
	settlers   []chan struct{} // wait for all of that to be handed out
	listeners  int
	wake       chan struct{}

	mu     sync.Mutex
	byName [kinds]map[string]map[*Subscriber]bool
}

// NewHub returns a Hub that does nothing until Run.
func NewHub(budget *conn.Budget) *Hub {
	return &Hub{budget: budget, wake: make(chan struct{}, 1), byName: [kinds]map[string]map[*Subscriber]bool{{}, {}, {}}}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func sizeOf(m fsm.Message) int { return perMessage + len(m.Channel) + len(m.Payload) }

// Post takes messages from the state machine, or nil if it has skipped some.
func (h *Hub) Post(messages []fsm.Message) {
	h.inboxMu.Lock()
	defer h.inboxMu.Unlock()
	if h.listeners == 0 {
		return
	}
	if messages == nil || h.inboxBytes > maxBacklogBytes {
		h.inbox, h.inboxBytes, h.skipped = nil, 0, true
	}
	for _, m := range messages {
		h.inbox, h.inboxBytes = append(h.inbox, m), h.inboxBytes+sizeOf(m)
	}
	signal(h.wake)
}

// Settle waits until all that has been posted has reached its subscribers' queues.
func (h *Hub) Settle(ctx context.Context) {
	done := make(chan struct{})
	h.inboxMu.Lock()
	h.settlers = append(h.settlers, done)
	h.inboxMu.Unlock()
	signal(h.wake)
	select {
	case <-done:
	case <-ctx.Done():
	}
}

// Run hands out messages until ctx ends.
func (h *Hub) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-h.wake:
		}
		h.inboxMu.Lock()
		messages, skipped, settlers := h.inbox, h.skipped, h.settlers
		h.inbox, h.inboxBytes, h.skipped, h.settlers = nil, 0, false, nil
		h.inboxMu.Unlock()
		if skipped {
			h.dropAll()
		}
		for _, m := range messages {
			h.each(m, func(s *Subscriber, kind Kind, name string) { s.offer(Delivery{m, kind, name}) })
		}
		for _, done := range settlers {
			close(done)
		}
	}
}

func (h *Hub) dropAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, names := range h.byName {
		for _, subscribers := range names {
			for s := range subscribers {
				s.Drop(ErrSkipped)
			}
		}
	}
}

// each visits the subscriptions that a message is for.
func (h *Hub) each(m fsm.Message, visit func(s *Subscriber, kind Kind, pattern string)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	kind, patterns := Channel, h.byName[Pattern]
	if m.Sharded {
		kind, patterns = Shard, nil
	}
	for s := range h.byName[kind][string(m.Channel)] {
		visit(s, kind, "")
	}
	for text, subscribers := range patterns {
		pattern := glob.New([]byte(text))
		if !pattern.Match(m.Channel) && pattern.Err() == nil {
			continue
		}
		for s := range subscribers {
			if err := pattern.Err(); err != nil {
				s.Drop(err)
			} else {
				visit(s, Pattern, text)
			}
		}
	}
}

// Audience counts the subscriptions that a message is for.
func (h *Hub) Audience(m fsm.Message) (n int) {
	h.each(m, func(*Subscriber, Kind, string) { n++ })
	return n
}

// Names returns, in order, all that has subscribers of one kind.
func (h *Hub) Names(kind Kind) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.byName[kind]))
}

// Len returns how many those are.
func (h *Hub) Len(kind Kind) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.byName[kind])
}

// Subscribers counts those of one name.
func (h *Hub) Subscribers(kind Kind, name []byte) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.byName[kind][string(name)])
}
