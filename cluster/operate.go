package cluster

import (
	"context"
	"errors"

	"github.com/zraft/zraft/cluster/internal/recovery"
)

// Transfer moves leadership to the voter with the given ID or address, or to any
// other if none is given. It returns the address of the leader.
func (n *Node) Transfer(ctx context.Context, to string) (string, error) {
	return n.group.Transfer(ctx, to)
}

// Remove takes the member with the given ID or address out of the cluster, and
// returns its address. It stays out until it is started again.
func (n *Node) Remove(ctx context.Context, name string) (string, error) {
	return n.group.Remove(ctx, name)
}

// Drain prepares for Close. The node stops calling itself ready and, if it
// leads, hands that over. It goes on serving requests.
func (n *Node) Drain(ctx context.Context) error { return n.membership.Drain(ctx) }

// Spare says why the cluster cannot do without this node just now. If it returns nil,
// the node must stop soon, as others count it as gone. Wanted is how many voters there
// are meant to be, or zero if that is unknown.
func (n *Node) Spare(ctx context.Context, wanted int) error { return n.membership.Spare(ctx, wanted) }

// Leave takes this node out of the cluster, or says why it cannot yet. The node is
// not ready from then on.
func (n *Node) Leave(ctx context.Context) error { return n.membership.Leave(ctx) }

// Alone reports whether this node is the only voter, or no member at all.
func (n *Node) Alone() bool { return n.membership.Alone() }

// Snapshot has this node write a snapshot of all that has been acknowledged, and
// trim its log.
func (n *Node) Snapshot(ctx context.Context) error {
	if _, err := n.Sync(ctx); err != nil {
		return err
	}
	return n.compactor.Snapshot(n.ctx)
}

type (
	// A Recovery describes what a survivor of a lost majority carries on with.
	Recovery = recovery.Recovery
	// RecoveryOptions vary what Recover does.
	RecoveryOptions = recovery.Options
	// A Skipped is a log entry that a recovery has done without.
	Skipped = recovery.Skipped
)

// Recover turns the data directory of a stopped node into a cluster of one, with
// everything in its log. The cluster gets a new ID, so that no old member can
// join it, or it them. Once started, it serves when it has found that its old group
// has no leader, and the other shards have agreed.
func Recover(dir string) (Recovery, error) {
	r, _, err := RecoverWith(dir, RecoveryOptions{})
	return r, err
}

// RecoverWith is like Recover, with options.
func RecoverWith(dir string, o RecoveryOptions) (Recovery, []Skipped, error) {
	return recovery.Recover(dir, o)
}

// RecoverWithout is RecoverWith, and skips the entries at these indexes.
func RecoverWithout(dir string, indexes ...uint64) (Recovery, []Skipped, error) {
	return RecoverWith(dir, RecoveryOptions{Skip: indexes})
}

// PlanRecovery says what Recover would keep of this running node. It fails if
// the cluster can still be saved otherwise, or another survivor would lose less.
func (n *Node) PlanRecovery(ctx context.Context) (Recovery, error) {
	self := n.Status()
	if !n.raft.running.Load() || self.LastLogIndex == 0 {
		return Recovery{}, errors.New("this node holds no data to recover, or is still loading it")
	} else if err := recovery.CheckOwnShard(n.place.Place(), n.store.Log); err != nil {
		return Recovery{}, err
	} else if err := recovery.Advise(self, func() ([]Member, bool) { return n.Members(ctx), n.views.Get().Known() }); err != nil {
		return Recovery{}, err
	}
	return Recovery{Cluster: self.Cluster, LastIndex: self.LastLogIndex}, nil
}

// RiskSplitBrain lets a group that was recovered or founded anew do without the agreement of
// shards that are down. They may know of a rival, or of a split, and then two groups serve the same keys.
func (n *Node) RiskSplitBrain() error { return n.gate.Override() }
