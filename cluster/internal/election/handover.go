package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// Drain prepares for Close. The node stops calling itself ready and, if it
// leads, hands that over. It goes on serving requests.
func (n *Node) Drain(ctx context.Context) error {
	n.draining.Store(true)
	if v := n.leader(); v.leader.ID != n.id || len(n.engine.Voters()) == 1 {
		return nil
	}
	return n.handOver(ctx, n.engine.Voters())
}

// handOver passes leadership to whichever of the heirs first has the whole log.
// Holding writes back only makes success likely; the heir still has to win an election.
func (n *Node) handOver(ctx context.Context, heirs []peer.Target) error {
	v := n.leader()
	if v.leader.ID != n.id {
		return errNotLeader
	}
	if !v.handingOver.CompareAndSwap(false, true) {
		return errors.New("leadership is being handed over already")
	}
	defer v.handingOver.Store(false)
	ctx, cancel := context.WithTimeout(ctx, 2*n.cfg.ElectionTimeout)
	defer cancel()

	candidates := map[raft.ServerID]peer.Target{}
	for _, heir := range heirs {
		candidates[heir.ID] = heir
	}
	delete(candidates, n.id)
	err := errors.New("there is no other voter")
	for len(candidates) > 0 && err != nil {
		var heir peer.Target
		if heir, err = n.awaitHeir(ctx, slices.Collect(maps.Values(candidates))); err != nil {
			return err
		}
		delete(candidates, heir.ID)
		err = n.engine.TellToCampaign(ctx, heir)
	}
	for ; err == nil && (v.leader.ID == n.id || !v.known()); v = n.leader() {
		select {
		case <-v.ctx.Done():
			err = n.ctx.Err()
		case <-ctx.Done():
			err = errors.New("the other voter did not win its election")
		}
	}
	return err
}

func (n *Node) awaitHeir(ctx context.Context, candidates []peer.Target) (peer.Target, error) {
	var i int
	err := n.engine.FollowersAdvanced().Until(ctx, func() bool {
		active, last := n.engine.Followers(n.cfg.ElectionTimeout), n.raft.LastIndex()
		i = slices.IndexFunc(candidates, func(c peer.Target) bool { return active[c.ID].Index >= last })
		return i >= 0
	})
	if err != nil {
		return peer.Target{}, fmt.Errorf("no other voter has caught up: %w", err)
	}
	return candidates[i], nil
}
