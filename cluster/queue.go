package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/internal/resp"
)

// The two ways in which a request can fail. Their text is the client's reply.
var (
	// ErrUnavailable means that the request was not applied and never will be.
	ErrUnavailable = errors.New("CLUSTERDOWN no leader with a majority answered in time; the command was not applied and is safe to retry")
	// ErrUncertain means that the request may have been applied, or may yet be.
	ErrUncertain = errors.New("UNCERTAIN the cluster did not confirm the command in time; it may or may not have been applied")
)

// maxBatchBytes caps a batch of more than one request. Small entries keep
// heartbeats, which wait behind them, on time.
const maxBatchBytes = 256 << 10

const (
	minGathered   = 4 // requests in a batch, below which none ever waits
	maxGatherWait = 5 * time.Millisecond
	gatherRest    = 16
)

// A Request is operations that run as one atomic step. Ops must not change
// until the replies have been used.
type Request struct {
	Ops   []byte // encoded fsm.Op values
	Count int    // how many there are
}

// A Future is a request that has taken its place in line.
type Future struct {
	Request
	deadline time.Time

	done    sync.WaitGroup
	settled bool // seen only by the loop that serves it
	replies []resp.Reply
	readAt  int64 // if not zero, the time at which the caller should run its reads itself
	err     error
}

// Wait returns a reply for each operation, or ErrUnavailable or ErrUncertain.
// It returns within the request timeout.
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

// A batch is requests in order of arrival, and so of deadline.
type batch []*Future

func (b batch) ops() []byte {
	if len(b) == 1 {
		return b[0].Ops
	}
	size := 0
	for _, f := range b {
		size += len(f.Ops)
	}
	ops := make([]byte, 0, size)
	for _, f := range b {
		ops = append(ops, f.Ops...)
	}
	return ops
}

func (b batch) count() (ops int) {
	for _, f := range b {
		ops += f.Count
	}
	return ops
}

// answer shares out the replies, and reports whether they were the right number.
func (b batch) answer(replies []resp.Reply) bool {
	if b.count() != len(replies) {
		return false
	}
	for _, f := range b {
		f.settle(replies[:f.Count:f.Count], 0, nil)
		replies = replies[f.Count:]
	}
	return true
}

func (b batch) fail(err error) {
	for _, f := range b {
		f.settle(nil, 0, err)
	}
}

// expire fails the requests whose time is up, and returns the others.
func (b batch) expire(err error) batch {
	now := time.Now()
	for len(b) > 0 && !b[0].deadline.After(now) {
		b[0].settle(nil, 0, err)
		b = b[1:]
	}
	return b
}

// A queue holds the requests that wait for the next batch. Callers wait for one
// request before they make another, so its length is bounded by their number.
type queue struct {
	timeout time.Duration
	filled  chan struct{}
	gathers bool
	resting int // batches until it gathers again; only serve uses it

	mu      sync.Mutex
	waiting batch
	wanted  int // the length that gather waits for
	closed  bool
}

func newQueue(timeout time.Duration, gathers bool) *queue {
	return &queue{timeout: timeout, gathers: gathers, filled: make(chan struct{}, 1)}
}

func (q *queue) push(r Request) *Future {
	f := &Future{Request: r}
	f.done.Add(1)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		f.settle(nil, 0, ErrUnavailable)
		return f
	}
	f.deadline = time.Now().Add(q.timeout)
	if q.waiting = append(q.waiting, f); len(q.waiting) == 1 || len(q.waiting) == q.wanted {
		select {
		case q.filled <- struct{}{}:
		default:
		}
	}
	return f
}

// serve passes one batch after another to handle until ctx ends. Handle either
// settles every request, or returns false to say that the batch had no effect
// and should be tried again, with whatever has arrived since.
func (q *queue) serve(ctx context.Context, handle func(batch) bool) {
	for ctx.Err() == nil {
		switch b, began := q.take(), time.Now(); {
		case len(b) == 0:
			select {
			case <-q.filled:
			case <-ctx.Done():
			}
		case handle(b):
			q.gather(len(b), time.Since(began))
		default:
			q.mu.Lock()
			q.waiting = slices.Concat(b, q.waiting)
			q.mu.Unlock()
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.waiting.fail(ErrUnavailable)
}

// gather gives the callers who were just answered a moment to come back. Otherwise
// busy clients fall into two groups that take turns, at twice the commits. It
// ends as soon as they are back, and if they fail to come it rests for a while.
func (q *queue) gather(answered int, took time.Duration) {
	if q.resting--; !q.gathers || answered < minGathered || q.resting > 0 {
		return
	}
	q.mu.Lock()
	wanted := len(q.waiting) + answered
	q.wanted = wanted
	q.mu.Unlock()
	for limit := time.After(min(2*took, maxGatherWait)); q.len() < wanted; {
		select {
		case <-q.filled:
		case <-limit:
			if q.len() < wanted-answered/4 {
				q.resting = gatherRest
			}
			return
		}
	}
}

func (q *queue) len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

func (q *queue) take() batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	waiting := q.waiting.expire(ErrUnavailable)
	n, size := 0, 0
	for ; n < len(waiting); n++ {
		if size += len(waiting[n].Ops); size > maxBatchBytes && n > 0 {
			break
		}
	}
	q.waiting = append(make(batch, 0, len(waiting)), waiting[n:]...)
	return waiting[:n]
}
