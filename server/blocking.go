package server

import (
	"errors"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/server/internal/shard"
)

// block runs a command that may wait.
func (c *session) block(cmd *command.Spec, args [][]byte) {
	names, timeout, err := fsm.Awaits(cmd, args)
	if err == nil && len(names) == 0 {
		c.submit(cmd, args)
		return
	}
	if c.pipeline.Flush(); err == nil && c.cluster.Failed(slot.Of(names[0])) {
		err = cluster.ErrUnavailable
	}
	op := c.op(args).Append(nil)
	if router := c.server.router; err == nil && router.Crosses(op) && router.Sharded() {
		err = command.ErrCrossSlot
	}
	if err != nil {
		c.answer(err)
		return
	}
	keys := make([]fsm.Key, len(names))
	for i, name := range names {
		keys[i] = fsm.Key{DB: c.db, Name: string(name)}
	}
	defer c.server.node.WatchKeys()()
	var expired <-chan time.Time
	if timeout > 0 {
		expired = time.After(timeout)
	}
	if list := c.server.waitlists[cmd.Group]; list != nil {
		w := &waiter{keys: keys, pop: op, attempts: make(chan *attempt, 1)}
		if cmd.Keys == command.TwoKeys {
			w.destination = &fsm.Key{DB: c.db, Name: string(args[2])}
		}
		c.pipeline.AddReply(c.pop(list, w, expired))
	} else {
		c.pipeline.AddReply(c.follow(args, keys, expired))
	}
}

func (c *session) pop(list *waitlist, w *waiter, expired <-chan time.Time) (reply resp.Reply) {
	var done bool
	if list.join(w) {
		if reply, done = c.collect(w, <-w.attempts, false); !done {
			list.resume(w)
		}
	} else {
		reply, done = c.survey(list, w)
	}
	if !done {
		p := c.pause()
		defer p.resume() // once it has left, so that nothing is taken for one that no longer counts as blocked
		reply = c.sleep(p, list, w, expired)
	}
	if attempt := list.leave(w); attempt != nil {
		if late, ok := c.collect(w, attempt, true); ok {
			reply = late
		}
	}
	return reply
}

// collect waits for an attempt, and reports whether its reply ends the command.
// A patient waiter, one that has begun to wait, outlasts a change of leader.
func (c *session) collect(w *waiter, attempt *attempt, patient bool) (resp.Reply, bool) {
	replies, err := attempt.wait()
	switch {
	case patient && (errors.Is(err, cluster.ErrUnavailable) || err == nil && shard.Unavailable(replies[attempt.place])):
		w.hinted = 0
		return resp.Reply{}, false
	case err != nil:
		c.cluster.Fail()
		return resp.Error(err.Error()), true
	case shard.Failed(replies[attempt.place]):
		c.cluster.FailShard(slot.Of([]byte(w.keys[0].Name)))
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
	replies, err := c.cluster.Do(request, shard.Read)
	if err != nil {
		c.cluster.Fail()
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
		if size > 0 && c.server.router.Sharded() {
			list.hint(key)
		}
		due = append(due, list.queues[key][:min(size, len(list.queues[key]))]...)
	}
	w.asleep = true
	list.try(due)
	return resp.Reply{}, false
}

// sleep waits until an attempt succeeds, the time is up or the client has gone.
func (c *session) sleep(p pause, list *waitlist, w *waiter, expired <-chan time.Time) resp.Reply {
	for {
		attempt, reply, done := await(c, p, w.attempts, expired)
		if !done {
			reply, done = c.collect(w, attempt, true)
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
