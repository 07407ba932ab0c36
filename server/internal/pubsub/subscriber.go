package pubsub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
)

// A Delivery is a message and why a subscriber gets it, or else the answer to a change.
type Delivery struct {
	fsm.Message
	Kind    Kind
	Pattern string
	Answer  *Answer
}

// An Answer says that a change has taken effect. If it has an error instead, the
// subscriber gets no more messages, and its connection should end.
type Answer struct {
	Reply resp.Reply
	Err   error
	size  int // of the budget, for the change
}

// A change is what one command does to a subscriber's subscriptions.
type change struct {
	subscriber *Subscriber
	edits      []edit
	reply      resp.Reply
	size       int
	mark       *cluster.Mark // nil if it need only follow earlier changes
	after      uint64        // the last news to arrive before it
	done       chan struct{}
}

type edit struct {
	kind  Kind
	name  string
	added bool
}

// A Subscriber is one connection's subscriptions, and the messages that it has yet
// to take. One goroutine changes its subscriptions.
type Subscriber struct {
	hub   *Hub
	names [kinds]map[string]bool
	held  int    // of the budget, for those
	edits []edit // since the last Commit
	last  <-chan struct{}
	limit int
	drop  func(error)

	mu            sync.Mutex
	queue         []Delivery
	queued        int // bytes of its messages
	owed          int // bytes of the changes whose answer is yet to be taken
	dropped, gone bool
	ready         chan struct{}
}

// Join returns a subscriber to nothing, which may hold limit bytes. Drop is called at
// most once, must not block, and should end the connection. Leave must follow.
func (h *Hub) Join(limit int, drop func(error)) *Subscriber {
	h.inbox.addListeners(1)
	return &Subscriber{hub: h, limit: limit, drop: drop, ready: make(chan struct{}, 1), names: [kinds]map[string]bool{{}, {}, {}}}
}

// Leave ends all subscriptions.
func (s *Subscriber) Leave() {
	s.mu.Lock()
	s.dropped, s.gone = true, true
	s.mu.Unlock()
	s.RemoveAll()
	s.commit(resp.Reply{}, false)
	s.Take(func(Delivery) {})
	s.hub.inbox.addListeners(-1)
}

const (
	perSubscription = 448
	perChange       = 512
	maxOwedBytes    = 1 << 20
)

// Add subscribes to a name, from the next Commit.
func (s *Subscriber) Add(kind Kind, name string) error {
	size := perSubscription + len(name)
	switch {
	case s.names[kind][name]:
		return nil
	case s.held+size > s.limit:
		return errors.New("ERR this connection has more subscriptions than --max-output-bytes allows")
	case !s.hub.budget.Take(size):
		return conn.ErrNoRoom
	}
	s.names[kind][name], s.held, s.edits = true, s.held+size, append(s.edits, edit{kind, name, true})
	return nil
}

// Remove ends a subscription, if there is one, from the next Commit.
func (s *Subscriber) Remove(kind Kind, name string) {
	if size := perSubscription + len(name); s.names[kind][name] {
		delete(s.names[kind], name)
		s.held, s.edits = s.held-size, append(s.edits, edit{kind, name, false})
		s.hub.budget.Release(size)
	}
}

// RemoveAll is Remove for every name.
func (s *Subscriber) RemoveAll() {
	for kind := range kinds {
		for name := range s.names[kind] {
			s.Remove(kind, name)
		}
	}
}

// Commit makes one change of what was added and removed, as of now, and does not block.
// The reply comes back as an Answer, in its place among the messages. Unless there is room
// for more, the caller must Settle and Take before it goes on.
func (s *Subscriber) Commit(reply resp.Reply) (room bool) { return s.commit(reply, len(s.edits) > 0) }

func (s *Subscriber) commit(reply resp.Reply, marked bool) (room bool) {
	c := &change{subscriber: s, edits: s.edits, reply: reply, size: perChange + reply.Size(), done: make(chan struct{})}
	for _, e := range c.edits {
		if !e.added { // its route stays until the change takes effect
			c.size += perSubscription + len(e.name)
		}
	}
	s.edits, s.last = nil, c.done
	s.mu.Lock()
	s.owed += c.size
	room = s.hub.budget.Overdraw(c.size) && s.owed <= maxOwedBytes
	s.mu.Unlock()
	s.hub.inbox.file(c, marked)
	s.hub.count(c.edits) // so whoever sees the count is behind the mark
	return room
}

// Settle waits until the answers to all changes can be taken, and reports whether ctx lasted.
func (s *Subscriber) Settle(ctx context.Context) bool {
	select {
	case <-s.last:
		return true
	case <-ctx.Done():
		return false
	}
}

// Owed reports whether the answer to any change is yet to be taken.
func (s *Subscriber) Owed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.owed > 0
}

// Names returns its subscriptions of one kind, in order.
func (s *Subscriber) Names(kind Kind) []string { return slices.Sorted(maps.Keys(s.names[kind])) }

// Len returns how many those are.
func (s *Subscriber) Len(kind Kind) int { return len(s.names[kind]) }

// Ready has a token whenever there is something to Take.
func (s *Subscriber) Ready() <-chan struct{} { return s.ready }

// Take passes on the deliveries so far. Their room is free once it returns.
func (s *Subscriber) Take(deliver func(Delivery)) {
	s.mu.Lock()
	queue := s.queue
	s.queue = nil
	s.mu.Unlock()
	messages, answers := 0, 0
	for _, d := range queue {
		if deliver(d); d.Answer != nil {
			answers += d.Answer.size
		} else {
			messages += sizeOf(d.Message)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queued, s.owed = s.queued-messages, s.owed-answers
	s.hub.budget.Release(messages + answers)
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

func (s *Subscriber) answer(a Answer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.gone {
		s.hub.budget.Release(a.size)
		return
	}
	s.queue, s.dropped = append(s.queue, Delivery{Answer: &a}), s.dropped || a.Err != nil
	signal(s.ready)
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
