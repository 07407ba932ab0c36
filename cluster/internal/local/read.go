package local

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/leader"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// Read runs operations that change nothing. They see every write that was acknowledged, through
// any node, before the call. The read waits for its batch to be confirmed, and then runs on the
// caller's goroutine, unless the leader has run it.
func (s *Shard) Read(r batch.Request) ([]resp.Reply, error) {
	replies, readAt, err := s.Reads.Read(r)
	if readAt != 0 {
		replies, err = s.query(r, readAt, false)
	}
	if errors.Is(err, fsm.ErrClockBehind) {
		return s.readThroughLog(r)
	}
	return replies, err
}

// ServeReads confirms what is pushed to Reads, until the node closes.
func (s *Shard) ServeReads() { s.Reads.Serve(s.ctx, s.confirm) }

// confirm gets one read index for a whole batch, and waits for this node's replica to reach it.
func (s *Shard) confirm(b batch.Batch) {
	v, left := s.Leader(), s.Reads.TimeLeft(b.Arrived())
	if !v.Known() {
		v.Pause(left)
		return
	}
	ctx, cancel := context.WithTimeout(v.Ctx, min(left, s.cfg.Net.Timeout(len(b[0].Ops))))
	defer cancel()
	at, err := s.ReadIndex(ctx, v)
	if err != nil {
		v.Pause(wait.Retry)
		return
	}
	if !v.Leading && s.cfg.Replica.Applied() < at.Index {
		s.readOnLeader(ctx, v, at, b)
	}
	if !b.Settled() && s.AwaitIndex(v.Ctx, at.Index, b.Arrived()) {
		b.Confirm(at.Time)
	}
}

// ReadIndex asks the leader of a view once. A follower sends its own term along. It reads that
// after the reads have arrived, so the leader can count it, and among three voters need ask no one else.
func (s *Shard) ReadIndex(ctx context.Context, v *view.View) (leader.ReadIndex, error) {
	if !v.Known() {
		return leader.ReadIndex{}, call.ErrNotLeader
	} else if v.Leading {
		return s.cfg.Leader.ReadIndex(ctx, leader.Witness{})
	}
	body, err := s.cfg.Net.Call(ctx, v.Leader, peer.ReadIndex, call.Numbers(s.cfg.Raft.CurrentTerm()))
	if err != nil {
		return leader.ReadIndex{}, err
	}
	d := wire.NewDecoder(body)
	at := leader.ReadIndex{Index: d.Uint64(), Time: int64(d.Uint64())}
	if d.More() { // the level comes along, so that a node can write before it has caught up
		s.cfg.Level.Reach(fsm.Level(d.Uint64()))
	}
	return at, d.Err()
}

// ServeReadIndex is the leader's end of ReadIndex.
func (s *Shard) ServeReadIndex(from raft.ServerID, body []byte) ([]byte, error) {
	d := wire.NewDecoder(body)
	witness := leader.Witness{ID: from, Term: d.Uint64()}
	if d.Err() != nil {
		return nil, call.ErrNotLeader
	}
	at, err := s.cfg.Leader.ReadIndex(s.cfg.Views.Get().Ctx, witness) // raft ends the view when the majority falls silent
	return call.Numbers(at.Index, uint64(at.Time), uint64(s.cfg.Level.Get())), err
}

// AwaitIndex reports whether this node's replica reaches an index while a read that arrived at the
// given time may wait. Asking for a later index instead would not do: among slow entries, the goal
// would keep moving away.
func (s *Shard) AwaitIndex(ctx context.Context, index uint64, arrived time.Time) bool {
	for s.cfg.Replica.Applied() < index {
		left := s.Reads.TimeLeft(arrived)
		if left <= 0 || ctx.Err() != nil {
			return false
		}
		s.cfg.Replica.Await(ctx, index, left)
	}
	return true
}

func (s *Shard) query(r batch.Request, now int64, stale bool) ([]resp.Reply, error) {
	limits := s.limits.Load()
	return s.cfg.Replica.State().Query(fsm.Query{
		Ops: r.Ops, Time: now, Work: limits.Work, Script: limits.Script, Memory: limits.Memory, Stale: stale, Divisible: r.Divisible,
	})
}

