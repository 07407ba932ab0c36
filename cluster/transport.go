package cluster

import (
	"errors"
	"io"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

const (
	rpcTimeout     = 5 * time.Second
	maxAppendBytes = 1 << 20 // of entries in one request, unless the first alone is larger
	redialDelay    = 100 * time.Millisecond
)

var errDiskStalled = errors.New("this node's disk is not answering")

// A transport is raft's network transport, with defences against the ways in
// which hashicorp/raft v1.7 can stall or go wrong.
type transport struct {
	*raft.NetworkTransport
	node    *Node
	inbound chan raft.RPC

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
	return &transport{
		NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream:  n.network.RaftStream(),
			Logger:  n.raftLog,
			Timeout: rpcTimeout,
			MaxPool: 3,
			// With more in flight, one failed append deadlocks replication.
			MaxRPCsInFlight:         1,
			MsgpackUseNewTimeFormat: true,
		}),
		node:      n,
		inbound:   make(chan raft.RPC),
		followers: map[raft.ServerID]progress{},
	}
}

// SetHeartbeatHandler declines raft's fast path for heartbeats, which races
// with its main loop and can make replicas diverge (hashicorp/raft#695).
func (t *transport) SetHeartbeatHandler(func(raft.RPC)) {}

func (t *transport) RequestVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return t.NetworkTransport.RequestVote(id, peer.RaftAddress(id, addr), req, resp)
}

func (t *transport) RequestPreVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	return t.NetworkTransport.RequestPreVote(id, peer.RaftAddress(id, addr), req, resp)
}

func (t *transport) TimeoutNow(id raft.ServerID, addr raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	return t.NetworkTransport.TimeoutNow(id, peer.RaftAddress(id, addr), req, resp)
}

func (t *transport) AppendEntries(id raft.ServerID, addr raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	heartbeat := req.PrevLogEntry == 0 && len(req.Entries) == 0
	limitAppend(req)
	for {
		// Raft sends heartbeats whatever the state of its disk, and so would
		// go on leading a cluster that can commit nothing.
		err := errDiskStalled
		if !t.node.diskStalled() {
			err = t.NetworkTransport.AppendEntries(id, peer.RaftAddress(id, addr), req, resp)
		}
		if err == nil && resp.Success && !heartbeat {
			t.record(id, progress{index: req.PrevLogEntry + uint64(len(req.Entries))})
		}
		// After failures raft waits for up to ten seconds, even if the follower
		// is back. So it hears of one only when it no longer matters.
		if err == nil || heartbeat || !t.node.stillReplicates(req.Term, id, addr) || !sleep(t.node.ctx, redialDelay) {
			return err
		}
	}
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
	t.record(id, progress{index: req.LastLogIndex, restoring: true})
	defer t.record(id, progress{index: req.LastLogIndex})
	t.node.log.Info("sending a snapshot", "to", addr, "index", req.LastLogIndex, "bytes", req.Size)
	return t.NetworkTransport.InstallSnapshot(id, peer.RaftAddress(id, addr), req, resp, data)
}

func (t *transport) record(id raft.ServerID, p progress) {
	p.seen = time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.followers[id] = p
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

func (t *transport) Consumer() <-chan raft.RPC { return t.inbound }

// receive passes incoming requests to raft until the node closes.
func (t *transport) receive() {
	for {
		select {
		case rpc := <-t.NetworkTransport.Consumer():
			if t.intercept(rpc) {
				continue
			}
			select {
			case t.inbound <- rpc:
			case <-t.node.ctx.Done():
			}
		case <-t.node.ctx.Done():
			return
		}
	}
}

// intercept deals with a leader that takes this node to be further behind than
// it is, as happens when answers are lost. It reports whether it has answered.
func (t *transport) intercept(rpc raft.RPC) bool {
	log := t.node.store.Log
	switch req := rpc.Command.(type) {
	case *raft.AppendEntriesRequest:
		// Entries that a snapshot covers are committed, and so the same on every
		// node. Raft cannot check those that it no longer has, and would reject
		// them and get a snapshot for it, again and again (hashicorp/raft#697).
		if first, _ := log.Bounds(); first > 1 && req.PrevLogEntry <= first {
			req.Entries = req.Entries[min(first-req.PrevLogEntry, uint64(len(req.Entries))):]
			req.PrevLogEntry, req.PrevLogTerm = 0, 0
		}
	case *raft.InstallSnapshotRequest:
		// Raft would install a snapshot that the log has already passed.
		term := t.node.raft.CurrentTerm()
		if req.LastLogIndex > t.node.raft.AppliedIndex() && !log.Has(req.LastLogIndex, req.LastLogTerm) {
			return false
		}
		go func() {
			_, err := io.Copy(io.Discard, rpc.Reader)
			rpc.Respond(&raft.InstallSnapshotResponse{Term: term, Success: term == req.Term}, err)
		}()
		return true
	}
	return false
}
