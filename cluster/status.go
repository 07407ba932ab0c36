package cluster

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/remote"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/verify"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

type (
	// Status is what one node says of itself.
	Status = status.Status
	// A Member is a node of the cluster, as another finds it.
	Member = status.Member
	// An Overview is the cluster as one node finds it.
	Overview = status.Overview
	// An Intent is what a node is about to do.
	Intent = status.Intent
	// A Takeover is how far a group that was recovered or founded anew has come.
	Takeover = status.Takeover
	// A Verification is every replica's digest at one index.
	Verification = verify.Verification
	// A ReplicaDigest is the SHA-256 of one member's state, or why there is none.
	ReplicaDigest = verify.ReplicaDigest
)

// The intents.
const (
	Staying  = status.Staying
	Stopping = status.Stopping // it will be back, and may be gone at any moment
	Leaving  = status.Leaving  // it runs until it has been removed
)

// The states of a takeover, before it succeeds.
const (
	TakeoverPending = status.TakeoverPending
	TakeoverRefused = status.TakeoverRefused
)

// Ready reports whether clients should be sent here: the node is a member, has
// caught up, knows a leader and is not about to stop.
func (n *Node) Ready() bool {
	return n.monitor.CaughtUp() && n.views.Get().Known() && n.membership.Settled() &&
		!n.place.Candidate() && !n.membership.Draining() && !n.raft.DiskStalled()
}

// AppliedIndex returns the last log entry that this node's replica reflects.
func (n *Node) AppliedIndex() uint64 { return n.replica.Applied() }

// Digest returns this node's applied index and a hash of everything that is
// replicated, as of that index. Replicas at one index have one digest.
func (n *Node) Digest() (index uint64, digest string, err error) { return n.replica.Digest() }

// Status describes this node, without asking any other.
func (n *Node) Status() Status {
	v, state, snapshot, cluster := n.views.Get(), n.State(), n.store.Snapshots.Latest(), n.place.Cluster()
	running, rules := n.raft.running.Load(), state.Rules()
	s := Status{
		ID: string(n.self.ID), Addr: n.self.Addr, Cluster: cluster, Version: n.cfg.Version, Name: n.cfg.Name, ClientAddr: n.cfg.ClientAddr,
		Role: "follower", Loading: cluster != "" && !running, Ready: n.Ready(), Intent: n.membership.Intent(),
		Leader: v.Leader.Addr, LeaderID: string(v.Leader.ID), Operations: n.operations.Load(),
		AppliedIndex: n.AppliedIndex(), LogBytes: n.store.Log.BytesAfter(0), SnapshotIndex: snapshot.Index, SnapshotBytes: snapshot.Size,
		Level: n.Level(), MaxLevel: fsm.MaxLevel, HoldsLevel: n.cfg.HoldLevel,
		Shards: len(n.Map().Shards), Slots: state.Slots(), Keys: state.Keys(), DataBytes: state.Bytes(), CrossSlot: state.CrossSlot(),
		Heir: n.child.AwaitingSplit(), Generation: n.place.Place().Own().Generation.Number, Takeover: generation.TakeoverOf(n.place), Dispute: n.rivals.Dispute(),
		SplitWait: n.parent.Indivisible(), RulesVersion: rules.Version(), RulesStamp: uint64(rules.Stamp()),
	}
	s.FirstLogIndex, s.LastLogIndex = n.store.Log.Bounds()
	s.LastLogTerm = n.store.Log.LastTerm()
	if running {
		if role := n.raft.State(); role != raft.Shutdown {
			s.Role = strings.ToLower(role.String())
		}
		s.Term, s.CommitIndex = n.raft.CurrentTerm(), max(n.raft.CommitIndex(), s.AppliedIndex)
		s.Voters, s.Members = len(n.raft.Voters()), len(n.raft.Members())
	}
	if s.Takeover != "" {
		s.Dispute = cmp.Or(n.monitor.Problem.String(), "it has yet to take over its shard")
	}
	if !s.Ready {
		s.Problem = n.whyNotReady(s)
	}
	return s
}

func (n *Node) whyNotReady(s Status) string {
	switch reason := n.monitor.Problem.String(); {
	case s.Loading:
		return "loading data"
	case n.membership.Draining():
		return "stopping"
	case n.raft.DiskStalled():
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

// Members asks every member for its status.
func (n *Node) Members(ctx context.Context) []Member { return n.poller.Poll(ctx) }

// Overview asks every member of every shard for its status, and works out how far each lags.
func (n *Node) Overview(ctx context.Context) Overview {
	p := n.place.Place() // before the members answer, so that none can lack a split that it has
	var own Overview
	shards := wait.All(n.Map().Shards, func(s Shard) (o Overview) {
		if r, ok := s.Group.(*remote.Shard); ok {
			o = r.Overview(ctx)
			o.Slots = s.Slots
			return o
		}
		own = n.poller.Overview(ctx)
		return own
	})
	asMapped := slices.Clone(shards)
	for i := range asMapped {
		if asMapped[i].Node == own.Node {
			asMapped[i].Slots = p.Shards.Slots(p.First)
		}
	}
	own.Dispute = status.DisputeIn(asMapped)
	if len(shards) > 1 {
		own.Shards = shards
	}
	return own
}

// Verify has every member hash its state as of one new entry of its shard's log.
func (n *Node) Verify(ctx context.Context) (Verification, error) {
	m := n.Map()
	if len(m.Shards) == 1 {
		return n.verifier.Verify(ctx)
	}
	var own Verification
	shards := wait.All(m.Shards, func(s Shard) (v Verification) {
		var err error
		r, isRemote := s.Group.(*remote.Shard)
		if isRemote {
			v, err = r.Verify(ctx)
		} else {
			v, err = n.verifier.Verify(ctx)
			s.Slots = n.State().Slots()
		}
		v.Slots = s.Slots
		if err != nil {
			v.Error = err.Error()
		}
		if !isRemote {
			own = v
		}
		return v
	})
	own.Shards = shards
	return own, nil
}
