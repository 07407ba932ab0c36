package member

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/status"
)

// Nodes that go at the same time take turns without a coordinator. Each first shows its intent in
// its status, and only then are the others' looked at. So of any two, at least one sees the other,
// and backs off.

// Intent returns what this node is about to do.
func (s *Self) Intent() status.Intent {
	if intent := s.intent.Load(); intent != nil {
		return *intent
	}
	return status.Staying
}

// Draining reports whether this node is about to close, and so should neither lead nor be sent clients.
func (s *Self) Draining() bool { return s.draining.Load() }

// Drain begins that, and hands leadership over if this node has it.
func (s *Self) Drain(ctx context.Context) error {
	s.draining.Store(true)
	cfg := &s.Group.cfg
	if !cfg.Leader.Views.Get().Leading || len(cfg.Raft.Voters()) == 1 {
		return nil
	}
	return cfg.HandOver(ctx, cfg.Raft.Voters())
}

// Alone reports whether this node is the only voter, or no member at all.
func (s *Self) Alone() bool { return !s.IsMember() || len(s.Group.cfg.Raft.Voters()) == 1 }

// Spare says why the group cannot do without this node just now. If it returns nil, the others
// count the node as gone. Wanted is how many voters there are meant to be, or zero if that is unknown.
func (s *Self) Spare(ctx context.Context, wanted int) (err error) {
	self, ok := s.inConfiguration()
	if !ok || self.Suffrage != raft.Voter {
		return nil
	}
	s.intent.Store(new(status.Stopping))
	defer func() {
		if err != nil {
			s.intent.Store(nil)
		}
	}()
	voters, running, ready, leaving := 1, 1, 0, 0
	for _, m := range s.Group.Poll(ctx) {
		if !m.Voter || m.ID == string(self.ID) {
			continue
		} else if voters++; m.Status == nil {
			continue
		}
		running++
		if m.Status.Intent == status.Leaving {
			leaving++
		} else if m.Status.Ready && m.Status.Intent == status.Staying {
			ready++
		}
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case running <= voters/2: // there is no majority to lose
		return nil
	case leaving > 0 || wanted > 0 && voters > wanted:
		return errors.New("other voters have yet to leave")
	case voters <= 2 && ready == voters-1 && voters >= wanted: // so few can never spare one
		return nil
	case ready <= voters/2:
		return fmt.Errorf("only %d of the %d voters would be ready", ready, voters)
	}
	return nil
}

// Leave takes this node out of the group, or says why it cannot yet. The node is draining from then on.
func (s *Self) Leave(ctx context.Context) error {
	s.intent.Store(new(status.Leaving))
	s.draining.Store(true)
	if !s.IsMember() {
		return nil
	}
	_, err := s.Group.Remove(ctx, string(s.Group.cfg.Self.ID))
	if err != nil && s.removeAgain() {
		return nil
	}
	return err
}

// removeAgain asks whoever leads now to remove this node, and reports whether it is out. The first
// request may have succeeded unseen, since a member hears nothing of its own removal.
func (s *Self) removeAgain() bool {
	leader, err := s.seekLeader()
	if err != nil {
		return false
	}
	cfg := &s.Group.cfg
	ctx, cancel := context.WithTimeout(s.Ctx, cfg.Leader.Timeout)
	defer cancel()
	err = peer.CallJSON(ctx, cfg.Leader.Net, leader, peer.Remove, new(string(cfg.Self.ID)), new(string))
	return err == nil || strings.Contains(err.Error(), noSuchMember) // an error crosses the network as text
}
