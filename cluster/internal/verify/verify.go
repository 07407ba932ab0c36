package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
)

// A checkpoint is an entry at which every replica freezes its state, so that
// they can be compared at one index while writes go on.
const (
	checkpointLife = time.Minute // a frozen state keeps old blocks in memory
	maxCheckpoints = 4
)

// checkpoint freezes the state as that of index. The caller holds m.mu.
func (m *machine) checkpoint(index uint64) {
	img := m.freezeLocked()
	img.index = index
	slot := &m.checkpoints[m.checkpointsMade%maxCheckpoints]
	m.checkpointsMade++
	slot.Store(img)
	time.AfterFunc(checkpointLife, func() {
		if img := slot.Load(); img != nil && img.index == index {
			slot.CompareAndSwap(img, nil)
		}
	})
}

func (n *Node) serveCheckpoint(context.Context, *struct{}) (uint64, error) {
	r, err := n.reign()
	if err != nil {
		return 0, err
	}
	result, err := r.propose(entry{kind: entryCheckpoint})
	return result.index, err
}

func (n *Node) serveDigest(ctx context.Context, index *uint64) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.RequestTimeout)
	defer cancel()
	if n.machine.await(ctx, *index) != nil {
		return "", errors.New("it has not caught up")
	}
	for i := range n.machine.checkpoints {
		if img := n.machine.checkpoints[i].Load(); img != nil && img.index == *index {
			return img.digest()
		}
	}
	return "", errors.New("it has passed that index in a snapshot; try again")
}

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

// Verify has every member hash its state as of one new entry of its shard's log.
func (n *Node) Verify(ctx context.Context) (Verification, error) {
	if len(n.Map().Shards) == 1 {
		return n.verifyShard(ctx)
	}
	noting := func(slots fsm.Slots, v Verification, err error) Verification {
		if v.Slots = slots; err != nil {
			v.Error = err.Error()
		}
		return v
	}
	shards, own := askEveryShard(n, func() Verification {
		v, err := n.verifyShard(ctx)
		return noting(n.State().Slots(), v, err)
	}, func(r *remote, slots fsm.Slots) Verification {
		v, err := r.verify(ctx)
		return noting(slots, v, err)
	})
	own.Shards = shards
	return own, nil
}

func (n *Node) verifyShard(ctx context.Context) (Verification, error) {
	index, err := askLeader(ctx, n, peer.Checkpoint, new(struct{}), n.serveCheckpoint)
	if err != nil {
		return Verification{}, err
	}
	const slowestBytesPerSecond = 4 << 20
	ctx, cancel := context.WithTimeout(ctx, 2*n.cfg.RequestTimeout+time.Duration(n.State().Bytes()/slowestBytesPerSecond)*time.Second)
	defer cancel()
	return Verification{Index: index, Slots: n.State().Slots(), Replicas: askEveryMember(n, func(s raft.Server) (r ReplicaDigest) {
		var err error
		if r.ID, r.Addr = string(s.ID), string(s.Address); s.ID == n.id {
			r.Digest, err = n.serveDigest(ctx, &index)
		} else {
			err = peer.CallJSON(ctx, n.network, peer.TargetOf(s), peer.Digest, &index, &r.Digest)
		}
		if err != nil {
			r.Error = err.Error()
		}
		return r
	})}, nil
}

// askEveryMember runs ask for all members at once.
func askEveryMember[Answer any](n *Node, ask func(raft.Server) Answer) []Answer {
	members := n.engine.Members()
	answers := make([]Answer, len(members))
	var wg sync.WaitGroup
	for i, s := range members {
		wg.Go(func() { answers[i] = ask(s) })
	}
	wg.Wait()
	return answers
}
