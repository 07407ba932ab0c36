package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// A readPoint is where a linearizable read may be served: on any replica that
// has reached the index, as of the leader's time.
type readPoint struct {
	index uint64
	time  int64
}

// Read runs operations that change nothing. They see every write that was
// acknowledged, through any node, before the call.
func (n *Node) Read(r Request) ([]resp.Reply, error) {
	n.operations.Add(uint64(r.Count))
	return n.read(r)
}

func (n *Node) read(r Request) ([]resp.Reply, error) {
	f := n.reads.push(r)
	replies, err := f.Wait()
	if f.readAt != 0 {
		replies, err = n.query(r, f.readAt, false)
	}
	if !errors.Is(err, fsm.ErrClockBehind) {
		return replies, err
	}
	if r.Costly {
		return n.readAfterTick(r)
	}
	if replies, err = n.writes.push(r).Wait(); err != nil {
		return nil, ErrUnavailable // reads leave nothing to be uncertain about
	}
	return replies, nil
}

// readAfterTick moves the state's clock, and reads as of that. In the log, the
// reads would hold up every write.
func (n *Node) readAfterTick(r Request) ([]resp.Reply, error) {
	if _, err := n.writes.push(Request{Ops: fsm.Watches(nil).Begin(0).Append(nil), Count: 1}).Wait(); err != nil {
		return nil, ErrUnavailable
	}
	if _, err := n.Sync(n.ctx); err != nil {
		return nil, err
	}
	return n.query(r, 0, true)
}

func (n *Node) query(r Request, now int64, stale bool) ([]resp.Reply, error) {
	limits := n.limits.Load()
	return n.machine.state.Query(fsm.Query{Ops: r.Ops, Time: now, Work: limits.Work, Script: limits.Script, Stale: stale, Divisible: r.Divisible})
}

// ReadStale runs operations that change nothing on this node's replica as it
// is, with or without a majority. A node that has not caught up since it
// started could be far behind what it once served, so it does that first.
func (n *Node) ReadStale(r Request) ([]resp.Reply, error) {
	if !n.everCaughtUp.Load() {
		if _, err := n.Sync(n.ctx); err != nil {
			return nil, err
		}
	}
	n.operations.Add(uint64(r.Count))
	return n.query(r, n.wallClock(), true)
}

// Sync returns once this node's replica reflects every write that was
// acknowledged before the call. It returns the index that this took.
func (n *Node) Sync(ctx context.Context) (uint64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()
	if began := time.Now(); n.reads.yield(ctx, began) {
		if index, err := n.readIndex(ctx, began); err == nil && n.reachesInTime(ctx, index, began) {
			return index, nil
		}
	}
	return 0, ErrUnavailable
}

// readIndex asks one leader after another, for as long as a read that arrived then may wait.
func (n *Node) readIndex(ctx context.Context, arrived time.Time) (uint64, error) {
	for ctx.Err() == nil && n.reads.left(arrived) > 0 {
		v := n.serving()
		if at, err := n.askReadPoint(ctx, v, n.reads.left(arrived)); err == nil {
			return at.index, nil
		}
		v.pause(retryDelay)
	}
	return 0, ErrUnavailable
}

// askReadPoint gives up when the view ends, or the leader is silent for too long.
func (n *Node) askReadPoint(ctx context.Context, v *view, within time.Duration) (readPoint, error) {
	ctx, cancel := context.WithTimeout(ctx, min(within, n.patience(0)))
	defer cancel()
	defer context.AfterFunc(v.ctx, cancel)()
	return n.readPoint(ctx, v)
}

// reachesInTime waits for an index for as long as a read that arrived then may. A
// later index would not do: among slow entries, the goal would keep moving away.
func (n *Node) reachesInTime(ctx context.Context, index uint64, arrived time.Time) bool {
	for n.machine.applied.Load() < index {
		left := n.reads.left(arrived)
		if left <= 0 || ctx.Err() != nil {
			return false
		}
		n.reaches(ctx, index, left)
	}
	return true
}

// confirmReads gets one read point for a whole batch.
func (n *Node) confirmReads(b batch) {
	v, left := n.serving(), n.reads.left(b[0].arrived)
	if !v.known() {
		v.pause(left)
		return
	}
	ctx, cancel := context.WithTimeout(v.ctx, min(left, n.patience(len(b[0].Ops))))
	defer cancel()
	at, err := n.readPoint(ctx, v)
	if err != nil {
		v.pause(retryDelay)
		return
	}
	if v.leader.ID != n.id && n.machine.applied.Load() < at.index {
		n.readOnLeader(ctx, v, at, b)
	}
	if slices.ContainsFunc(b, unsettled) && n.reachesInTime(v.ctx, at.index, b[0].arrived) {
		for _, f := range b {
			f.settle(nil, at.time, nil) // each caller reads on its own goroutine
		}
	}
}

// readOnLeader settles what it can of a batch. A follower hears of a commit only
// with the leader's next message, and asking is quicker than waiting for that.
func (n *Node) readOnLeader(ctx context.Context, v *view, at readPoint, b batch) {
	tight := func(limit int64) bool { return limit > 0 && limit < fsm.LightSteps } // which is the only limit there
	if limits := n.limits.Load(); tight(limits.Work) || tight(limits.Script) {
		return
	}
	// A leader declines what turns out costly, unless it is of the first release.
	careless := n.Level() == fsm.FirstLevel
	if b = slices.DeleteFunc(slices.Clone(b), func(f *Future) bool { return f.Costly && careless || len(f.Ops) > maxBatchBytes }); len(b) == 0 {
		return
	}
	if replies, err := n.callRead(ctx, v.leader, at, b.ops(false)); errors.Is(err, fsm.ErrClockBehind) {
		b.fail(err)
	} else if len(replies) == b.count() {
		b.answer(replies)
	}
}

func (n *Node) readPoint(ctx context.Context, v *view) (readPoint, error) {
	switch {
	case !v.known():
		return readPoint{}, errNotLeader
	case v.leader.ID != n.id:
		return n.callReadPoint(ctx, v.leader)
	}
	r := v.reign.Load()
	if r == nil {
		return readPoint{}, errNotLeader
	}
	return r.readPoint(ctx, "")
}
