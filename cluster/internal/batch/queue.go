package batch

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/internal/resp"
)

// See Queue.gather.
const (
	minGathered   = 4 // requests in a batch, below which none ever waits
	maxGatherWait = 5 * time.Millisecond
	gatherRest    = 16 // batches
)

// Config configures the Queues of one shard.
type Config struct {
	Timeout time.Duration // of a request
	// LastBusy returns the latest moment at which the shard kept requests waiting because it was
	// applying a slow entry, and not because it lacked a majority.
	LastBusy func() time.Time
	// FindIndex returns an index of the shard's log that covers all that was acknowledged before
	// the call. It may take as long as a read that arrived at the given time. For another shard
	// that is down, it returns how far this node has heard from it.
	FindIndex func(wanted time.Time) (uint64, error)
}

// Queues are all that a node lines up for one shard.
type Queues struct {
	Writes, Reads *Queue
	Marks         *Marker
}

// NewQueues returns queues that hold their requests until they are served.
func NewQueues(cfg Config) Queues {
	marks := &Marker{find: cfg.FindIndex}
	queue := func(gathers bool) *Queue {
		q := &Queue{cfg: cfg, marks: marks, gathers: gathers, filled: wait.NewFlag()}
		q.progressed.Store(new(time.Time))
		return q
	}
	return Queues{queue(true), queue(false), marks}
}

// A Queue holds the requests that wait for the next batch. Callers wait for one request before
// they make another, so their number bounds its length.
type Queue struct {
	cfg        Config
	marks      *Marker
	progressed atomic.Pointer[time.Time] // when the shard last answered a batch, or said that it is busy
	filled     wait.Flag
	gathers    bool
	resting    int // batches until it gathers again; only Serve uses it

	mu      sync.Mutex
	waiting Batch
	wanted  int // the length that gather waits for
	closed  bool
}

// Push puts a request in line, and does not block.
func (q *Queue) Push(r Request) *Future {
	f := &Future{Request: r}
	f.done.Add(1)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		f.settle(nil, 0, call.ErrUnavailable)
		return f
	}
	f.arrived = time.Now()
	if q.waiting = append(q.waiting, f); len(q.waiting) == 1 || len(q.waiting) == q.wanted {
		q.filled.Raise()
	}
	return f
}

// Read pushes a read and waits for it. If readAt is not zero, the read has only been confirmed,
// and the caller runs it as of that time.
func (q *Queue) Read(r Request) (replies []resp.Reply, readAt int64, err error) {
	f := q.Push(r)
	replies, err = f.Wait()
	return replies, f.readAt, err
}

// Serve passes one batch after another to handle, until ctx ends. The requests that handle leaves
// unsettled must have had no effect. They are tried again, ahead of whatever has arrived since.
func (q *Queue) Serve(ctx context.Context, handle func(Batch)) {
	for ctx.Err() == nil {
		b, began := q.take(), time.Now()
		if len(b) == 0 {
			select {
			case <-q.filled:
			case <-ctx.Done():
			}
			continue
		}
		if q.AwaitMarks(ctx, b.Arrived()) {
			handle(b)
		}
		if b.Settled() {
			q.gather(len(b), time.Since(began))
			continue
		}
		q.mu.Lock()
		q.waiting = slices.Concat(slices.DeleteFunc(b, func(f *Future) bool { return f.settled }), q.waiting)
		q.mu.Unlock()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.waiting.Fail(call.ErrUnavailable)
}

// take returns the next batch, which may be empty.
func (q *Queue) take() Batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	waiting := q.expire(q.waiting, call.ErrUnavailable)
	n, size := 0, 0
	for ; n < len(waiting); n++ {
		if size += len(waiting[n].Ops); size > entry.MaxBatchBytes && n > 0 {
			break
		}
	}
	q.waiting = append(make(Batch, 0, len(waiting)), waiting[n:]...)
	return waiting[:n]
}

// gather gives the callers who were just answered a moment to come back. Otherwise busy clients
// fall into two groups that take turns, at twice the commits. It ends as soon as they are back.
// If they fail to come, it does not wait after the next few batches.
func (q *Queue) gather(answered int, took time.Duration) {
	q.resting--
	if !q.gathers || answered < minGathered || q.resting > 0 {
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

func (q *Queue) len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

// TimeLeft returns how much longer a request that arrived at the given time may wait, as things
// stand. Its deadline moves on for as long as the shard is busy, or answers earlier batches.
func (q *Queue) TimeLeft(arrived time.Time) time.Duration {
	waited := time.Since(arrived)
	if waited < q.cfg.Timeout {
		return q.cfg.Timeout - waited
	}
	inVain := min(waited, time.Since(*q.progressed.Load()), time.Since(q.cfg.LastBusy()))
	return min(q.cfg.Timeout-inVain, wait.MaxBusy-waited)
}

func (q *Queue) extendDeadlines() { q.progressed.Store(new(time.Now())) }

// expire fails the requests whose time is up, and returns the others.
func (q *Queue) expire(b Batch, err error) Batch {
	for len(b) > 0 && q.TimeLeft(b.Arrived()) <= 0 {
		b[0].settle(nil, 0, err)
		b = b[1:]
	}
	return b
}

// AwaitMarks holds back a request that arrived at the given time until the marks so far have
// their index, and reports whether that was in time. They need only the leader, as the request does.
func (q *Queue) AwaitMarks(ctx context.Context, arrived time.Time) bool {
	m := q.marks.pending.Load()
	for m != nil && ctx.Err() == nil && q.TimeLeft(arrived) > 0 {
		select {
		case <-m.found:
			return true
		case <-time.After(q.TimeLeft(arrived)):
		case <-ctx.Done():
		}
	}
	return m == nil
}
