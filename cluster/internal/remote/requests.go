package remote

import (
	"context"
	"encoding/binary"
	"io"
	"time"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// Write puts a request in line for the shard's log, and does not block.
func (s *Shard) Write(r batch.Request) *batch.Future {
	s.cfg.Operations.Add(uint64(r.Count))
	return s.Writes.Push(r)
}

// Header implements batch.Sender.
func (s *Shard) Header() entry.Entry {
	status := s.status.Load()
	return entry.Entry{
		Level: min(status.Level, fsm.MaxLevel), Kind: entry.Batch, Origin: s.origin, Floor: status.Index, Share: entry.BatchShare, Remote: true,
	}
}

// Expect implements batch.Sender. This node has no replica of the shard.
func (s *Shard) Expect(uint64) (<-chan []resp.Reply, func()) { return nil, func() {} }

// Send implements batch.Sender. Server.Apply is its other end.
func (s *Shard) Send(v *view.View, e entry.Entry, within time.Duration) (<-chan batch.Result, error) {
	if !v.Known() {
		return nil, call.ErrNotLeader
	}
	return batch.Forward(s.cfg.Calls.Net, v, within, within, peer.ProposeRemote, func() []byte { return shardcall.Address(s.First, e.Encode()) })
}

// Read has the shard's leader run operations that change nothing. A costly read has a call of its
// own, so that it holds up no other. Those share one connection.
func (s *Shard) Read(r batch.Request) ([]resp.Reply, error) {
	s.cfg.Operations.Add(uint64(r.Count))
	if !r.Costly {
		return s.Reads.Push(r).Wait()
	}
	began := time.Now()
	for inTime := s.Reads.AwaitMarks(s.ctx, began); inTime && s.ctx.Err() == nil && s.Reads.TimeLeft(began) > 0; {
		v := s.Leader()
		if replies, err := s.query(v, wait.MaxBusy, r); err == nil {
			return replies, nil
		}
		v.Pause(wait.Retry)
	}
	return nil, call.ErrUnavailable
}

// ReadStale is Read, since this node has no replica of the shard.
func (s *Shard) ReadStale(r batch.Request) ([]resp.Reply, error) { return s.Read(r) }

func (s *Shard) serveReads(b batch.Batch) {
	v, left := s.Leader(), s.Reads.TimeLeft(b.Arrived())
	if !v.Known() {
		v.Pause(left)
	} else if replies, err := s.query(v, left, batch.Request{Ops: b.Ops(false), Count: b.Count()}); err != nil || !b.Answer(replies) {
		v.Pause(wait.Retry)
	}
}

// query makes one attempt. Server.Query is its other end.
func (s *Shard) query(v *view.View, within time.Duration, r batch.Request) ([]resp.Reply, error) {
	if !v.Known() {
		return nil, call.ErrNotLeader
	}
	ctx, cancel := context.WithTimeout(v.Ctx, within)
	defer cancel()
	head := binary.AppendUvarint([]byte{wire.Bit(r.Costly), wire.Bit(r.Divisible)}, uint64(r.Count))
	body := wire.Append(head, r.Ops)
	switch {
	case r.Costly && s.Level() >= sharedCallsLevel:
		return call.DecodeReplies(s.cfg.Calls.Net.CallShared(ctx, v.Leader, peer.ReadRemote, shardcall.Address(s.First, body)))
	case r.Costly:
		select {
		case s.costlyReads <- struct{}{}:
			defer func() { <-s.costlyReads }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return call.DecodeReplies(s.Call(ctx, v.Leader, peer.ReadRemote, body))
}

// Below sharedCallsLevel, each costly read takes one of the few calls that may be under way, and
// leaves one for the other reads.
const (
	sharedCallsLevel = 3
	maxCostlyReads   = peer.MaxCallsToShard - 1
)

// Backup returns the shard's slots and a backup of them. Server.Download is its other end.
func (s *Shard) Backup(ctx context.Context) (fsm.Slots, io.ReadCloser, error) {
	for began := time.Now(); s.Reads.TimeLeft(began) > 0 && ctx.Err() == nil; wait.Sleep(ctx, wait.Retry) {
		v := s.Leader()
		if !v.Known() {
			continue
		}
		backup, err := s.cfg.Calls.Net.Download(ctx, v.Leader, shardcall.Address(s.First, nil))
		if err != nil {
			continue
		}
		// Once it has begun, the backup outlasts the leader's term.
		stop, end := context.AfterFunc(v.Ctx, func() { _ = backup.Close() }), make([]byte, 8)
		if _, err = io.ReadFull(backup, end); stop() && err == nil {
			return fsm.Slots{First: s.First, End: int(binary.BigEndian.Uint64(end))}, backup, nil
		}
		_ = backup.Close()
	}
	return fsm.Slots{}, nil, call.ErrUnavailable
}
