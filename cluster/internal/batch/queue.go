package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/fsm"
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
	settled bool // seen only by the loop that serves it
	replies []resp.Reply
	readAt  int64 // if not zero, the time at which the caller should run its reads itself
	err     error
}

// Wait returns a reply for each operation, or ErrUnavailable or ErrUncertain.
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

func unsettled(f *Future) bool { return !f.settled }

// A batch is requests in order of arrival, and so of deadline.
type batch []*Future

// ops returns the operations. If they may be cut, it joins those that must not be.
func (b batch) ops(mayBeCut bool) []byte {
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

func (b batch) count() (ops int) {
	for _, f := range b {
		ops += f.Count
	}
	return ops
}

// answer shares out the replies to the first operations, if there are any. The
// requests that they do not reach stay unsettled.
func (b batch) answer(replies []resp.Reply) bool {
	if len(replies) > b.count() || len(replies) == 0 && b.count() > 0 {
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

func (b batch) fail(err error) {
	for _, f := range b {
		f.settle(nil, 0, err)
	}
}

// A queue holds the requests that wait for the next batch. Callers wait for one
// request before they make another, so its length is bounded by their number.
type queue struct {
	timeout time.Duration
	excuse  func() time.Time          // until when waiting was no sign of a missing majority
	moved   atomic.Pointer[time.Time] // likewise, as its own loop has found
	marker  *marker                   // of the same shard
	filled  chan struct{}
	gathers bool
	resting int // batches until it gathers again; only serve uses it

	mu      sync.Mutex
	waiting batch
	wanted  int // the length that gather waits for
	closed  bool
}

func newQueue(timeout time.Duration, excuse func() time.Time, marker *marker, gathers bool) *queue {
	q := &queue{timeout: timeout, excuse: excuse, marker: marker, gathers: gathers, filled: make(chan struct{}, 1)}
	q.moved.Store(new(time.Time))
	return q
}

// advance notes that the cluster is serving the queue, or would if it were not busy.
func (q *queue) advance() { q.moved.Store(new(time.Now())) }

// left returns how much longer something that arrived then may wait, as things stand.
func (q *queue) left(arrived time.Time) time.Duration {
	waited := time.Since(arrived)
	if waited < q.timeout {
		return q.timeout - waited
	}
	inVain := min(waited, time.Since(*q.moved.Load()), time.Since(q.excuse()))
	return min(q.timeout-inVain, maxBusyWait-waited)
}

// expire fails the requests whose time is up, and returns the others.
func (q *queue) expire(b batch, err error) batch {
	for len(b) > 0 && q.left(b[0].arrived) <= 0 {
		b[0].settle(nil, 0, err)
		b = b[1:]
	}
	return b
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
	f.arrived = time.Now()
	if q.waiting = append(q.waiting, f); len(q.waiting) == 1 || len(q.waiting) == q.wanted {
		select {
		case q.filled <- struct{}{}:
		default:
		}
	}
	return f
}

// serve passes one batch after another to handle until ctx ends. The requests that
// handle leaves unsettled must have had no effect. They are tried again, ahead of
// whatever has arrived since.
func (q *queue) serve(ctx context.Context, handle func(batch)) {
	for ctx.Err() == nil {
		b, began := q.take(), time.Now()
		if len(b) == 0 {
			select {
			case <-q.filled:
			case <-ctx.Done():
			}
			continue
		}
		if q.yield(ctx, b[0].arrived) {
			handle(b)
		}
		rest := slices.IndexFunc(b, unsettled)
		if rest < 0 {
			q.gather(len(b), time.Since(began))
			continue
		}
		q.mu.Lock()
		q.waiting = slices.Concat(slices.DeleteFunc(b[rest:], func(f *Future) bool { return f.settled }), q.waiting)
		q.mu.Unlock()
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
	waiting := q.expire(q.waiting, ErrUnavailable)
	n, size := 0, 0
	for ; n < len(waiting); n++ {
		if size += len(waiting[n].Ops); size > maxBatchBytes && n > 0 {
			break
		}
	}
	q.waiting = append(make(batch, 0, len(waiting)), waiting[n:]...)
	return waiting[:n]
}
