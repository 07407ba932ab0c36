// Package batch lines up the requests of a node's clients for one shard, and sends them in
// batches. It works alike for the node's own shard and for any other, and knows nothing of Raft.
//
// A Queue has one batch in flight, and the next collects whatever arrives meanwhile. So batches
// grow with the load, and a lone client waits for no timer. A Writer sees each batch of writes
// through, whatever happens to the leader. It promises:
//
//   - Requests take effect in the order in which they were pushed, and each at most once.
//   - Every request is answered. Time in which the shard is busy with slow entries does not
//     count towards its deadline, up to wait.MaxBusy.
//   - A request fails with call.ErrUnavailable only if it has had no effect and never will.
//     Otherwise it fails with call.ErrUncertain.
package batch

import (
	"sync"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// A Request is operations that run as one atomic step, unless it is Divisible. Ops must not change
// until the replies have been used. After an error they must never change, since an attempt may
// still be sending them.
type Request struct {
	Ops   []byte // encoded fsm.Op values
	Count int    // how many there are

	// Divisible lets it stop early, outside any transaction, to give others a turn.
	// It then has fewer replies, though at least one, and the rest has not run.
	Divisible bool
	// Costly says that its reads may take long, so that they never enter the log.
	Costly bool
}

// A Future is a request that has taken its place in line.
type Future struct {
	Request
	arrived time.Time

	done    sync.WaitGroup
	settled bool // only the loop of its queue looks at this
	replies []resp.Reply
	readAt  int64 // see Batch.Confirm
	err     error
}

// Wait returns a reply for each operation that ran, or ErrUnavailable or ErrUncertain.
// It returns within the request timeout, not counting time in which the cluster
// is busy with other requests.
func (f *Future) Wait() ([]resp.Reply, error) {
	f.done.Wait()
	return f.replies, f.err
}

func (f *Future) settle(replies []resp.Reply, readAt int64, err error) {
	if !f.settled {
		f.settled, f.replies, f.readAt, f.err = true, replies, readAt, err
		f.done.Done()
	}
}

// A Batch is requests in the order of their arrival, and so of their deadlines.
type Batch []*Future

// Arrived returns when the first request did.
func (b Batch) Arrived() time.Time { return b[0].arrived }

// Count returns the number of operations.
func (b Batch) Count() (ops int) {
	for _, f := range b {
		ops += f.Count
	}
	return ops
}

// Ops returns the operations. If the batch may be cut short, it joins those that must not be parted.
func (b Batch) Ops(mayBeCut bool) []byte {
	joins := func(f *Future) bool { return mayBeCut && !f.Divisible && f.Count > 1 }
	if len(b) == 1 && !joins(b[0]) {
		return b[0].Ops
	}
	size := 0
	for _, f := range b {
		size += len(f.Ops)
	}
	ops := make([]byte, 0, size)
	for _, f := range b {
		if joins(f) {
			ops = fsm.AppendJoined(ops, f.Ops)
		} else {
			ops = append(ops, f.Ops...)
		}
	}
	return ops
}

// Answer shares out the replies to the first operations, and reports whether there were any.
// The requests that they do not reach stay unsettled.
func (b Batch) Answer(replies []resp.Reply) bool {
	if len(replies) > b.Count() || len(replies) == 0 && b.Count() > 0 {
		return false
	}
	for _, f := range b {
		n := min(f.Count, len(replies))
		if n > 0 || f.Count == 0 {
			f.settle(replies[:n:n], 0, nil)
		}
		replies = replies[n:]
	}
	return true
}

// Confirm settles the reads that are still unsettled, without replies. Their callers may now
// run them on this node's replica, as of the given time in Unix milliseconds.
func (b Batch) Confirm(readAt int64) {
	for _, f := range b {
		f.settle(nil, readAt, nil)
	}
}

// Fail settles the requests that are still unsettled.
func (b Batch) Fail(err error) {
	for _, f := range b {
		f.settle(nil, 0, err)
	}
}

// Settled reports whether every request is.
func (b Batch) Settled() bool {
	for _, f := range b {
		if !f.settled {
			return false
		}
	}
	return true
}
