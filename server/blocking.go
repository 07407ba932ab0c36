package server

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
)

// A waitlist holds this node's blocked pops from one type of key.
//
// Waiting is local, but taking is not: each attempt is an ordinary pop through
// the log, so no member goes to two clients, and nothing is set aside for a
// client whose node has died. When the local replica shows n members under a
// key, the first n waiters on it each get an attempt, in order of arrival and in
// one atomic step. So a member that arrives meanwhile cannot go to a later one.
type waitlist struct {
	node    *cluster.Node
	counter string            // the command that gives a key's size
	size    func(fsm.Key) int // on the local replica
	waiters atomic.Int64

	mu       sync.Mutex
	queues   map[fsm.Key][]*waiter
	arrivals uint64
}

type waiter struct {
	arrival  uint64
	keys     []fsm.Key
	pop      []byte        // the operation
	asleep   bool          // it has found nothing, and so has a place to keep
	trying   bool          // an attempt is in flight
	attempts chan *attempt // holds it until the waiter picks it up
}

// An attempt is one waiter's pop among those of a request.
type attempt struct {
	*cluster.Future
	place int
}

const (
	maxWakeBytes = 64 << 10 // about the most that one request of attempts holds
	catchUpWait  = 250 * time.Millisecond
)

func newWaitlist(node *cluster.Node, counter string, size func(fsm.Key) int) *waitlist {
	return &waitlist{node: node, counter: counter, size: size, queues: map[fsm.Key][]*waiter{}}
}

// notify wakes the waiters on keys that have been created, or with nil, on any.
func (l *waitlist) notify(created []fsm.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if created == nil {
		created = slices.Collect(maps.Keys(l.queues))
	}
	l.wake(created)
}

func (l *waitlist) len() int { return int(l.waiters.Load()) }

// wake starts attempts for the keys that have members. Where some are in flight,
// it leaves that until they are over.
func (l *waitlist) wake(keys []fsm.Key) {
	var due []*waiter
	for _, key := range keys {
		if queue := l.queues[key]; len(queue) > 0 {
			if first := queue[:min(l.size(key), len(queue))]; !slices.ContainsFunc(first, isTrying) {
				due = append(due, first...)
			}
		}
	}
	l.try(due)
}

func isTrying(w *waiter) bool { return w.trying }

func (l *waitlist) try(due []*waiter) {
	slices.SortFunc(due, func(a, b *waiter) int { return cmp.Compare(a.arrival, b.arrival) })
	for due = slices.DeleteFunc(slices.Compact(due), isTrying); len(due) > 0; {
		var request cluster.Request
		for ; request.Count < len(due) && len(request.Ops) < maxWakeBytes; request.Count++ {
			request.Ops = append(request.Ops, due[request.Count].pop...)
		}
		future := l.node.Write(request)
		for i, w := range due[:request.Count] {
			w.trying = true
			w.attempts <- &attempt{future, i}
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
		_, _ = l.node.Sync(ctx)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	w.trying, w.asleep = false, true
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

// block runs a command that may wait.
func (c *session) block(cmd *command.Spec, args [][]byte) {
	names, timeout, err := fsm.Awaits(cmd, args)
	if err == nil && len(names) == 0 {
		c.submit(cmd, args)
		return
	}
	if c.flush(); err == nil && c.pipeline.failed {
		err = cluster.ErrUnavailable
	}
	if err != nil {
		c.answer(err)
		return
	}
	keys := make([]fsm.Key, len(names))
	for i, name := range names {
		keys[i] = fsm.Key{DB: c.db, Name: string(name)}
	}
	var expired <-chan time.Time
	if timeout > 0 {
		expired = time.After(timeout)
	}
	if list := c.server.waitlists[cmd.Group]; list != nil {
		c.reply(c.pop(list, &waiter{keys: keys, pop: c.op(args).Append(nil), attempts: make(chan *attempt, 1)}, expired))
	} else {
		c.reply(c.follow(args, keys, expired))
	}
}

func (c *session) pop(list *waitlist, w *waiter, expired <-chan time.Time) (reply resp.Reply) {
	var done bool
	if list.join(w) {
		if reply, done = c.collect(<-w.attempts, false); !done {
			list.resume(w)
		}
	} else {
		reply, done = c.survey(list, w)
	}
	if !done {
		reply = c.sleep(list, w, expired)
	}
	if attempt := list.leave(w); attempt != nil {
		if late, ok := c.collect(attempt, true); ok {
			reply = late
		}
	}
	return reply
}

// collect waits for an attempt, and reports whether its reply ends the command.
// A patient waiter, one that has begun to wait, outlasts a change of leader.
func (c *session) collect(attempt *attempt, patient bool) (resp.Reply, bool) {
	replies, err := attempt.Wait()
	switch {
	case patient && errors.Is(err, cluster.ErrUnavailable):
		return resp.Reply{}, false
	case err != nil:
		c.pipeline.failed = true
		return resp.Error(err.Error()), true
	}
	return replies[attempt.place], !replies[attempt.place].IsNull()
}

// survey stands in for the first attempt of a waiter that has others ahead of
// it. The local replica may lag, so it reads the keys' true sizes and wakes as
// many waiters as those allow.
func (c *session) survey(list *waitlist, w *waiter) (resp.Reply, bool) {
	request := cluster.Request{Count: len(w.keys)}
	for _, key := range w.keys {
		request.Ops = c.op([][]byte{[]byte(list.counter), []byte(key.Name)}).Append(request.Ops)
	}
	replies, err := c.server.node.Read(request)
	if err != nil {
		c.pipeline.failed = true
		return resp.Error(err.Error()), true
	}
	sizes, found := map[fsm.Key]int{}, false
	for i, reply := range replies {
		if reply.IsError() && !found {
			return reply, true
		}
		sizes[w.keys[i]] = reply.Int()
		found = found || reply.Int() > 0
	}
	list.mu.Lock()
	defer list.mu.Unlock()
	var due []*waiter
	for key, size := range sizes {
		due = append(due, list.queues[key][:min(size, len(list.queues[key]))]...)
	}
	w.asleep = true
	list.try(due)
	return resp.Reply{}, false
}

// sleep waits until an attempt succeeds, the time is up or the client has gone.
func (c *session) sleep(list *waitlist, w *waiter, expired <-chan time.Time) resp.Reply {
	p := c.pause()
	defer p.resume()
	for {
		attempt, reply, done := await(c, p, w.attempts, expired)
		if !done {
			reply, done = c.collect(attempt, true)
		}
		if done {
			return reply
		}
		select {
		case <-expired: // do not start an attempt that would outlast the wait
			expired = time.After(0)
		case <-p.gone:
		default:
			list.resume(w)
		}
	}
}
