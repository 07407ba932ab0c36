package cluster

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
)

// Status is one node's own account of itself.
type Status struct {
	ID      string `json:"id"`
	Addr    string `json:"addr"`
	Cluster string `json:"cluster"`
	Version string `json:"version"`

	Role     string `json:"role"` // leader, follower or candidate
	Loading  bool   `json:"loading"`
	Ready    bool   `json:"ready"`
	Leader   string `json:"leader"` // its address, or empty
	LeaderID string `json:"leaderId"`
	Term     uint64 `json:"term"`
	Voters   int    `json:"voters"`
	Members  int    `json:"members"`

	// Operations counts what this node's own clients have asked since it started.
	Operations uint64 `json:"operations"`

	CommitIndex   uint64 `json:"commitIndex"`
	AppliedIndex  uint64 `json:"appliedIndex"`
	FirstLogIndex uint64 `json:"firstLogIndex"`
	LastLogIndex  uint64 `json:"lastLogIndex"`
	LastLogTerm   uint64 `json:"lastLogTerm"`
	LogBytes      int64  `json:"logBytes"`
	SnapshotIndex uint64 `json:"snapshotIndex"`
	SnapshotBytes int64  `json:"snapshotBytes"`

	// A release that knows no levels leaves these zero.
	Level      fsm.Level `json:"level"`      // of the cluster, as far as this node knows
	MaxLevel   fsm.Level `json:"maxLevel"`   // of its release
	HoldsLevel bool      `json:"holdsLevel"` // it keeps the level from rising

	// A release that knows no shards leaves these zero.
	Shards    int       `json:"shards"` // that this node knows of
	Slots     fsm.Slots `json:"slots"`  // of its own
	Keys      int       `json:"keys"`
	DataBytes int       `json:"dataBytes"`
	CrossSlot uint64    `json:"crossSlot"`      // commands through this node that several shards refuse, or would
	Heir      bool      `json:"heir,omitempty"` // it only follows, until it becomes a shard
	// Generation counts the groups that have had its shard. It is zero with one shard, and may be before level 3.
	Generation uint64 `json:"generation,omitempty"`
	// Takeover is set while its group, after a recovery, has not been given its shard.
	Takeover Takeover `json:"takeover,omitempty"`

	Name       string `json:"name,omitempty"`
	ClientAddr string `json:"clientAddr,omitempty"`
	Problem    string `json:"problem,omitempty"` // why it is not ready
	Dispute    string `json:"dispute,omitempty"` // why it is in doubt which group has some shard
	Intent     Intent `json:"intent,omitempty"`
}

// Ready reports whether clients should be sent here: the node is a member, has
// caught up, knows a leader and is not about to stop.
func (n *Node) Ready() bool {
	return n.caughtUp.Load() && n.leader().known() && n.settled() && !n.candidate() && !n.draining.Load() && !n.engine.DiskStalled()
}

// AppliedIndex returns the last log entry that this node's replica reflects.
func (n *Node) AppliedIndex() uint64 { return n.machine.applied.Load() }

// Status describes this node, without asking any other.
func (n *Node) Status() Status {
	v, snapshot, cluster := n.leader(), n.store.Snapshots.Latest(), n.cluster()
	s := Status{
		ID: string(n.id), Addr: n.cfg.Advertise, Cluster: cluster, Version: n.cfg.Version,
		Role: "follower", Loading: cluster != "" && !n.running(), Ready: n.Ready(),
		Leader: v.leader.Addr, LeaderID: string(v.leader.ID),
		Operations:   n.operations.Load(),
		AppliedIndex: n.machine.applied.Load(), LogBytes: n.store.Log.BytesAfter(0),
		SnapshotIndex: snapshot.Index, SnapshotBytes: snapshot.Size,
		Level: n.Level(), MaxLevel: fsm.MaxLevel, HoldsLevel: n.cfg.HoldLevel, Intent: n.currentIntent(),
		Shards: len(n.Map().Shards), Slots: n.State().Slots(), Keys: n.State().Keys(), DataBytes: n.State().Bytes(),
		CrossSlot: n.State().CrossSlot(), Heir: n.following.Load(), Dispute: n.disputed(),
		Generation: n.place().Own().Generation.Number, Takeover: n.takeover(),
	}
	s.FirstLogIndex, s.LastLogIndex = n.store.Log.Bounds()
	s.LastLogTerm = n.store.Log.LastTerm()
	if n.running() {
		if state := n.raft.State(); state != raft.Shutdown {
			s.Role = strings.ToLower(state.String())
		}
		s.Term, s.CommitIndex = n.raft.CurrentTerm(), max(n.raft.CommitIndex(), s.AppliedIndex)
		s.Voters, s.Members = len(n.engine.Voters()), len(n.engine.Members())
	}
	if s.Name, s.ClientAddr = n.cfg.Name, n.cfg.ClientAddr; !s.Ready {
		s.Problem = n.problem(s)
	}
	return s
}

func (n *Node) problem(s Status) string {
	switch reason := n.trouble.String(); {
	case s.Loading:
		return "loading data"
	case n.draining.Load():
		return "stopping"
	case n.engine.DiskStalled():
		return "its disk is not answering"
	case reason != "":
		return reason
	case s.Cluster == "":
		return "waiting to found or join a cluster"
	case s.Leader == "":
		return "no leader"
	}
	return "catching up"
}

// A Member is a node of the cluster, as another finds it.
type Member struct {
	ID     string  `json:"id"`
	Addr   string  `json:"addr"`
	Voter  bool    `json:"voter"`
	Lag    *uint64 `json:"lag,omitempty"`    // committed entries that it has yet to apply, if Overview could tell
	Status *Status `json:"status,omitempty"` // nil if it did not answer
	Error  string  `json:"error,omitempty"`
}

// Members asks every member for its status.
func (n *Node) Members(ctx context.Context) []Member {
	if !n.running() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 2*n.cfg.ElectionTimeout)
	defer cancel()
	return askEveryMember(n, func(s raft.Server) Member {
		m := Member{ID: string(s.ID), Addr: string(s.Address), Voter: s.Suffrage == raft.Voter}
		if status, err := n.statusOf(ctx, s); err != nil {
			m.Error = err.Error()
		} else {
			m.Status = &status
		}
		return m
	})
}

func (n *Node) statusOf(ctx context.Context, s raft.Server) (status Status, err error) {
	if s.ID == n.id {
		return n.Status(), nil
	}
	body, err := n.network.Call(ctx, peer.TargetOf(s), peer.Status, nil)
	if err == nil {
		err = json.Unmarshal(body, &status)
	}
	return status, err
}
