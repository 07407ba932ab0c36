package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Remove takes the member with the given ID or address out of the cluster, and
// returns its address. It stays out until it is started again.
func (n *Node) Remove(ctx context.Context, name string) (string, error) {
	return askLeader(ctx, n, peer.Remove, &name, n.serveRemove)
}

func (n *Node) serveRemove(ctx context.Context, name *string) (string, error) {
	if _, err := n.reign(); err != nil {
		return "", err
	}
	n.changingMembers.Lock()
	defer n.changingMembers.Unlock()
	s, err := n.findMember(*name)
	if err == nil {
		err = n.prepareToLoseVote(ctx, s)
	}
	if err != nil {
		return "", err
	}
	n.log.Info("removing a member", "member", s.ID, "addr", s.Address)
	return string(s.Address), n.changeMembers(ctx, n.raft.RemoveServer(s.ID, 0, n.cfg.RequestTimeout))
}

// prepareToLoseVote checks that the cluster can do without a member's vote. If
// that is the leader's own, it hands over, and the next leader must be asked.
func (n *Node) prepareToLoseVote(ctx context.Context, s raft.Server) error {
	if s.Suffrage != raft.Voter {
		return nil
	}
	var remaining, reachable int
	for _, m := range n.Members(ctx) {
		if m.Voter && m.ID != string(s.ID) {
			if remaining++; m.Status != nil && m.Status.Intent != Stopping {
				reachable++
			}
		}
	}
	switch {
	case remaining == 0:
		return fmt.Errorf("%s is the only voter", s.Address)
	case reachable <= remaining/2:
		return fmt.Errorf("without %s, only %d of %d voters would be reachable, which is not a majority; "+
			"bring back or remove the unreachable ones first", s.Address, reachable, remaining)
	case s.ID == n.id:
		if err := n.handOver(ctx, n.engine.Voters()); err != nil {
			return err
		}
		return errNotLeader
	}
	return nil
}

// changeMembers waits for a change of configuration.
func (n *Node) changeMembers(ctx context.Context, future raft.Future) error {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.RequestTimeout)
	defer cancel()
	switch err := await(ctx, future); {
	case errors.Is(err, raft.ErrNotLeader):
		return errNotLeader
	case err != nil:
		return fmt.Errorf("the change of members may or may not take effect: %w", err)
	}
	return nil
}

// listed reports whether the roster, if there is one, has this address.
func (n *Node) listed(addr string) bool {
	if n.cfg.Roster == nil {
		return true
	}
	roster := n.cfg.Roster()
	return len(roster) == 0 || slices.Contains(roster, addr)
}

// prune removes, for as long as this node leads, the members that have been
// struck off the roster and have stopped. Silence alone never removes anyone.
func (n *Node) prune(v *view) {
	for wait.Sleep(v.ctx, checkupInterval) {
		for _, s := range n.engine.Members() {
			if s.ID == n.id || n.listed(string(s.Address)) || n.isHeir(string(s.Address)) {
				continue
			}
			if p, err := n.network.Probe(v.ctx, string(s.Address)); err == nil && p.ID == s.ID || v.ctx.Err() != nil {
				continue
			}
			id := string(s.ID)
			if _, err := n.serveRemove(v.ctx, &id); err != nil {
				n.log.Warn("cannot remove a member that has left", "addr", s.Address, "err", err)
			}
		}
	}
}
