package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

const (
	maxAppendBytes = 1 << 20 // of entries in one request, unless the first alone is larger
	redialDelay    = 100 * time.Millisecond
)

var errDiskStalled = errors.New("this node's disk is not answering")

// A transport carries raft's messages as calls between peers. This file sends
// them and inbound.go receives them, each with defences against the ways in
// which hashicorp/raft v1.7 can stall or go wrong.
type transport struct {
	node     *Node
	inbound  chan raft.RPC
	advanced signal // a follower has come further

	mu        sync.Mutex
	followers map[raft.ServerID]progress
}

// progress is how far a follower has come, as its leader last saw it.
type progress struct {
	index     uint64
	seen      time.Time
	restoring bool // a snapshot that ends at index is on its way
}

var _ raft.WithPreVote = (*transport)(nil) // or raft would quietly do without

func newTransport(n *Node) *transport {
	return &transport{node: n, inbound: make(chan raft.RPC), followers: map[raft.ServerID]progress{}}
}

func (t *transport) Consumer() <-chan raft.RPC     { return t.inbound }
func (t *transport) LocalAddr() raft.ServerAddress { return raft.ServerAddress(t.node.cfg.Advertise) }

func (*transport) EncodePeer(_ raft.ServerID, addr raft.ServerAddress) []byte { return []byte(addr) }
func (*transport) DecodePeer(addr []byte) raft.ServerAddress                  { return raft.ServerAddress(addr) }

// SetHeartbeatHandler declines raft's fast path for heartbeats, which races
// with its main loop and can make replicas diverge (hashicorp/raft#695).
func (*transport) SetHeartbeatHandler(func(raft.RPC)) {}

// AppendEntriesPipeline declines pipelining, in which one failed append
// deadlocks replication.
func (*transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (t *transport) RequestVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return callJSON(t.node.ctx, t.node, target(id, addr), methodVote, req, resp)
}

func (t *transport) RequestPreVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	return callJSON(t.node.ctx, t.node, target(id, addr), methodPreVote, req, resp)
}

func (t *transport) TimeoutNow(id raft.ServerID, addr raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	return callJSON(t.node.ctx, t.node, target(id, addr), methodTimeoutNow, req, resp)
}

func (t *transport) AppendEntries(id raft.ServerID, addr raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	n, heartbeat := t.node, req.PrevLogEntry == 0 && len(req.Entries) == 0
	// Raft reads the log without a lock. If a later leader has rewritten it
	// meanwhile, this request is part one log and part another.
	if !n.running() || n.raft.CurrentTerm() != req.Term {
		return errNotLeader
	}
	limitAppend(req)
	for body := encodeAppend(req); ; {
		err := t.sendAppend(target(id, addr), body, resp)
		if err == nil && resp.Success && !heartbeat {
			t.record(id, progress{index: req.PrevLogEntry + uint64(len(req.Entries))})
		}
		// After failures raft waits for up to ten seconds, even if the follower
		// is back. So it hears of one only when it no longer matters.
		if err == nil || heartbeat || !n.stillReplicates(req.Term, id, addr) || !sleep(n.ctx, redialDelay) {
			return err
		}
	}
}

func (t *transport) sendAppend(to peer.Target, body []byte, resp *raft.AppendEntriesResponse) error {
	// Raft sends heartbeats whatever the state of its disk, and so would go on
	// leading a cluster that can commit nothing (hashicorp/raft#503).
	if t.node.diskStalled() {
		return errDiskStalled
	}
	ctx, cancel := context.WithTimeout(t.node.ctx, t.node.patience(len(body)))
	defer cancel()
	body, err := t.node.network.Call(ctx, to, methodAppend, body)
	if err != nil {
		return err
	}
	return decodeAppendResponse(body, resp)
}

// limitAppend bounds a request in bytes; raft bounds it only in entries.
func limitAppend(req *raft.AppendEntriesRequest) {
	size := 0
	for i, e := range req.Entries {
		if size += len(e.Data); size > maxAppendBytes && i > 0 {
			req.Entries = req.Entries[:i]
			break
		}
	}
	// A follower commits up to the end of its own log, though this request
	// proves the two logs equal only as far as its last entry.
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, req.PrevLogEntry+uint64(len(req.Entries)))
}

func (t *transport) InstallSnapshot(id raft.ServerID, addr raft.ServerAddress, req *raft.InstallSnapshotRequest,
	resp *raft.InstallSnapshotResponse, data io.Reader,
) error {
	n := t.node
	t.record(id, progress{index: req.LastLogIndex, restoring: true})
	defer t.record(id, progress{index: req.LastLogIndex})
	n.log.Info("sending a snapshot", "to", addr, "index", req.LastLogIndex, "bytes", req.Size)
	description, err := json.Marshal(req)
	if err != nil {
		return err
	}
	// The follower answers once it has loaded the data, which is many times the size.
	ctx, cancel := context.WithTimeout(n.ctx, 10*n.patience(int(req.Size)))
	defer cancel()
	body, err := n.network.Stream(ctx, target(id, addr), description, data)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, resp)
}

func (t *transport) record(id raft.ServerID, p progress) {
	p.seen = time.Now()
	t.mu.Lock()
	t.followers[id] = p
	t.mu.Unlock()
	t.advanced.broadcast()
}

// active returns the followers that have answered within the given time.
func (t *transport) active(within time.Duration) map[raft.ServerID]progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	active := map[raft.ServerID]progress{}
	for id, p := range t.followers {
		if p.restoring || time.Since(p.seen) < within {
			active[id] = p
		}
	}
	return active
}
