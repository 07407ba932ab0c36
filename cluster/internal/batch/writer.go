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

// commit sees one batch through, whatever happens to the leader. Requests that it leaves unsettled
// have had no effect, and return to the queue: all of them if every attempt was refused, and the
// last ones if the entry used up its share of work before it came to them.
func (w *Writer) commit(ctx context.Context, b Batch) {
	v := w.Sender.Leader()
	if !v.Known() {
		v.Pause(w.Queue.TimeLeft(b.Arrived()))
		return
	}
	w.sequence++
	f := flight{queue: w.Queue, sender: w.Sender, sequence: w.sequence, batch: b, waiting: b}
	f.fill(w.Sender.Header())
	ownReplies, stop := w.Sender.Expect(f.sequence)
	defer stop()
	if err := f.send(v); err != nil {
		v.Pause(wait.Retry)
		return
	}
	if w.Sent != nil {
		w.Sent(b.Count())
	}
	switch f.await(ctx, ownReplies) {
	case answered:
		w.Queue.extendDeadlines()
	case refused:
		f.view.Pause(wait.Retry)
	case unknown:
		b.Fail(call.ErrUncertain)
	}
}

// An outcome is how a flight ends.
type outcome uint8

const (
	pending  outcome = iota // it has not ended yet
	answered                // the batch has its replies
	refused                 // the batch has had no effect, and never will
	unknown                 // the batch may have had an effect, and its replies cannot be had in time
)

// A flight is one batch, from its first attempt on. At any moment it has one attempt under way, or
// is about to make the next, or is known to be committed. Once an attempt is in doubt, the batch keeps
// its sequence number and is sent again and again, since the replicas apply only its first copy.
type flight struct {
	queue    *Queue
	sender   Sender
	sequence uint64
	batch    Batch
	waiting  Batch // the requests whose time is not up
	entry    entry.Entry

	view    *view.View       // of the latest attempt
	attempt <-chan Result    // nil unless one is under way
	retry   <-chan time.Time // nil unless the next one is due
	inDoubt bool             // some attempt may take effect, or has
}

func (f *flight) fill(header entry.Entry) {
	f.entry = header
	f.entry.Sequence, f.entry.Payload = f.sequence, f.batch.Ops(header.Share > 0)
}

func (f *flight) send(v *view.View) (err error) {
	f.view = v
	f.attempt, err = f.sender.Send(v, f.entry, f.queue.TimeLeft(f.waiting.Arrived()))
	return err
}

// await takes the replies from the leader or from this node's own replica, whichever has them first.
func (f *flight) await(ctx context.Context, ownReplies <-chan []resp.Reply) outcome {
	deadline := time.NewTimer(f.queue.TimeLeft(f.waiting.Arrived()))
	defer deadline.Stop()
	inSnapshot := false // the own replica got the batch in a snapshot, so no further attempt can get its replies
	for {
		leaderMayAnswer := f.attempt != nil || f.retry != nil && !inSnapshot
		if !leaderMayAnswer && ownReplies == nil {
			return unknown
		}
		select {
		case replies := <-ownReplies:
			if f.batch.Answer(replies) {
				return answered
			}
			ownReplies, inSnapshot = nil, true
		case result := <-f.attempt:
			if o := f.attemptEnded(result); o != pending {
				return o
			}
		case <-f.retry:
			f.sendAgain()
		case <-deadline.C:
			f.waiting = f.queue.expire(f.waiting, call.ErrUncertain)
			if len(f.waiting) == 0 {
				return unknown
			}
			deadline.Reset(f.queue.TimeLeft(f.waiting.Arrived()))
		case <-ctx.Done():
			return unknown
		}
	}
}

func (f *flight) attemptEnded(r Result) outcome {
	f.attempt = nil
	if r.Busy {
		f.queue.extendDeadlines()
	}
	switch {
	case r.Err == nil && f.batch.Answer(r.Replies):
		return answered
	case r.Err == nil: // it is committed, and the leader has withheld the replies
		return pending
	case errors.Is(r.Err, peer.ErrRefused) && !f.inDoubt && len(f.waiting) == len(f.batch):
		return refused
	}
	f.inDoubt, f.retry = true, time.After(wait.Retry)
	return pending
}

func (f *flight) sendAgain() {
	if header := f.sender.Header(); header.Level != f.entry.Level { // a leader takes only its own level
		header.Floor = f.entry.Floor
		f.fill(header)
	}
	f.retry = nil
	if err := f.send(f.sender.Leader()); err != nil {
		f.retry = time.After(wait.Retry)
	}
}
