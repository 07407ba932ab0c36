package member

import (
	"context"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Remove has the leader remove the member with the given ID or address, and returns its address.
func (g *Group) Remove(ctx context.Context, name string) (string, error) {
	return call.AskLeader(ctx, g.cfg.Leader, peer.Remove, &name, g.ServeRemove)
}

// ServeRemove is the leader's end of Remove.
func (g *Group) ServeRemove(ctx context.Context, name *string) (string, error) {
	if !g.cfg.Serving() {
		return "", call.ErrNotLeader
	}
	g.changing.Lock()
	defer g.changing.Unlock()
	s, err := g.byName(*name)
	if err == nil {
		err = g.prepareToLoseVote(ctx, s)
	}
	if err != nil {
		return "", err
	}
	g.cfg.Log.Info("removing a member", "member", s.ID, "addr", s.Address)
	return string(s.Address), g.remove(ctx, s.ID)
}

// prepareToLoseVote checks that the group can do without a member's vote. If that is the leader's
// own, it hands over, and the next leader must be asked.
func (g *Group) prepareToLoseVote(ctx context.Context, s raft.Server) error {
	if s.Suffrage != raft.Voter {
		return nil
	}
	var remaining, reachable int
	for _, m := range g.Poll(ctx) {
		if m.Voter && m.ID != string(s.ID) {
			remaining++
			if m.Status != nil && m.Status.Intent != status.Stopping {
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
	case s.ID == g.cfg.Self.ID:
		if err := g.cfg.HandOver(ctx, g.cfg.Raft.Voters()); err != nil {
			return err
		}
		return call.ErrNotLeader
	}
	return nil
}

// Prune removes the members that are no longer on the roster and have stopped, but for those at an
// exempt address. A leader runs it until ctx ends.
func (g *Group) Prune(ctx context.Context, exempt func(addr string) bool) {
	for g.cfg.Roster != nil && wait.Sleep(ctx, wait.Checkup) {
		for _, s := range g.cfg.Raft.Members() {
			addr := string(s.Address)
			if s.ID == g.cfg.Self.ID || g.listed(addr) || exempt(addr) {
				continue
			}
			if p, err := g.cfg.Net.Probe(ctx, addr); err == nil && p.ID == s.ID || ctx.Err() != nil {
				continue
			}
			if _, err := g.ServeRemove(ctx, new(string(s.ID))); err != nil {
				g.cfg.Log.Warn("cannot remove a member that has left", "addr", addr, "err", err)
			}
		}
	}
}

// Transfer has the leader hand over to the voter with the given ID or address, or to any other if
// none is given. It returns the address of the leader.
func (g *Group) Transfer(ctx context.Context, to string) (string, error) {
	return call.AskLeader(ctx, g.cfg.Leader, peer.Transfer, &to, g.ServeTransfer)
}

// ServeTransfer is the leader's end of Transfer.
func (g *Group) ServeTransfer(ctx context.Context, to *string) (string, error) {
	if !g.cfg.Serving() {
		return "", call.ErrNotLeader
	}
	voters := g.cfg.Raft.Voters()
	if *to != "" {
		switch s, err := g.byName(*to); {
		case err != nil:
			return "", err
		case s.Suffrage != raft.Voter:
			return "", fmt.Errorf("%s has no vote, so it cannot lead", s.Address)
		case s.ID == g.cfg.Self.ID:
			return g.cfg.Self.Addr, nil
		default:
			voters = []peer.Target{peer.TargetOf(s)}
		}
	}
	err := g.cfg.HandOver(ctx, voters)
	return g.cfg.Leader.Views.Get().Leader.Addr, err
}
