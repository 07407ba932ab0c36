package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// Nodes that go at the same time take turns without a coordinator. Each first shows
// its intent in its status, and only then are the others' looked at. So of any two, at
// least one sees the other, and backs off.

// An Intent is what a node is about to do.
type Intent string

// The intents.
const (
	Staying  Intent = ""
	Stopping Intent = "stopping" // it will be back, and may be gone at any moment
	Leaving  Intent = "leaving"  // it runs until it has been removed
)

// Spare says why the cluster cannot do without this node just now. If it returns nil,
// the node must stop soon, as others count it as gone. Wanted is how many voters there
// are meant to be, or zero if that is unknown.
func (n *Node) Spare(ctx context.Context, wanted int) (err error) {
	if s, ok := n.member(n.id); !ok || s.Suffrage != raft.Voter {
		return nil
	}
	n.intent.Store(new(Stopping))
	defer func() {
		if err != nil {
			n.intent.Store(nil)
		}
	}()
	voters, running, ready, leaving := 1, 1, 0, 0
	for _, m := range n.Members(ctx) {
		if !m.Voter || m.ID == string(n.id) {
			continue
		} else if voters++; m.Status == nil {
			continue
		}
		if running++; m.Status.Intent == Leaving {
			leaving++
		} else if m.Status.Ready && m.Status.Intent == Staying {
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

// Leave takes this node out of the cluster, or says why it cannot yet. The node is
// not ready from then on.
func (n *Node) Leave(ctx context.Context) error {
	n.intent.Store(new(Leaving))
	n.draining.Store(true)
	if _, ok := n.member(n.id); !ok {
		return nil
	}
	_, err := n.Remove(ctx, string(n.id))
	if err != nil && n.wasRemoved() {
		return nil
	}
	return err
}

// wasRemoved asks whoever leads now. A member hears nothing of its own removal.
func (n *Node) wasRemoved() bool {
	leader, err := n.seekLeader()
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.RequestTimeout)
	defer cancel()
	err = peer.CallJSON(ctx, n.network, leader, peer.Remove, new(string(n.id)), new(string))
	return err == nil || strings.Contains(err.Error(), noSuchMember)
}

// whyNoLeader is for a node that finds none, given who has answered it. Voters that were stopped
// all together have not left, and a roster that then strikes most of them off keeps them away for good.
func (n *Node) whyNoLeader(answers []peer.Profile) error {
	const plain = "no leader: most of the voters must be running and reachable"
	voters := n.engine.Voters()
	silent := slices.DeleteFunc(slices.Clone(voters), func(v peer.Target) bool {
		return v.ID == n.id || slices.ContainsFunc(answers, func(p peer.Profile) bool { return p.ID == v.ID })
	})
	costsMajority := func(lost int) bool { return lost > 0 && len(voters)-lost <= len(voters)/2 }
	if !costsMajority(len(silent)) { // so the roster, which can be slow to read, holds up no election
		return errors.New(plain)
	}
	var struckOff []string
	for _, v := range silent {
		if !n.listed(v.Addr) {
			struckOff = append(struckOff, v.Addr)
		}
	}
	if !costsMajority(len(struckOff)) {
		return errors.New(plain)
	}
	return fmt.Errorf("%s, and this data has %d voters, of which the StatefulSet's replicas or --members-file leave out %s. "+
		"Raise replicas to %[2]d with their old volumes, and lower it once there is a leader; if those volumes are lost, run zraft recover",
		plain, len(voters), strings.Join(struckOff, ", "))
}

// Alone reports whether this node is the only voter, or no member at all.
func (n *Node) Alone() bool {
	_, member := n.member(n.id)
	return !member || len(n.engine.Voters()) == 1
}

func (n *Node) currentIntent() Intent {
	if intent := n.intent.Load(); intent != nil {
		return *intent
	}
	return Staying
}
