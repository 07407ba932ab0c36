package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
)

var errBusy = errors.New("the node is busy with its disk or a snapshot")

// deliver hands a request to raft's main loop and returns its response.
func deliver[Response, Request any](ctx context.Context, t *transport, req *Request, data io.Reader) (*Response, error) {
	responses := make(chan raft.RPCResponse, 1)
	rpc := raft.RPC{Command: req, Reader: data, RespChan: responses}
	select {
	case t.inbound <- rpc:
	default:
		select {
		case t.inbound <- rpc:
		case <-time.After(t.node.patience(0)): // by when the sender has given up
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

func (t *transport) handleAppend(ctx context.Context, body []byte) ([]byte, error) {
	req, err := decodeAppend(body)
	if err != nil {
		return nil, err
	}
	if w := t.node.vigil; req.Term >= t.node.raft.CurrentTerm() {
		w.serving.Add(1)
		defer w.serving.Add(-1)
		defer w.hear()
	}
	last := req.PrevLogEntry + uint64(len(req.Entries))
	// Entries that a snapshot covers are committed, and so the same on every
	// node. Raft cannot check those that it no longer has, and would reject
	// them and get a snapshot for it, again and again (hashicorp/raft#697).
	if first, _ := t.node.store.Log.Bounds(); first > 1 && req.PrevLogEntry <= first {
		req.Entries = req.Entries[min(first-req.PrevLogEntry, uint64(len(req.Entries))):]
		req.PrevLogEntry, req.PrevLogTerm = 0, 0
	}
	if t.node.backlogged(t.node.raft.AppliedIndex()) {
		req.LeaderCommitIndex = 0 // the entries wait in the log, and the next request says it again
	}
	resp, err := deliver[raft.AppendEntriesResponse](ctx, t, req, nil)
	if err != nil {
		return nil, err
	}
	// Raft stores nothing that it has, and as a leader it may have had it unsynced.
	return encodeAppendResponse(resp), t.node.store.Log.Sync(last)
}

// Raft refuses a candidate that is not a voter in this node's own configuration.
// A node that has missed a change of members could then block every election.
// The algorithm needs no such rule, and pre-votes keep removed nodes from
// disturbing a leader, so the candidate's ID is hidden from raft.

func (t *transport) handleVote(ctx context.Context, req *raft.RequestVoteRequest) (*raft.RequestVoteResponse, error) {
	req.ID = nil
	return deliver[raft.RequestVoteResponse](ctx, t, req, nil)
}

func (t *transport) handlePreVote(ctx context.Context, req *raft.RequestPreVoteRequest) (*raft.RequestPreVoteResponse, error) {
	if voters := t.node.voters(); len(voters) > 0 {
		req.ID = []byte(voters[0].ID)
	}
	return deliver[raft.RequestPreVoteResponse](ctx, t, req, nil)
}

func (t *transport) handleTimeoutNow(ctx context.Context, req *raft.TimeoutNowRequest) (*raft.TimeoutNowResponse, error) {
	if t.node.draining.Load() {
		return nil, errors.New("the node is stopping")
	}
	return deliver[raft.TimeoutNowResponse](ctx, t, req, nil)
}

// handleSnapshot is the peer.StreamHandler.
func (n *Node) handleSnapshot(ctx context.Context, description []byte, body io.Reader) ([]byte, error) {
	return serveJSON(ctx, description, func(ctx context.Context, req *raft.InstallSnapshotRequest) (*raft.InstallSnapshotResponse, error) {
		data := io.LimitReader(body, req.Size)
		// A candidate that gets a snapshot stays a candidate, and never forgets
		// the sender as its leader. A heartbeat makes it a follower first.
		heartbeat := &raft.AppendEntriesRequest{RPCHeader: req.RPCHeader, Term: req.Term}
		status, err := deliver[raft.AppendEntriesResponse](ctx, n.transport, heartbeat, nil)
		if err != nil {
			return nil, err
		}
		// Raft would install a snapshot that the log has already passed, as
		// when the answer to an earlier copy was lost.
		if req.LastLogIndex <= n.raft.AppliedIndex() || n.store.Log.Has(req.LastLogIndex, req.LastLogTerm) {
			_, err := io.Copy(io.Discard, data)
			return &raft.InstallSnapshotResponse{Term: status.Term, Success: status.Term == req.Term}, err
		}
		return deliver[raft.InstallSnapshotResponse](ctx, n.transport, req, data)
	})
}

// serveJSON answers a call whose request and response are JSON.
func serveJSON[Request, Response any](ctx context.Context, body []byte, serve func(context.Context, *Request) (Response, error)) ([]byte, error) {
	req := new(Request)
	if err := json.Unmarshal(body, req); err != nil {
		return nil, err
	}
	resp, err := serve(ctx, req)
	if err != nil {
		return nil, err
	}
	return json.Marshal(resp)
}
