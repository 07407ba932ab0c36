package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// retryDelay is the pause before a request goes to the same leader again.
const retryDelay = 10 * time.Millisecond

// Write puts a request in line for the log, and does not block. Requests are
// applied in the order of these calls.
func (n *Node) Write(r Request) *Future {
	n.operations.Add(uint64(r.Count))
	return n.writes.push(r)
}

// A delivery is how one attempt to get a batch into the log ended. If it has
// neither replies nor an error, the batch is committed and only this node's
// own replica can say what came of it.
type delivery struct {
	replies []resp.Reply
	err     error
}

// entryShare is the steps after which an entry leaves its other operations for a
// later one: about a tenth of a second.
const entryShare = 250_000

// batchEntry returns the entry for the latest batch, at the cluster's level.
func (n *Node) batchEntry(b batch, floor uint64) entry {
	e := entry{level: n.Level(), kind: entryBatch, origin: n.machine.origin, sequence: n.sequence, floor: floor}
	if e.level > fsm.FirstLevel {
		e.limits, e.share = *n.limits.Load(), entryShare
	}
	e.payload = b.ops(e.share > 0)
	return e
}

// commit sees one batch through, whatever happens to the leader.
func (n *Node) commit(b batch) {
	q, v := n.writes, n.serving()
	if !v.known() {
		v.pause(q.left(b[0].arrived))
		return
	}
	n.sequence++
	e := n.batchEntry(b, n.raft.CommitIndex())
	applied := n.machine.expect(e.sequence)
	defer n.machine.expected.Store(nil)

	var (
		waiting  = b // those whose time is not up
		deadline = time.NewTimer(q.left(b[0].arrived))
		sent     <-chan delivery
		retry    <-chan time.Time
		inDoubt  bool // some attempt may have reached a log
	)
	defer deadline.Stop()
	sent, err := n.send(v, e, q.left(b[0].arrived))
	if err != nil {
		v.pause(retryDelay)
		return
	}
	n.metrics.batchCommands.Observe(float64(b.count()))
	for len(waiting) > 0 && (applied != nil || sent != nil) {
		select {
		case replies := <-applied:
			if b.answer(replies) {
				q.advance()
				return
			}
			applied = nil // the replies are lost, unless the leader's are on their way
		case d := <-sent:
			if errors.Is(d.err, errLeaderBusy) && v.leader.ID != n.id {
				q.advance()
			}
			switch sent = nil; {
			case d.err == nil && b.answer(d.replies):
				q.advance()
				return
			case errors.Is(d.err, peer.ErrRefused) && !inDoubt && len(waiting) == len(b):
				v.pause(retryDelay)
				return
			case d.err != nil:
				inDoubt, retry = true, time.After(retryDelay)
			}
		case <-retry:
			if v = n.leader(); e.level < n.Level() { // only the first copy in the log counts
				e = n.batchEntry(b, e.floor)
			}
			if sent, err = n.send(v, e, q.left(waiting[0].arrived)); err != nil {
				retry = time.After(retryDelay)
			}
		case <-deadline.C:
			if waiting = q.expire(waiting, ErrUncertain); len(waiting) > 0 {
				deadline.Reset(q.left(waiting[0].arrived))
			}
		case <-n.ctx.Done():
			waiting = nil
		}
	}
	b.fail(ErrUncertain)
}

// send starts one attempt to get e into the log. If it fails at once, e has not
// left this node. The attempt ends when the leader changes, at the latest.
func (n *Node) send(v *view, e entry, within time.Duration) (<-chan delivery, error) {
	if !v.known() {
		return nil, errNotLeader
	}
	done := make(chan delivery, 2)
	if v.leader.ID == n.id {
		r := v.reign.Load()
		if r == nil {
			return nil, errNotLeader
		}
		// The proposal hangs if the disk does, and cannot be called off.
		stop := context.AfterFunc(v.ctx, func() { done <- delivery{err: v.ctx.Err()} })
		go func() {
			defer stop()
			result, err := r.propose(e)
			done <- delivery{result.replies, err}
		}()
		return done, nil
	}

	dialing, cancel := context.WithTimeout(v.ctx, within)
	defer cancel()
	link, err := n.network.Link(dialing, v.leader)
	if err != nil {
		return nil, err
	}
	go func() {
		ctx, cancel := context.WithTimeout(v.ctx, n.patience(len(e.payload)))
		defer cancel()
		replies, err := decodeReplies(link.Call(ctx, peer.Propose, e.encode()))
		done <- delivery{replies, err}
	}()
	return done, nil
}

// patience is how long a call of this size may take.
func (n *Node) patience(size int) time.Duration { return n.network.Timeout(size) }