// readOnLeader has the leader run the light reads of a batch. A follower hears of a commit only
// with the leader's next message, and asking is quicker than waiting for that.
func (s *Shard) readOnLeader(ctx context.Context, v *view.View, at leader.ReadIndex, b batch.Batch) {
	tight := func(limit int64) bool { return limit > 0 && limit < fsm.LightSteps } // which is the only limit there
	if limits := s.limits.Load(); tight(limits.Work) || tight(limits.Script) {
		return
	}
	declinesCostly := s.cfg.Level.Get() > fsm.FirstLevel // a leader of the first release would run them
	b = slices.DeleteFunc(slices.Clone(b), func(f *batch.Future) bool { return f.Costly && !declinesCostly || len(f.Ops) > entry.MaxBatchBytes })
	if len(b) == 0 {
		return
	}
	request := append(call.Numbers(at.Index, uint64(at.Time)), b.Ops(false)...)
	if replies, err := call.DecodeReplies(s.cfg.Net.Call(ctx, v.Leader, peer.Read, request)); errors.Is(err, fsm.ErrClockBehind) {
		b.Fail(err)
	} else if len(replies) == b.Count() {
		b.Answer(replies)
	}
}

// ServeRead is the leader's end of readOnLeader. It withholds what would be slow.
func (s *Shard) ServeRead(ctx context.Context, body []byte) ([]byte, error) {
	d := wire.NewDecoder(body)
	index, now, ops := d.Uint64(), int64(d.Uint64()), d.Rest()
	if s.cfg.Replica.Busy() {
		return []byte{call.RepliesWithheld}, nil
	} else if !s.cfg.Replica.Await(ctx, index, s.cfg.Net.Timeout(0)) {
		return nil, errors.New("the leader has yet to apply the read index")
	}
	replies, err := s.cfg.Replica.State().Query(fsm.Query{Ops: ops, Time: now, Light: true})
	switch {
	case errors.Is(err, fsm.ErrClockBehind):
		return []byte{call.ClockBehind}, nil
	case errors.Is(err, fsm.ErrCostly):
		return []byte{call.RepliesWithheld}, nil
	}
	return call.EncodeReplies(replies), errors.Join(err, d.Err())
}

// readThroughLog is for a read that has met a key whose time is up, though the state's clock does
// not show that yet. Only an entry may expire the key, or a later read could find it alive again.
// So the read becomes that entry. A costly read would hold up every write there, so it runs
// after an entry that does nothing else.
func (s *Shard) readThroughLog(r batch.Request) ([]resp.Reply, error) {
	logged := r
	if r.Costly {
		logged = batch.Request{Ops: fsm.Watches(nil).Begin(0).Append(nil), Count: 1}
	}
	replies, err := s.Writes.Push(logged).Wait()
	if err != nil {
		return nil, call.ErrUnavailable // reads leave nothing to be uncertain about
	} else if !r.Costly {
		return replies, nil
	} else if _, err := s.Sync(s.ctx); err != nil {
		return nil, err
	}
	return s.query(r, 0, true)
}

// ReadStale runs operations that change nothing on this node's replica as it is.
func (s *Shard) ReadStale(r batch.Request) ([]resp.Reply, error) {
	return s.query(r, s.cfg.Now().UnixMilli(), true)
}

// Sync returns once this node's replica reflects every write that was acknowledged before the
// call. It returns the index that this took.
func (s *Shard) Sync(ctx context.Context) (uint64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	if began := time.Now(); s.Reads.AwaitMarks(ctx, began) {
		if index, err := s.findIndex(ctx, began); err == nil && s.AwaitIndex(ctx, index, began) {
			return index, nil
		}
	}
	return 0, call.ErrUnavailable
}

// findIndex asks one leader after another for a read index, for as long as a read that arrived at
// the given time may wait.
func (s *Shard) findIndex(ctx context.Context, arrived time.Time) (uint64, error) {
	for ctx.Err() == nil && s.ctx.Err() == nil && s.Reads.TimeLeft(arrived) > 0 { // a closed node's view would not pause
		v := s.Leader()
		attempt, cancel := context.WithTimeout(v.Ctx, min(s.Reads.TimeLeft(arrived), s.cfg.Net.Timeout(0)))
		stop := context.AfterFunc(ctx, cancel)
		at, err := s.ReadIndex(attempt, v)
		stop()
		cancel()
		if err == nil {
			return at.Index, nil
		}
		v.Pause(wait.Retry)
	}
	return 0, call.ErrUnavailable
}
