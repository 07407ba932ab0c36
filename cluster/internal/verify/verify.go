// Package verify compares the replicas of one shard while writes go on.
//
// The leader commits a checkpoint, at which every replica freezes its state. Each then hashes what
// it has frozen, so the digests are all of one index, and differ only if the replicas do.
package verify

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// A Verification is every replica's digest at one index. All but Shards is about the shard
// of the node that was asked.
type Verification struct {
	Index    uint64          `json:"index"`
	Replicas []ReplicaDigest `json:"replicas"`

	Slots  fsm.Slots      `json:"slots"`
	Error  string         `json:"error,omitempty"`  // why a shard could not be checked
	Shards []Verification `json:"shards,omitempty"` // every one, if there are several
}

// A ReplicaDigest is the SHA-256 of one member's state, or why there is none.
type ReplicaDigest struct {
	ID     string `json:"id"`
	Addr   string `json:"addr"`
	Digest string `json:"digest,omitempty"`
	Error  string `json:"error,omitempty"`
}

// Replica is what applies this node's log.
type Replica interface {
	State() *fsm.State
	Await(ctx context.Context, index uint64, within time.Duration) bool
	DigestAt(index uint64) (string, error)
}

// A Verifier is one node's part in that.
type Verifier struct {
	Self    raft.ServerID
	Replica Replica
	Members func() []raft.Server
	Leader  call.Leader
	Propose func(entry.Entry) (replica.Outcome, error) // while this node leads
}

// Verify has every member hash its state as of one new entry.
func (v *Verifier) Verify(ctx context.Context) (Verification, error) {
	index, err := call.AskLeader(ctx, v.Leader, peer.Checkpoint, new(struct{}), v.ServeCheckpoint)
	if err != nil {
		return Verification{}, err
	}
	const slowestBytesPerSecond = 4 << 20
	state := v.Replica.State()
	ctx, cancel := context.WithTimeout(ctx, 2*v.Leader.Timeout+time.Duration(state.Bytes()/slowestBytesPerSecond)*time.Second)
	defer cancel()
	return Verification{Index: index, Slots: state.Slots(), Replicas: wait.All(v.Members(), func(s raft.Server) (r ReplicaDigest) {
		var err error
		r.ID, r.Addr = string(s.ID), string(s.Address)
		if s.ID == v.Self {
			r.Digest, err = v.ServeDigest(ctx, &index)
		} else {
			err = peer.CallJSON(ctx, v.Leader.Net, peer.TargetOf(s), peer.Digest, &index, &r.Digest)
		}
		if err != nil {
			r.Error = err.Error()
		}
		return r
	})}, nil
}

// ServeCheckpoint is the leader's part. It returns the index of the checkpoint.
func (v *Verifier) ServeCheckpoint(context.Context, *struct{}) (uint64, error) {
	outcome, err := v.Propose(entry.Entry{Kind: entry.Checkpoint})
	return outcome.Index, err
}

// ServeDigest is every member's part.
func (v *Verifier) ServeDigest(ctx context.Context, index *uint64) (string, error) {
	if !v.Replica.Await(ctx, *index, v.Leader.Timeout) {
		return "", errors.New("it has not caught up")
	}
	return v.Replica.DigestAt(*index)
}
