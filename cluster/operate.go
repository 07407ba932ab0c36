package cluster

import (
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// askLeader has the leader serve a request, and outlasts a change of leader.
// The request must be safe to repeat.
func askLeader[Request, Response any](ctx context.Context, n *Node, method peer.Method, req *Request,
	serve func(context.Context, *Request) (Response, error),
) (resp Response, err error) {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.RequestTimeout)
	defer cancel()
	for {
		switch v := n.leader(); v.leader.ID {
		case "":
			err = errNotLeader
		case n.id:
			resp, err = serve(ctx, req)
		default:
			err = peer.CallJSON(ctx, n.network, v.leader, method, req, &resp)
		}
		if !errors.Is(err, peer.ErrRefused) {
			return resp, err
		}
		if !wait.Sleep(ctx, retryDelay) {
			return resp, ErrUnavailable
		}
	}
}

const noSuchMember = "no member has the ID or raft address"

// findMember returns the member with this ID or address.
func (n *Node) findMember(name string) (raft.Server, error) {
	for _, s := range n.engine.Members() {
		if string(s.ID) == name || string(s.Address) == name {
			return s, nil
		}
	}
	if len(n.Map().Shards) > 1 {
		return raft.Server{}, fmt.Errorf("%s %q in this shard; ask a node of its own", noSuchMember, name)
	}
	return raft.Server{}, fmt.Errorf("%s %q", noSuchMember, name)
}

// Transfer moves leadership to the voter with the given ID or address, or to any
// other if none is given. It returns the address of the leader.
func (n *Node) Transfer(ctx context.Context, to string) (string, error) {
	return askLeader(ctx, n, peer.Transfer, &to, n.serveTransfer)
}

func (n *Node) serveTransfer(ctx context.Context, to *string) (string, error) {
	if _, err := n.reign(); err != nil {
		return "", err
	}
	heirs := n.engine.Voters()
	if *to != "" {
		switch heir, err := n.findMember(*to); {
		case err != nil:
			return "", err
		case heir.Suffrage != raft.Voter:
			return "", fmt.Errorf("%s has no vote, so it cannot lead", heir.Address)
		case heir.ID == n.id:
			return n.cfg.Advertise, nil
		default:
			heirs = []peer.Target{peer.TargetOf(heir)}
		}
	}
	err := n.handOver(ctx, heirs)
	return n.leader().leader.Addr, err
}
