package batch

import (
	"context"
	"errors"
	"time"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/internal/resp"
)

// A Sender is a way to get a batch into a shard's log. Package local has the one for this node's
// own shard, and package remote the one for any other.
type Sender interface {
	// Leader returns the present view of the shard.
	Leader() *view.View
	// Header returns the entry that a batch would be sent in now, but for its sequence and payload.
	Header() entry.Entry
	// Expect returns a channel that gets the replies to a batch when this node's own replica
	// applies it, until stop is called. The channel is nil if the node has no replica of the shard.
	Expect(sequence uint64) (replies <-chan []resp.Reply, stop func())
	// Send starts one attempt with the leader of a view, which ends with the view at the latest.
	// If Send fails, the entry has not left this node. It blocks for no longer than within.
	Send(v *view.View, e entry.Entry, within time.Duration) (<-chan Result, error)
}

// A Result is how one attempt ended. If it has neither replies nor an error, the batch is
// committed, and only this node's own replica can say what came of it.
type Result struct {
	Replies []resp.Reply
	Err     error
	Busy    bool // another node leads, and has said that it is applying a slow entry
}

// A Linker is the part of a peer.Network that connects to a node.
type Linker interface {
	Link(context.Context, peer.Target) (*peer.Link, error)
}

// Forward is Send, for a leader that is another node. It connects at once, so that a batch for a
// leader which cannot be reached is not left in doubt. The call itself has its own timeout.
func Forward(net Linker, v *view.View, within, timeout time.Duration, method peer.Method, encode func() []byte) (<-chan Result, error) {
	dialling, cancel := context.WithTimeout(v.Ctx, within)
	defer cancel()
	link, err := net.Link(dialling, v.Leader)
	if err != nil {
		return nil, err
	}
	done := make(chan Result, 1)
	go func() {
		ctx, cancel := context.WithTimeout(v.Ctx, timeout)
		defer cancel()
		replies, err := call.DecodeReplies(link.Call(ctx, method, encode()))
		done <- Result{replies, err, errors.Is(err, call.ErrLeaderBusy)}
	}()
	return done, nil
}

// A Writer commits the batches of one queue, one at a time.
type Writer struct {
	Queue  *Queue
	Sender Sender
	Sent   func(ops int) // if set, is told of each batch that leaves

	sequence uint64 // of the latest batch
}

// Run returns when ctx ends.
func (w *Writer) Run(ctx context.Context) { w.Queue.Serve(ctx, func(b Batch) { w.commit(ctx, b) }) }

// commit sees one batch through, whatever happens to the leader. While every attempt has been
// refused, it may return the batch unsettled to the queue. Once an attempt is in doubt, the batch keeps
// its sequence number and is sent again until it is answered, since the replicas apply only its first
// copy. Requests that the entry left unrun, for lack of share, also return to the queue.
func (w *Writer) commit(ctx context.Context, b Batch) {
	q, v := w.Queue, w.Sender.Leader()
	if !v.Known() {
		v.Pause(q.TimeLeft(b.Arrived()))
		return
	}
	w.sequence++
	e := w.fill(w.Sender.Header(), b)
	applied, stop := w.Sender.Expect(e.Sequence)
	defer stop()
	sent, err := w.Sender.Send(v, e, q.TimeLeft(b.Arrived()))
	if err != nil {
		v.Pause(wait.Retry)
		return
	} else if w.Sent != nil {
		w.Sent(b.Count())
	}

	var (
		waiting  = b // those whose time is not up
		deadline = time.NewTimer(q.TimeLeft(b.Arrived()))
		retry    <-chan time.Time
		inDoubt  bool // some attempt may take effect
		lost     bool // the batch is applied, but a snapshot has kept its replies from this node's replica
	)
	defer deadline.Stop()
	for len(waiting) > 0 && (applied != nil || sent != nil || retry != nil && !lost) {
		select {
		case replies := <-applied:
			if b.Answer(replies) {
				q.extendDeadlines()
				return
			}
			applied, lost = nil, true // the leader's replies may still be on their way
		case result := <-sent:
			if sent = nil; result.Busy {
				q.extendDeadlines()
			}
			switch {
			case result.Err == nil && b.Answer(result.Replies):
				q.extendDeadlines()
				return
			case errors.Is(result.Err, peer.ErrRefused) && !inDoubt && len(waiting) == len(b):
				v.Pause(wait.Retry)
				return
			case result.Err != nil:
				inDoubt, retry = true, time.After(wait.Retry)
			}
		case <-retry:
			if header := w.Sender.Header(); header.Level != e.Level { // a leader takes only its own
				header.Floor = e.Floor
				e = w.fill(header, b)
			}
			v, retry = w.Sender.Leader(), nil
			if sent, err = w.Sender.Send(v, e, q.TimeLeft(waiting.Arrived())); err != nil {
				retry = time.After(wait.Retry)
			}
		case <-deadline.C:
			if waiting = q.expire(waiting, call.ErrUncertain); len(waiting) > 0 {
				deadline.Reset(q.TimeLeft(waiting.Arrived()))
			}
		case <-ctx.Done():
			waiting = nil
		}
	}
	b.Fail(call.ErrUncertain)
}

// fill puts the latest batch into an entry.
func (w *Writer) fill(e entry.Entry, b Batch) entry.Entry {
	e.Sequence, e.Payload = w.sequence, b.Ops(e.Share > 0)
	return e
}
