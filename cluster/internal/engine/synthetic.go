package engine

import (
	"context"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// This file makes up messages that no raft has sent. Those of TellToCampaign and Campaign
// can only begin an ordinary election, and so cannot break safety. That of Branch changes the log.

var header = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}

// TellToCampaign makes another node begin an election at once. Unlike raft's
// LeadershipTransfer, it cannot leave this one refusing writes for good (hashicorp/raft#696).
func (e *Engine) TellToCampaign(ctx context.Context, to peer.Target) error {
	return peer.CallJSON(ctx, e.Network, to, peer.TimeoutNow, &raft.TimeoutNowRequest{RPCHeader: header}, new(raft.TimeoutNowResponse))
}

// Campaign makes this node, which is in the given term, begin an election at once.
// If that fails, raft's timers take over.
func (e *Engine) Campaign(ctx context.Context, term uint64) {
	// A candidate ignores TimeoutNow, so a heartbeat makes it a follower first.
	_, _ = deliver[raft.AppendEntriesResponse](ctx, e, &raft.AppendEntriesRequest{RPCHeader: header, Term: term}, nil)
	_, _ = e.handleTimeoutNow(ctx, &raft.TimeoutNowRequest{RPCHeader: header})
}

// Branch turns a copy of one Raft group's log into the log of another, as a split needs.
//
// It moves this node to newTerm, in which it knows no leader. If the log ends with the entry at
// index and term, it appends the command and the members, and both count as committed. So that
// entry must be committed, and every node that branches there must append the same.
func (e *Engine) Branch(ctx context.Context, index, term, newTerm uint64, command []byte, members raft.Configuration) error {
	req := &raft.AppendEntriesRequest{RPCHeader: header, Term: max(newTerm, e.raft.CurrentTerm())}
	if _, last := e.Store.Log.Bounds(); last == index && e.Store.Log.Has(index, term) {
		req.PrevLogEntry, req.PrevLogTerm, req.LeaderCommitIndex = index, term, index+2
		req.Entries = []*raft.Log{
			{Index: index + 1, Term: newTerm, Type: raft.LogCommand, Data: command},
			{Index: index + 2, Term: newTerm, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(members)},
		}
	}
	resp, err := deliver[raft.AppendEntriesResponse](ctx, e, req, nil)
	if err == nil && !resp.Success {
		err = errBusy
	}
	return err
}
