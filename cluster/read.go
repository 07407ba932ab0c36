package cluster

import (
	"context"
	"errors"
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
	f := n.reads.push(r)
	replies, err := f.Wait()
	if f.readAt != 0 {
		replies, err = n.machine.state.Read(f.readAt, r.Ops)
	}
	if !errors.Is(err, fsm.ErrClockBehind) {
		return replies, err
	}
	if replies, err = n.writes.push(r).Wait(); err != nil {
		return nil, ErrUnavailable // reads leave nothing to be uncertain about
	}
	return replies, nil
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
	return n.machine.state.ReadStale(wallClock(), r.Ops)
}

// Sync returns once this node's replica reflects every write that was
// acknowledged before the call. It returns the index that this took.
func (n *Node) Sync(ctx context.Context) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.RequestTimeout)
	defer cancel()
	for ctx.Err() == nil && n.ctx.Err() == nil {
		v := n.leader()
		if index, ok := n.catchUp(ctx, v); ok {
			return index, nil
		}
		sleep(ctx, retryDelay)
	}
	return 0, ErrUnavailable
}

// catchUp reports whether this node reaches the leader's commit index in good time.
func (n *Node) catchUp(ctx context.Context, v *view) (index uint64, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, n.patience(0))
	defer cancel()
	defer context.AfterFunc(v.ctx, cancel)()
	at, err := n.readPoint(ctx, v)
	return at.index, err == nil && n.machine.await(ctx, at.index) == nil
}

// confirmReads gets one read point for a whole batch.
func (n *Node) confirmReads(b batch) (settled bool) {
	v := n.leader()
	if !v.known() {
		v.pause(b[0].deadline, n.cfg.RequestTimeout)
		return false
	}
	ctx, cancel := context.WithTimeout(v.ctx, min(time.Until(b[0].deadline), n.patience(len(b[0].Ops))))
	defer cancel()
	at, err := n.readPoint(ctx, v)
	if err == nil && v.leader.ID != n.id && n.machine.applied.Load() < at.index {
		// A follower hears of a commit only with the leader's next message.
		// Asking the leader to do the reading is quicker than waiting for that.
		var replies []resp.Reply
		replies, err = n.callRead(ctx, v.leader, at, b.ops())
		if errors.Is(err, fsm.ErrClockBehind) {
			b.fail(err)
			return true
		}
		if b.answer(replies) {
			return true
		}
	}
	if err != nil || n.machine.await(ctx, at.index) != nil {
		v.pause(b[0].deadline, retryDelay)
		return false
	}
	for _, f := range b {
		f.settle(nil, at.time, nil) // each caller reads on its own goroutine
	}
	return true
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
