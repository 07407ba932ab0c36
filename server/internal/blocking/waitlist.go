package blocking

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// A waitlist holds this node's blocked pops from one type of key.
//
// When the local replica shows n members under a key, the first n waiters on it each get an
// attempt, in order of arrival and in one atomic step. So a member that arrives meanwhile
// cannot go to a later one.
//
// Of a key in another shard, the node hears only that it was filled. Such a hint counts as one
// member, until an attempt that began later finds nothing.
type waitlist struct {
	router      Router
	sizeCommand string            // gives a key's true size
	size        func(fsm.Key) int // on the local replica
	waiters     atomic.Int64

	mu       sync.Mutex
	queues   map[fsm.Key][]*waiter
	arrivals uint64
	hints    map[fsm.Key]uint64 // the number of the latest hint, for keys that have a queue
	lastHint uint64
}

// A waiter is one blocked pop. It has at most one attempt at a time.
type waiter struct {
	arrival     uint64
	keys        []fsm.Key
	destination *fsm.Key      // of a move
	pop         []byte        // the operation
	asleep      bool          // it has found nothing, so later waiters must queue behind it
	trying      bool          // an attempt is in flight
	along       *popsAlong    // that attempt's, if it was sent along with a write
	hintsSeen   uint64        // the latest hint when its last attempt began
	attempts    chan *attempt // holds the attempt until the waiter picks it up
}

// An attempt is one waiter's pop among those of a request.
type attempt struct {
	wait  func() ([]resp.Reply, error)
	place int
}

// maxAttemptBytes is about the most that one request holds in attempts.
const maxAttemptBytes = 64 << 10

func newWaitlist(router Router, sizeCommand string, size func(fsm.Key) int) *waitlist {
	return &waitlist{router: router, sizeCommand: sizeCommand, size: size, queues: map[fsm.Key][]*waiter{}, hints: map[fsm.Key]uint64{}}
}

// notify wakes the waiters on keys that have been created, or with nil, on any.
func (l *waitlist) notify(created []fsm.Key, remote bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if created == nil {
		created = slices.Collect(maps.Keys(l.queues))
	}
	for _, key := range created {
		if remote && len(l.queues[key]) > 0 {
			l.hint(key)
		}
	}
	l.wake(created)
}

// hint notes that a key with a queue has a member. Like wake, begin and try, it needs the lock held.
func (l *waitlist) hint(key fsm.Key) {
	l.lastHint++
	l.hints[key] = l.lastHint
}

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
	w.trying, w.hintsSeen = true, l.lastHint
	w.attempts <- a
}

// try starts an attempt for each of these waiters that has none, in order of arrival.
func (l *waitlist) try(due []*waiter) {
	slices.SortFunc(due, byArrival)
	for due = slices.DeleteFunc(slices.Compact(due), isTrying); len(due) > 0; {
		var request cluster.Request
		for ; request.Count < len(due) && len(request.Ops) < maxAttemptBytes; request.Count++ {
			request.Ops = append(request.Ops, due[request.Count].pop...)
		}
		wait := l.router.Begin(request)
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

// wakeFor puts a waiter that joined behind others to sleep, and starts as many attempts as the true sizes of its keys allow.
func (l *waitlist) wakeFor(w *waiter, sizes map[fsm.Key]int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var due []*waiter
	for key, size := range sizes {
		if size > 0 && l.router.Sharded() {
			l.hint(key)
		}
		due = append(due, l.queues[key][:min(size, len(l.queues[key]))]...)
	}
	w.asleep = true
	l.try(due)
}

// resume puts a waiter back to sleep after an attempt that took nothing.
func (l *waitlist) resume(w *waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w.trying, w.asleep, w.along = false, true, nil
	for _, key := range w.keys {
		if l.hints[key] <= w.hintsSeen {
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
