package engine

import (
	"context"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// These are messages that no raft has sent. All that they can do is begin an election.

var header = raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}

// TellToStand makes another node stand for election at once. Unlike raft's
// LeadershipTransfer, it cannot leave this one refusing writes for good (hashicorp/raft#696).
func (e *Engine) TellToStand(ctx context.Context, heir peer.Target) error {
	return peer.CallJSON(ctx, e.Network, heir, peer.TimeoutNow, &raft.TimeoutNowRequest{RPCHeader: header}, new(raft.TimeoutNowResponse))
}

// Stand makes this node, which is in the given term, stand for election at once.
// If that fails, raft's timers take over.
func (e *Engine) Stand(ctx context.Context, term uint64) {
	// A candidate ignores the order to stand, so a heartbeat makes it a follower first.
	_, _ = deliver[raft.AppendEntriesResponse](ctx, e, &raft.AppendEntriesRequest{RPCHeader: header, Term: term}, nil)
	_, _ = e.handleTimeoutNow(ctx, &raft.TimeoutNowRequest{RPCHeader: header})
}
