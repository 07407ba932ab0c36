package local

import (
	"context"
	"errors"
	"time"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// ServeWrites commits what is pushed to Writes, until the node closes.
func (s *Shard) ServeWrites() {
	(&batch.Writer{Queue: s.Writes, Sender: s, Sent: s.cfg.Sent}).Run(s.ctx)
}

// Header implements batch.Sender. The entry carries this node's limits, so that all replicas
// refuse and stop at the same places.
func (s *Shard) Header() entry.Entry {
	e := entry.Entry{Level: s.cfg.Level.Get(), Kind: entry.Batch, Origin: s.cfg.Replica.Origin(), Floor: s.cfg.Raft.CommitIndex()}
	if e.Level > fsm.FirstLevel {
		e.Limits, e.Share = s.Limits(), entry.BatchShare
	}
	return e
}

// Expect implements batch.Sender.
func (s *Shard) Expect(sequence uint64) (<-chan []resp.Reply, func()) {
	return s.cfg.Replica.Expect(sequence)
}

// Send implements batch.Sender.
func (s *Shard) Send(v *view.View, e entry.Entry, within time.Duration) (<-chan batch.Result, error) {
	switch {
	case !v.Known(), v.Leading && !s.cfg.Leader.Serving():
		return nil, call.ErrNotLeader
	case !v.Leading:
		return batch.Forward(s.cfg.Net, v, within, s.cfg.Net.Timeout(len(e.Payload)), peer.Propose, e.Encode)
	}
	// The proposal hangs if the disk does, and it cannot be called off.
	done := make(chan batch.Result, 2)
	stop := context.AfterFunc(v.Ctx, func() { done <- batch.Result{Err: v.Ctx.Err()} })
	go func() {
		defer stop()
		outcome, err := s.cfg.Leader.Propose(e)
		done <- batch.Result{Replies: outcome.Replies, Err: err}
	}()
	return done, nil
}

// ServePropose is the leader's end of Send.
func (s *Shard) ServePropose(body []byte) ([]byte, error) {
	e, err := entry.DecodeProposal(body)
	if err != nil {
		return nil, err
	}
	// A new leader cannot serve until it has applied the entries before its first.
	delayed := !s.cfg.Leader.Serving() && s.cfg.Views.Get().Leading && s.cfg.Replica.Busy()
	outcome, err := s.cfg.Leader.Propose(e)
	if e.Level > fsm.FirstLevel && (errors.Is(err, call.ErrLeaderBusy) || delayed && errors.Is(err, call.ErrNotLeader)) {
		return []byte{call.LeaderBusy}, nil
	}
	return call.EncodeReplies(outcome.Replies), err
}
