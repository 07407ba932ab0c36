package engine

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

const (
	// MaxAppendBytes bounds the entries in one request, unless the first alone is larger.
	MaxAppendBytes = 1 << 20
	// maxAppendEntries is how many raft itself puts in one.
	maxAppendEntries = 64
	redialDelay      = 100 * time.Millisecond
)

var errDiskStalled = errors.New("this node's disk is not answering")

// A transport carries raft's messages as calls between peers. This file sends
// them, and inbound.go receives them.
type transport struct{ *Engine }

var _ raft.WithPreVote = transport{} // or raft would quietly do without

func target(id raft.ServerID, addr raft.ServerAddress) peer.Target {
	return peer.Target{ID: id, Addr: string(addr)}
}

func (t transport) Consumer() <-chan raft.RPC     { return t.inbound }
func (t transport) LocalAddr() raft.ServerAddress { return raft.ServerAddress(t.Self.Addr) }

func (transport) EncodePeer(_ raft.ServerID, addr raft.ServerAddress) []byte { return []byte(addr) }
func (transport) DecodePeer(addr []byte) raft.ServerAddress                  { return raft.ServerAddress(addr) }

// SetHeartbeatHandler declines raft's fast path for heartbeats, which races
// with its main loop and can make replicas diverge (hashicorp/raft#695).
func (transport) SetHeartbeatHandler(func(raft.RPC)) {}

// AppendEntriesPipeline declines pipelining, in which one failed append
// deadlocks replication.
func (transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (t transport) RequestVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return peer.CallJSON(t.ctx, t.Network, target(id, addr), peer.Vote, req, resp)
}

func (t transport) RequestPreVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	return peer.CallJSON(t.ctx, t.Network, target(id, addr), peer.PreVote, req, resp)
}

func (t transport) TimeoutNow(id raft.ServerID, addr raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	return peer.CallJSON(t.ctx, t.Network, target(id, addr), peer.TimeoutNow, req, resp)
}

func (t transport) AppendEntries(id raft.ServerID, addr raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	heartbeat := req.PrevLogEntry == 0 && len(req.Entries) == 0
	if !t.running.Load() {
		return ErrNotLeader
	}
	if t.noteLeader(req.Term, req.ID); heartbeat {
		req.LeaderCommitIndex = t.followers.paceHeartbeat(id, req.Term)
	} else {
		// Raft's few entries for each round trip would never let a distant follower catch up.
		if t.followers.paceAppend(id) || len(req.Entries) >= maxAppendEntries {
			t.topUp(req)
		}
		limitAppend(req)
	}
	// The log is read without a lock. If a later leader has rewritten it
	// meanwhile, this request is part one log and part another.
	if t.raft.CurrentTerm() != req.Term {
		return ErrNotLeader
	}
	for body := encodeAppend(req); ; {
		err := t.sendAppend(target(id, addr), body, resp)
		if last := req.PrevLogEntry + uint64(len(req.Entries)); err == nil && resp.Success {
			if err := t.Store.Log.Sync(last); err != nil { // see followersWillWait
				return err
			}
			t.followers.answered(id, req.Term, last, req.LeaderCommitIndex)
		}
		// After failures raft waits for up to ten seconds, even if the follower
		// is back. So it hears of one only when it no longer matters.
		if err == nil || heartbeat || !t.stillReplicates(req.Term, target(id, addr)) || !wait.Sleep(t.ctx, redialDelay) {
			return err
		}
	}
}

// followersWillWait reports whether a leader may send these entries while it is
// still syncing them itself.
//
// Raft counts its own copy as soon as StoreLogs returns. But where there is
// another voter, it commits nothing without a follower's answer, and
// AppendEntries holds each answer back until this node has synced as far. So the
// commit index never counts an entry that the leader has yet to sync. A change
// of members is synced at once, with all before it, so none is left over for a
// sole voter. Raft calls this on the goroutine that also changes its role and members.
func (e *Engine) followersWillWait(entries []*raft.Log) bool {
	if !e.running.Load() {
		return false
	}
	e.Store.Log.NoteCommitted(e.raft.CommitIndex())
	return e.raft.State() == raft.Leader && len(e.Voters()) > 1 &&
		!slices.ContainsFunc(entries, func(l *raft.Log) bool { return l.Type != raft.LogCommand })
}

// topUp adds to a request what raft has left out, or has been appended since.
func (t transport) topUp(req *raft.AppendEntriesRequest) {
	last := t.raft.LastIndex()
	for size, index := 0, req.PrevLogEntry+uint64(len(req.Entries))+1; size < MaxAppendBytes && index <= last; index++ {
		e := new(raft.Log)
		if t.Store.Log.GetLog(index, e) != nil {
			break
		}
		req.Entries, size = append(req.Entries, e), size+len(e.Data)
	}
	req.LeaderCommitIndex = t.raft.CommitIndex()
}

func (t transport) sendAppend(to peer.Target, body []byte, resp *raft.AppendEntriesResponse) error {
	// Raft sends heartbeats whatever the state of its disk, and so would go on
	// leading a cluster that can commit nothing (hashicorp/raft#503).
	if t.DiskStalled() {
		return errDiskStalled
	}
	ctx, cancel := context.WithTimeout(t.ctx, t.Network.Timeout(len(body)))
	defer cancel()
	body, err := t.Network.Call(ctx, to, peer.Append, body)
	if err != nil {
		return err
	}
	return decodeAppendResponse(body, resp)
}

// limitAppend bounds a request in bytes; raft bounds it only in entries.
func limitAppend(req *raft.AppendEntriesRequest) {
	size := 0
	for i, e := range req.Entries {
		if size += len(e.Data); size > MaxAppendBytes && i > 0 {
			req.Entries = req.Entries[:i]
			break
		}
	}
	// A follower commits up to the end of its own log, though this request
	// proves the two logs equal only as far as its last entry.
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, req.PrevLogEntry+uint64(len(req.Entries)))
}

func (t transport) InstallSnapshot(id raft.ServerID, addr raft.ServerAddress, req *raft.InstallSnapshotRequest,
	resp *raft.InstallSnapshotResponse, data io.Reader,
) error {
	// Raft makes a last attempt at a node that it has removed. If that is a node of a new shard, it
	// would take a snapshot from after the split for its own.
	if !t.running.Load() || !t.stillReplicates(req.Term, target(id, addr)) {
		return ErrNotLeader
	}
	t.followers.setRestoring(id, req.LastLogIndex)
	defer t.followers.setRestoring(id, 0)
	t.Logger.Info("sending a snapshot", "to", addr, "index", req.LastLogIndex, "bytes", req.Size)
	description, err := json.Marshal(req)
	if err != nil {
		return err
	}
	// The follower answers once it has loaded the data, which is many times the size.
	ctx, cancel := context.WithTimeout(t.ctx, 10*t.Network.Timeout(int(req.Size)))
	defer cancel()
	body, err := t.Network.Stream(ctx, target(id, addr), description, data)
	if err != nil {
		return err
	}
	if err = json.Unmarshal(body, resp); err == nil && resp.Success {
		t.followers.answered(id, req.Term, req.LastLogIndex, req.LastLogIndex)
	}
	return err
}
