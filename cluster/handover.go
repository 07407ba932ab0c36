package cluster

import (
	"context"
	"errors"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// Drain prepares for Close. The node stops calling itself ready and, if it
// leads, hands that over. It goes on serving requests.
func (n *Node) Drain(ctx context.Context) error {
	n.draining.Store(true)
	if v := n.leader(); v.leader.ID != n.id || len(n.voters()) == 1 {
		return nil
	}
	return n.handOver(ctx)
}

// handOver passes leadership to the voter that is best placed to take it.
func (n *Node) handOver(ctx context.Context) error {
	var heir peer.Target
	var best progress
	active := n.transport.active(n.cfg.ElectionTimeout)
	for _, voter := range n.voters() {
		p, ok := active[voter.ID]
		if ok && voter.ID != n.id && !p.restoring && (p.index > best.index || p.index == best.index && p.seen.After(best.seen)) {
			heir, best = voter, p
		}
	}
	if heir.ID == "" {
		return errors.New("no other voter is in touch")
	}
	return await(ctx, n.raft.LeadershipTransferToServer(heir.ID, raft.ServerAddress(heir.Addr)))
}
