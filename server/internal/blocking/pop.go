package blocking

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/shard"
)

// catchUpWait bounds the wait for a replica that still shows members which are gone.
const catchUpWait = 250 * time.Millisecond

// pop runs a blocking pop, whose encoded operation is op.
func (c *call) pop(list *waitlist, op []byte) (reply resp.Reply) {
	w := &waiter{keys: c.keys, pop: op, attempts: make(chan *attempt, 1)}
	if c.Spec.Keys == command.TwoKeys {
		w.destination = &fsm.Key{DB: c.Op.DB, Name: string(c.Op.Args[2])}
	}
	var done bool
	if !list.join(w) {
		reply, done = c.queueUp(list, w)
	} else if reply, done = c.collect(w, <-w.attempts, false); !done {
		c.goBackToSleep(list, w)
	}
	if !done {
		p := c.waiters.begin(c.Pause)
		defer p.Resume() // once it has left the list, so that nothing is taken for a client that no longer counts as blocked
		reply = c.sleep(p, list, w)
	}
	if attempt := list.leave(w); attempt != nil {
		if late, ok := c.collect(w, attempt, true); ok {
			reply = late
		}
	}
	return reply
}

// collect waits for an attempt, and reports whether its reply ends the command. For a client
// that has begun to wait, an attempt that was certainly not applied is only one more that failed.
func (c *call) collect(w *waiter, attempt *attempt, waiting bool) (resp.Reply, bool) {
	replies, err := attempt.wait()
	switch {
	case waiting && (errors.Is(err, cluster.ErrUnavailable) || err == nil && shard.Unavailable(replies[attempt.place])):
		w.hintsSeen = 0 // it has learnt nothing of its keys
		return resp.Reply{}, false
	case err != nil:
		c.Cluster.Fail()
		return resp.Error(err.Error()), true
	case shard.Failed(replies[attempt.place]):
		c.Cluster.FailShard(c.waiters.router.Slot(c.Op.DB, c.Keys[0]))
	}
	return replies[attempt.place], !replies[attempt.place].IsNull()
}

// queueUp stands in for the first attempt of a waiter that has others ahead of it. The local
// replica may lag, so it reads the keys' true sizes and wakes as many waiters as those allow.
func (c *call) queueUp(list *waitlist, w *waiter) (resp.Reply, bool) {
	request, op := cluster.Request{Count: len(c.Keys)}, c.Op
	for _, key := range c.Keys {
		op.Args = [][]byte{[]byte(list.sizeCommand), key}
		request.Ops = op.Append(request.Ops)
	}
	replies, err := c.Cluster.Do(request, shard.Read)
	if err != nil {
		return resp.Error(err.Error()), true
	}
	sizes, found := map[fsm.Key]int{}, false
	for i, reply := range replies {
		if reply.IsError() && !found { // the pop would meet this error before any member
			return reply, true
		}
		sizes[c.keys[i]] = reply.Int()
		found = found || reply.Int() > 0
	}
	list.wakeFor(w, sizes)
	return resp.Reply{}, false
}

// sleep waits until an attempt succeeds, the time is up or the client has gone.
func (c *call) sleep(p Pause, list *waitlist, w *waiter) resp.Reply {
	for {
		attempt, reply, done := await(c, p, w.attempts)
		if !done {
			reply, done = c.collect(w, attempt, true)
		}
		if done {
			return reply
		}
		select {
		case <-c.expired: // do not start an attempt that would outlast the wait
			c.expired = time.After(0)
		case <-p.Gone:
		default:
			c.goBackToSleep(list, w)
		}
	}
}

// goBackToSleep follows an attempt that took nothing. A replica that still shows members
// is behind, and would wake the waiter at once, so it gets a moment to catch up.
func (c *call) goBackToSleep(list *waitlist, w *waiter) {
	if slices.ContainsFunc(w.keys, func(key fsm.Key) bool { return list.size(key) > 0 }) {
		ctx, cancel := context.WithTimeout(context.Background(), catchUpWait)
		defer cancel()
		_, _ = c.waiters.node.Sync(ctx)
	}
	list.resume(w)
}
