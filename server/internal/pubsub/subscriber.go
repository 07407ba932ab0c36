package pubsub

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/server/internal/conn"
)

// A message is shared by its deliveries, and takes its size of the budget once for all of them.
type message struct {
	fsm.Message
	deliveries atomic.Int32
}

// hold returns how much more of the budget one more delivery takes, and release how much one fewer frees.
func (m *message) hold() int    { return m.share(m.deliveries.Add(1) == 1) }
func (m *message) release() int { return m.share(m.deliveries.Add(-1) == 0) }

func (m *message) share(only bool) int {
	if only {
		return sizeOf(m.Message)
	}
	return perMessage
}

// A delivery is a message, or else the answer to a change.
type delivery struct {
	*message
	answer *answer

	route *route
	news  cluster.News // without its messages
}

// A subscriber is one connection's subscriptions, and the messages that it has yet
// to take. One goroutine changes its subscriptions.
type subscriber struct {
	hub    *Hub
	ctx    context.Context // ends at leave
	cancel context.CancelFunc
	drop   func(error)
	ready  chan struct{} // has a token whenever there is something to take

	names [kinds]map[string]*route // as of the last add or remove
	held  int                      // of the budget, for those
	next  change
	last  <-chan struct{} // is closed when the latest change is done

	mu            sync.Mutex
	queue         []delivery
	changes       []change // that have yet to take effect
	pending       heldMessages
	open          int // routes
	queued        int // bytes of all its messages
	unanswered    int // bytes of the changes whose answer is yet to be taken
	dropped, gone bool
}

// join returns a subscriber to nothing. Drop is called at
// most once, must not block, and should end the connection. leave must follow.
func (h *Hub) join(drop func(error)) *subscriber {
	h.inbox.addListeners(1)
	s := &subscriber{hub: h, drop: drop, ready: make(chan struct{}, 1), names: [kinds]map[string]*route{{}, {}, {}}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// leave ends all subscriptions.
func (s *subscriber) leave() {
	h := s.hub
	s.mu.Lock()
	s.dropped, s.gone = true, true
	s.mu.Unlock()
	s.cancel()
	s.take(func(delivery) {})
	h.inbox.addListeners(-1)

	s.removeAll()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count(s.next.removed, -1)
	h.disconnect(s.next.removed)
}

// awaitsAnswers reports whether the answer to any change is yet to be taken.
func (s *subscriber) awaitsAnswers() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unanswered > 0
}

// take passes on the deliveries so far, and frees their room as it goes.
func (s *subscriber) take(deliver func(delivery)) {
	const stepBytes = 64 << 10
	s.mu.Lock()
	queue := s.queue
	s.queue = nil
	s.mu.Unlock()
	for len(queue) > 0 {
		n := 0
		for size := 0; n < len(queue) && size < stepBytes; n++ {
			if deliver(queue[n]); queue[n].answer == nil {
				size += sizeOf(queue[n].Message)
			}
		}
		s.mu.Lock()
		for _, d := range queue[:n] {
			s.free(d)
		}
		s.mu.Unlock()
		clear(queue[:n])
		queue = queue[n:]
	}
}

func (s *subscriber) free(d delivery) {
	if d.answer != nil {
		s.unanswered -= d.answer.size
		s.hub.cfg.Budget.Release(d.answer.size)
	} else {
		s.queued -= sizeOf(d.Message)
		s.hub.cfg.Budget.Release(d.release())
	}
}

func (s *subscriber) push(d delivery) {
	if s.gone {
		s.free(d)
		return
	}
	s.queue = append(s.queue, d)
	signal(s.ready)
}

func (s *subscriber) offer(d delivery) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dropped {
		return
	}
	for full := s.reserve(d.message); full != nil; full = s.reserve(d.message) {
		// A node that is catching up offers any number of messages from before a route's mark.
		oldest, ok := s.pending.evict()
		if !ok {
			s.missLocked(d.route, gap{d.news, full})
			return
		}
		s.free(oldest)
		s.missLocked(oldest.route, gap{oldest.news, full})
	}
	if len(s.changes) > 0 {
		s.pending.hold(d)
	} else {
		s.push(d)
	}
}

// reserve makes room for a message, or says which limit it would pass.
func (s *subscriber) reserve(m *message) error {
	// One that keeps up gets its message even when others have used up the budget.
	const free = 256 << 10
	size := sizeOf(m.Message)
	if s.queued > 0 && s.queued+size > s.hub.cfg.ClientBytes {
		return errSlow
	}
	if !s.hub.cfg.Budget.Overdraw(m.hold()) && s.queued > free {
		s.hub.cfg.Budget.Release(m.release())
		return conn.ErrNoRoom
	}
	s.queued += size
	return nil
}

// miss tells of messages that a route will not get. They may turn out to lie before its mark.
func (s *subscriber) miss(r *route, g gap) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.missLocked(r, g)
}

func (s *subscriber) missLocked(r *route, g gap) {
	if r.open {
		s.dropLocked(g.cause)
	} else {
		s.pending.note(g)
	}
}

// cutOff says that no more messages will come. That drops a subscriber which expects some,
// unless the answer to a change is about to tell it why.
func (s *subscriber) cutOff() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open > 0 && s.unanswered == 0 {
		s.dropLocked(errCutOff)
	}
}

func (s *subscriber) dropFor(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropLocked(cause)
}

func (s *subscriber) dropLocked(cause error) {
	if !s.dropped {
		s.dropped = true
		s.drop(cause)
	}
}
