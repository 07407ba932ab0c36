package engine

import (
	"context"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// These are messages that no raft has sent. All but Branch can only begin an election.

var header = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}

// TellToCampaign makes another node stand for election at once. Unlike raft's
// LeadershipTransfer, it cannot leave this one refusing writes for good (hashicorp/raft#696).
func (e *Engine) TellToCampaign(ctx context.Context, heir peer.Target) error {
	return peer.CallJSON(ctx, e.Network, heir, peer.TimeoutNow, &raft.TimeoutNowRequest{RPCHeader: header}, new(raft.TimeoutNowResponse))
}

// Campaign makes this node, which is in the given term, stand for election at once.
// If that fails, raft's timers take over.
func (e *Engine) Campaign(ctx context.Context, term uint64) {
	// A candidate ignores the order to stand, so a heartbeat makes it a follower first.
	_, _ = deliver[raft.AppendEntriesResponse](ctx, e, &raft.AppendEntriesRequest{RPCHeader: header, Term: term}, nil)
	_, _ = e.handleTimeoutNow(ctx, &raft.TimeoutNowRequest{RPCHeader: header})
}

// Branch moves this node to a term, in which it knows no leader. If its log ends with the
// given entry, the log goes on with a command and a configuration of that term, which count
// as committed. So the entry must be committed, and all who branch there must add the same.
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
