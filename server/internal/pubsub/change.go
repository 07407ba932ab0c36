package pubsub

import (
	"errors"
	"sort"

	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
)

// A route is one subscription. The hub offers it messages from the commit that adds it
// until its removal has taken effect, and the subscriber gets those in between the two marks.
type route struct {
	subscriber *subscriber
	kind       Kind
	name       string
	open       bool // guarded by the hub's lock
}

const (
	perRoute           = 512
	perChange          = 512
	maxUnansweredBytes = 1 << 20
)

func (r *route) size() int { return perRoute + len(r.name) }

// A change is what one command does to a subscriber's subscriptions.
type change struct {
	added, removed []*route
	mark           Mark
	answer         answer
	done           chan struct{}
}

// An answer says that a change has taken effect. If it has an error instead, the
// subscriber gets no more messages, and its connection should end.
type answer struct {
	reply resp.Reply
	err   error
	size  int // of the budget, for the change
}

// add subscribes to a name, from the next commit.
func (s *subscriber) add(kind Kind, name string) error {
	r := &route{subscriber: s, kind: kind, name: name}
	switch {
	case s.names[kind][name] != nil:
		return nil
	case s.held+r.size() > s.hub.cfg.ClientBytes:
		return errors.New("ERR this connection has more subscriptions than --max-output-bytes allows")
	case !s.hub.cfg.Budget.Take(r.size()):
		return conn.ErrNoRoom
	}
	s.names[kind][name], s.held, s.next.added = r, s.held+r.size(), append(s.next.added, r)
	return nil
}

// remove ends a subscription, if there is one, from the next commit.
func (s *subscriber) remove(kind Kind, name string) {
	if r := s.names[kind][name]; r != nil {
		delete(s.names[kind], name)
		s.held, s.next.removed = s.held-r.size(), append(s.next.removed, r)
	}
}

// removeAll is remove for every name.
func (s *subscriber) removeAll() {
	for kind := range kinds {
		for name := range s.names[kind] {
			s.remove(kind, name)
		}
	}
}

// commit makes one change of what was added or removed, as of now, and does not block.
// The reply comes back as an answer, in its place among the messages. Unless there is room
// for more, the caller must settle and take before it goes on.
func (s *subscriber) commit(reply resp.Reply) (room bool) {
	h, c := s.hub, s.next
	c.answer, c.done = answer{reply: reply, size: perChange + reply.Size()}, make(chan struct{})
	s.next, s.last = change{}, c.done

	// Under this lock, no message and no count comes between the routes and the mark.
	h.mu.Lock()
	defer h.mu.Unlock()
	h.connect(c.added)
	h.count(c.added, 1)
	h.count(c.removed, -1)
	c.mark = h.cfg.Mark()

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changes, s.unanswered = append(s.changes, c), s.unanswered+c.answer.size; len(s.changes) == 1 {
		go s.applyChanges(s.changes)
	}
	return h.cfg.Budget.Overdraw(c.answer.size) && s.unanswered <= maxUnansweredBytes
}

// settle waits until the answers to all changes can be taken, and reports false if the server stops first.
func (s *subscriber) settle() bool {
	select {
	case <-s.last:
		return true
	case <-s.hub.serving.Done():
		return false
	}
}

// applyChanges puts changes into effect, as many at a time as have come, until there are no more.
func (s *subscriber) applyChanges(changes []change) {
	for len(changes) > 0 {
		var err error
		for i := 0; err == nil && i < len(changes); i++ {
			err = changes[i].mark.Wait(s.ctx)
		}
		if err == nil {
			err = s.hub.inbox.await(s.ctx)
		}
		changes = s.takeEffect(changes, err)
	}
}

// takeEffect sorts the held messages in among the first changes, whose marks the hub has
// passed unless there is an error. It returns the changes that are left.
func (s *subscriber) takeEffect(changes []change, err error) []change {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()

	if err != nil {
		s.dropped = true
	} else if cause := s.pending.lossAfter(changes[0].mark); cause != nil {
		s.dropLocked(cause)
	}
	before := make([][]delivery, len(changes)+1) // each change; the last are after all
	for _, d := range s.pending.messages() {
		i := sort.Search(len(changes), func(i int) bool { return err == nil && changes[i].mark.Covers(d.news) })
		before[i] = append(before[i], d)
	}
	for i, c := range changes {
		s.release(before[i])
		for _, r := range c.added {
			r.open = true
		}
		s.hub.disconnect(c.removed)
		s.open += len(c.added) - len(c.removed)
		c.answer.err = err
		s.push(delivery{answer: &c.answer})
		close(c.done)
	}
	if s.changes, s.pending = s.changes[len(changes):], (heldMessages{rest: before[len(changes)]}); len(s.changes) == 0 {
		s.release(s.pending.rest)
		s.changes, s.pending = nil, heldMessages{}
	}
	return s.changes
}

// release lets the subscriber have the messages whose routes are open, and forgets the others.
func (s *subscriber) release(messages []delivery) {
	for _, d := range messages {
		if d.route.open && !s.dropped {
			s.push(d)
		} else {
			s.free(d)
		}
	}
}
