package status

import (
	"context"
	"encoding/json"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// A Poller asks the members of this node's group for their status.
type Poller struct {
	Self    raft.ServerID
	Own     func() Status
	Members func() []raft.Server // none until the node has started
	Net     peer.Client
	Timeout time.Duration // of Poll
}

// Poll asks all members at once.
func (p *Poller) Poll(ctx context.Context) []Member {
	members := p.Members()
	if len(members) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, p.Timeout)
	defer cancel()
	return wait.All(members, func(s raft.Server) Member {
		m := Member{ID: string(s.ID), Addr: string(s.Address), Voter: s.Suffrage == raft.Voter}
		if status, err := p.StatusOf(ctx, peer.TargetOf(s)); err != nil {
			m.Error = err.Error()
		} else {
			m.Status = &status
		}
		return m
	})
}

// StatusOf asks one member.
func (p *Poller) StatusOf(ctx context.Context, member peer.Target) (status Status, err error) {
	if member.ID == p.Self {
		return p.Own(), nil
	}
	body, err := p.Net.Call(ctx, member, peer.Status, nil)
	if err == nil {
		err = json.Unmarshal(body, &status)
	}
	return status, err
}
