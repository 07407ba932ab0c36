package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

var errBusy = errors.New("the node is busy with its disk or a snapshot")

// Handle answers the calls that are raft's own.
func (e *Engine) Handle(ctx context.Context, method peer.Method, body []byte) ([]byte, error) {
	switch method {
	case peer.Append:
		return e.handleAppend(ctx, body)
	case peer.Vote:
		return peer.ServeJSON(ctx, body, e.handleVote)
	case peer.PreVote:
		return peer.ServeJSON(ctx, body, e.handlePreVote)
	case peer.TimeoutNow:
		return peer.ServeJSON(ctx, body, e.handleTimeoutNow)
	}
	return nil, fmt.Errorf("%w: this release has no method %d", peer.ErrRefused, method)
}

// deliver hands a request to raft's main loop and returns its response.
func deliver[Response, Request any](ctx context.Context, e *Engine, req *Request, data io.Reader) (*Response, error) {
	responses := make(chan raft.RPCResponse, 1)
	rpc := raft.RPC{Command: req, Reader: data, RespChan: responses}
	select {
	case e.inbound <- rpc:
	default:
		select {
		case e.inbound <- rpc:
		case <-time.After(e.Network.Timeout(0)): // by when the sender has given up
			return nil, errBusy
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	select {
	case r := <-responses:
		resp, _ := r.Response.(*Response)
		return resp, r.Error
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// handleAppend answers a leader, once all that the answer acknowledges is on disk.
func (e *Engine) handleAppend(ctx context.Context, body []byte) ([]byte, error) {
	req, err := decodeAppend(body)
	if err != nil {
		return nil, err
	}
	if req.Term >= e.raft.CurrentTerm() {
		defer e.LeaderContact()()
		e.checkAgreement(req)
	}
	fenced := e.cutAtFence(req)
	last := req.PrevLogEntry + uint64(len(req.Entries))
	// Entries that a snapshot covers are committed, and so the same on every
	// node. Raft cannot check those that it no longer has, and would reject
	// them and get a snapshot for it, again and again (hashicorp/raft#697).
	if first, _ := e.Store.Log.Bounds(); first > 1 && req.PrevLogEntry <= first {
		req.Entries = req.Entries[min(first-req.PrevLogEntry, uint64(len(req.Entries))):]
		req.PrevLogEntry, req.PrevLogTerm = 0, 0
	}
	if e.Machine.Backlogged(e.raft.AppliedIndex()) {
		req.LeaderCommitIndex = 0 // the entries wait in the log, and the next request says it again
	}
	resp, err := deliver[raft.AppendEntriesResponse](ctx, e, req, nil)
	if err != nil {
		return nil, err
	} else if fenced && resp.Success {
		return nil, errFenced
	}
	// Raft does not store again an entry that it has, and a former leader may have it unsynced.
	return encodeAppendResponse(resp), e.Store.Log.Sync(last)
}

var errFenced = errors.New("the node's log ends at a split")

// cutAtFence drops the entries after one that must stay the last, and reports whether there were any.
func (e *Engine) cutAtFence(req *raft.AppendEntriesRequest) bool {
	isLast := e.Fence()
	if isLast == nil || len(req.Entries) == 0 {
		return false
	}
	kept, previous := 0, new(raft.Log)
	if e.Store.Log.GetLog(req.PrevLogEntry, previous) != nil || !isLast(previous) {
		if kept = slices.IndexFunc(req.Entries, isLast) + 1; kept == 0 || kept == len(req.Entries) {
			return false
		}
	}
	req.Entries, req.LeaderCommitIndex = req.Entries[:kept], min(req.LeaderCommitIndex, req.PrevLogEntry+uint64(kept))
	return true
}

// checkAgreement stops this node if a leader's request differs from what is committed
// here. Raft assumes that none can, and would overwrite it. If the last entry that both
// have is the same, so are all before it.
func (e *Engine) checkAgreement(req *raft.AppendEntriesRequest) {
	if known := e.noteLeader(req.Term, req.ID); known != string(req.ID) && e.Store.Log.Term(e.committed()) == req.Term {
		e.Store.Contradicted(e.committed())
	}
	index, term := req.PrevLogEntry, req.PrevLogTerm
	if committed := e.committed(); committed > index && len(req.Entries) > 0 {
		last := req.Entries[min(committed-index, uint64(len(req.Entries)))-1]
		index, term = last.Index, last.Term
	}
	e.checkEntry(index, term)
}

// A leadership is who was first seen to lead a term.
type leadership struct {
	term uint64
	id   string
}

// noteLeader records a term's leader, and returns the first that was recorded for it. Only a
// forgotten vote can give a term a second leader.
func (e *Engine) noteLeader(term uint64, id []byte) string {
	if known := e.leadership.Load(); known == nil || known.term < term {
		e.leadership.Store(&leadership{term, string(id)})
	} else if known.term == term {
		return known.id
	}
	return string(id)
}

// checkEntry stops this node if it has committed an entry at index with another term.
func (e *Engine) checkEntry(index, term uint64) {
	if index > e.committed() {
		return
	}
	if ours := e.Store.Log.Term(index); ours != 0 && ours != term {
		e.Store.Contradicted(index)
	}
}

// committed returns how far this node's log is known to be committed.
func (e *Engine) committed() uint64 {
	e.Store.Log.NoteCommitted(e.raft.CommitIndex())
	return max(e.Store.Log.Committed(), e.Store.Snapshots.Latest().Index)
}

// Raft refuses a candidate that is not a voter in this node's own configuration.
// A node that has missed a change of members could then block every election.
// The algorithm needs no such rule, and pre-votes keep removed nodes from
// disturbing a leader, so the candidate's ID is hidden from raft.

func (e *Engine) handleVote(ctx context.Context, req *raft.RequestVoteRequest) (*raft.RequestVoteResponse, error) {
	req.ID = nil
	return deliver[raft.RequestVoteResponse](ctx, e, req, nil)
}

func (e *Engine) handlePreVote(ctx context.Context, req *raft.RequestPreVoteRequest) (*raft.RequestPreVoteResponse, error) {
	if voters := e.Voters(); len(voters) > 0 {
		req.ID = []byte(voters[0].ID)
	}
	return deliver[raft.RequestPreVoteResponse](ctx, e, req, nil)
}

func (e *Engine) handleTimeoutNow(ctx context.Context, req *raft.TimeoutNowRequest) (*raft.TimeoutNowResponse, error) {
	if e.Stopping() {
		return nil, errors.New("the node is stopping")
	}
	return deliver[raft.TimeoutNowResponse](ctx, e, req, nil)
}

// HandleSnapshot is the peer.StreamHandler.
func (e *Engine) HandleSnapshot(ctx context.Context, description []byte, body io.Reader) ([]byte, error) {
	return peer.ServeJSON(ctx, description, func(ctx context.Context, req *raft.InstallSnapshotRequest) (*raft.InstallSnapshotResponse, error) {
		data := io.LimitReader(body, req.Size)
		// A candidate that gets a snapshot stays a candidate, and never forgets
		// the sender as its leader. A heartbeat makes it a follower first.
		heartbeat := &raft.AppendEntriesRequest{RPCHeader: req.RPCHeader, Term: req.Term}
		status, err := deliver[raft.AppendEntriesResponse](ctx, e, heartbeat, nil)
		if err != nil {
			return nil, err
		}
		if status.Term == req.Term {
			e.checkEntry(req.LastLogIndex, req.LastLogTerm)
		}
		// Raft would install a snapshot that the log has already passed, as
		// when the answer to an earlier copy was lost.
		if req.LastLogIndex <= e.raft.AppliedIndex() || e.Store.Log.Has(req.LastLogIndex, req.LastLogTerm) {
			_, err := io.Copy(io.Discard, data)
			return &raft.InstallSnapshotResponse{Term: status.Term, Success: status.Term == req.Term}, err
		}
		return deliver[raft.InstallSnapshotResponse](ctx, e, req, data)
	})
}
