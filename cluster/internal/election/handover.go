package election

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Replication is a leader's knowledge of how far its followers have come.
type Replication interface {
	LastIndex() uint64
	Followers(within time.Duration) map[raft.ServerID]engine.Progress
	FollowersAdvanced() *wait.Signal
	TellToCampaign(context.Context, peer.Target) error
}

// A Handover passes leadership on from this node.
type Handover struct {
	Ctx   context.Context // ends when the node closes
	Raft  Replication
	Views *view.Current
	// Pause has this node take no writes in a view until resume is called, so that a follower
	// can get the whole log. It fails if they are paused already.
	Pause           func(*view.View) (resume func(), ok bool)
	ElectionTimeout time.Duration
}

// To passes leadership to whichever of the voters first has the whole log. They may include this
// node. It returns once another node leads.
func (h *Handover) To(ctx context.Context, voters []peer.Target) error {
	v := h.Views.Get()
	if !v.Leading {
		return call.ErrNotLeader
	}
	resume, ok := h.Pause(v)
	if !ok && v != h.Views.Get() {
		return call.ErrNotLeader
	} else if !ok {
		return errors.New("leadership is being handed over already")
	}
	defer resume()
	ctx, cancel := context.WithTimeout(ctx, 2*h.ElectionTimeout)
	defer cancel()

	voters = slices.DeleteFunc(slices.Clone(voters), func(t peer.Target) bool { return t.ID == v.Leader.ID })
	err := errors.New("there is no other voter")
	for len(voters) > 0 && err != nil {
		var i int
		if i, err = h.firstToCatchUp(ctx, voters); err != nil {
			return fmt.Errorf("no other voter has caught up: %w", err)
		}
		err = h.Raft.TellToCampaign(ctx, voters[i])
		voters = slices.Delete(voters, i, i+1)
	}
	for ; err == nil && (v.Leading || !v.Known()); v = h.Views.Get() {
		select {
		case <-v.Ctx.Done():
			err = h.Ctx.Err()
		case <-ctx.Done():
			err = errors.New("the other voter did not win its election")
		}
	}
	return err
}

func (h *Handover) firstToCatchUp(ctx context.Context, voters []peer.Target) (i int, err error) {
	err = h.Raft.FollowersAdvanced().Until(ctx, func() bool {
		active, last := h.Raft.Followers(h.ElectionTimeout), h.Raft.LastIndex()
		i = slices.IndexFunc(voters, func(t peer.Target) bool { return active[t.ID].Index >= last })
		return i >= 0
	})
	return i, err
}
