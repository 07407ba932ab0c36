package server

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// A waitlist holds this node's blocked pops from one type of key.
//
// Waiting is local, but taking is not: each attempt is an ordinary pop through
// the log, so no member goes to two clients, and nothing is set aside for a
// client whose node has died. When the local replica shows n members under a
// key, the first n waiters on it each get an attempt, in order of arrival and in
// one atomic step. So a member that arrives meanwhile cannot go to a later one.
//
// Of a key in another shard, it hears only that it was filled. That counts as one member,
// until an attempt that began later finds nothing.
type waitlist struct {
	server  *Server
	counter string            // the command that gives a key's size
	size    func(fsm.Key) int // on the local replica
	waiters atomic.Int64

	mu       sync.Mutex
	queues   map[fsm.Key][]*waiter
	arrivals uint64
	hints    map[fsm.Key]uint64 // for keys that have a queue, the number of the latest such news
	hinted   uint64
}

type waiter struct {
	arrival     uint64
	keys        []fsm.Key
	destination *fsm.Key      // of a move
	pop         []byte        // the operation
	asleep      bool          // it has found nothing, and so has a place to keep
	trying      bool          // an attempt is in flight
	party       *party        // which that is in, if any
	hinted      uint64        // how much news its last attempt has taken into account
	attempts    chan *attempt // holds it until the waiter picks it up
}

// An attempt is one waiter's pop among those of a request.
type attempt struct {
	wait  func() ([]resp.Reply, error)
	place int
}

const (
	maxWakeBytes = 64 << 10 // about the most that one request of attempts holds
	catchUpWait  = 250 * time.Millisecond
)

func newWaitlist(s *Server, counter string, size func(fsm.Key) int) *waitlist {
	return &waitlist{server: s, counter: counter, size: size, queues: map[fsm.Key][]*waiter{}, hints: map[fsm.Key]uint64{}}
}

// notify wakes the waiters on keys that have been created, or with nil, on any.
func (l *waitlist) notify(created []fsm.Key, elsewhere bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if created == nil {
		created = slices.Collect(maps.Keys(l.queues))
	}
	for _, key := range created {
		if elsewhere && len(l.queues[key]) > 0 {
			l.hint(key)
		}
	}
	l.wake(created)
}

// hint notes that a key with a queue has something.
func (l *waitlist) hint(key fsm.Key) {
	l.hinted++
	l.hints[key] = l.hinted
}

func (l *waitlist) len() int { return int(l.waiters.Load()) }

// wake starts attempts for the keys that have members. Where some are in flight,
// it leaves that until they are over.
func (l *waitlist) wake(keys []fsm.Key) {
	var due []*waiter
	for _, key := range keys {
		if queue := l.queues[key]; len(queue) > 0 {
			if first := queue[:min(max(l.size(key), int(min(l.hints[key], 1))), len(queue))]; !slices.ContainsFunc(first, isTrying) {
				due = append(due, first...)
			}
		}
	}
	l.try(due)
}

func isTrying(w *waiter) bool    { return w.trying }
func byArrival(a, b *waiter) int { return cmp.Compare(a.arrival, b.arrival) }

func (l *waitlist) begin(w *waiter, a *attempt) {
	w.trying, w.hinted = true, l.hinted
	w.attempts <- a
}

func (l *waitlist) try(due []*waiter) {
	slices.SortFunc(due, byArrival)
	for due = slices.DeleteFunc(slices.Compact(due), isTrying); len(due) > 0; {
		var request cluster.Request
		for ; request.Count < len(due) && len(request.Ops) < maxWakeBytes; request.Count++ {
			request.Ops = append(request.Ops, due[request.Count].pop...)
		}
		wait := l.server.router.Begin(request)
		for i, w := range due[:request.Count] {
			l.begin(w, &attempt{wait, i})
		}
		due = due[request.Count:]
	}
}

// join adds a waiter. It gets an attempt at once, unless that would overtake an
// earlier waiter.
func (l *waitlist) join(w *waiter) (trying bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.arrivals++
	l.waiters.Add(1)
	w.arrival, trying = l.arrivals, true
	for _, key := range w.keys {
		queue := l.queues[key]
		if len(queue) > 0 && queue[len(queue)-1] == w {
			continue // the key was named twice
		}
		trying = trying && !slices.ContainsFunc(queue, func(earlier *waiter) bool { return earlier.asleep || !earlier.trying })
		l.queues[key] = append(queue, w)
	}
	if trying {
		l.try([]*waiter{w})
	}
	return trying
}

// resume puts a waiter back to sleep after an attempt that took nothing.
func (l *waitlist) resume(w *waiter) {
	// A replica that still shows members is behind, and would wake it at once.
	if slices.ContainsFunc(w.keys, func(key fsm.Key) bool { return l.size(key) > 0 }) {
		ctx, cancel := context.WithTimeout(context.Background(), catchUpWait)
		defer cancel()
		_, _ = l.server.node.Sync(ctx)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	w.trying, w.asleep, w.party = false, true, nil
	for _, key := range w.keys {
		if l.hints[key] <= w.hinted {
			delete(l.hints, key)
		}
	}
	l.wake(w.keys)
}

// leave removes a waiter. If it has an attempt that it has not picked up, that
// is returned, and may still take a member.
func (l *waitlist) leave(w *waiter) *attempt {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waiters.Add(-1)
	for _, key := range w.keys {
		if l.queues[key] = slices.DeleteFunc(l.queues[key], func(other *waiter) bool { return other == w }); len(l.queues[key]) == 0 {
			delete(l.queues, key)
			delete(l.hints, key)
		}
	}
	l.wake(w.keys)
	select {
	case attempt := <-w.attempts:
		return attempt
	default:
		return nil
	}
}
