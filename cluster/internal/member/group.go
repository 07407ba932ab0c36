package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// checkupInterval is how often a settled member checks that it is keeping up.
const checkupInterval = time.Second

// A joinRequest asks the leader to make its record of the sender right.
type joinRequest struct {
	peer.Target
	CaughtUp  bool      `json:"caughtUp"`
	NonVoter  bool      `json:"nonVoter"`
	WasMember bool      `json:"wasMember"` // since its process started
	MaxLevel  fsm.Level `json:"maxLevel"`  // zero from a release that knows no levels
}

func (n *Node) self() peer.Target { return peer.Target{ID: n.id, Addr: n.cfg.Advertise} }

func target(id raft.ServerID, addr raft.ServerAddress) peer.Target {
	return peer.Target{ID: id, Addr: string(addr)}
}

func (n *Node) member(id raft.ServerID) (raft.Server, bool) {
	if !n.running() {
		return raft.Server{}, false
	}
	members := n.engine.Members()
	if i := slices.IndexFunc(members, func(s raft.Server) bool { return s.ID == id }); i >= 0 {
		return members[i], true
	}
	return raft.Server{}, false
}

// settled reports whether the cluster has this node down as it should be.
func (n *Node) settled() bool {
	s, ok := n.member(n.id)
	return ok && peer.TargetOf(s) == n.self() && (s.Suffrage == raft.Voter) != n.cfg.NonVoter
}

// maintain gets this node into the cluster, and keeps track of whether it is
// keeping up. Each step is safe to repeat, so it needs no memory of the last.
func (n *Node) maintain() {
	if n.following.Load() {
		n.inherit()
	}
	for n.ctx.Err() == nil {
		v := n.leader()
		objection := n.objection(v)
		caughtUp := objection == nil && n.keepsUp(v)
		if n.caughtUp.Store(caughtUp); caughtUp {
			n.everCaughtUp.Store(true)
		}
		_, member := n.member(n.id)
		if n.tether.note(caughtUp && member); caughtUp && n.settled() {
			n.wasMember = true
			n.trouble.note(n.log, nil)
			wait.Sleep(v.ctx, checkupInterval)
			continue
		}
		err := objection
		if err == nil {
			err = n.join(v, caughtUp)
		}
		n.trouble.note(n.log, err)
		if v.known() && err == nil {
			wait.Sleep(v.ctx, 2*retryDelay)
		} else {
			wait.Sleep(v.ctx, probeInterval)
		}
	}
}

// objection says why the group cannot serve, though it has a leader.
func (n *Node) objection(v *view) error {
	if err := v.objection.Load(); err != nil {
		return *err
	} else if n.candidate() && v.known() && v.leader.ID != n.id {
		return n.followCandidate(v)
	}
	return nil
}

func (n *Node) join(v *view, caughtUp bool) error {
	leader := v.leader
	if n.currentIntent() == Leaving {
		return errors.New("leaving the cluster")
	} else if !v.known() {
		var err error
		if leader, err = n.seekLeader(); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.RequestTimeout)
	defer cancel()
	request := &joinRequest{n.self(), caughtUp, n.cfg.NonVoter, n.wasMember, fsm.MaxLevel}
	if leader.ID == n.id {
		_, err := n.admit(ctx, request)
		return err
	}
	return peer.CallJSON(ctx, n.network, leader, peer.Join, request, new(struct{}))
}

// seekLeader asks around, for a node that no leader is talking to.
func (n *Node) seekLeader() (leader peer.Target, err error) {
	profiles, peersErr := n.probe(n.cfg.Peers)
	if err := n.checkCluster(profiles); err != nil {
		n.cfg.Fatal(err)
	}
	others := n.expecting()
	for _, s := range n.engine.Members() {
		if addr := string(s.Address); s.ID != n.id && !slices.Contains(n.cfg.Peers, addr) {
			others = append(others, addr)
		}
	}
	more, othersErr := n.probe(others)
	n.noticeRivals(more)

	err = errors.Join(n.whyNoLeader(slices.Concat(profiles, more)), peersErr, othersErr)
	for _, p := range append(profiles, more...) {
		if p.Cluster != n.cluster() {
			continue
		}
		if s, ok := n.member(p.ID); ok && string(s.Address) != p.Addr {
			n.network.Redirect(peer.TargetOf(s), p.Addr)
		}
		if p.Leader.ID != "" {
			leader, err = p.Leader, nil
		}
	}
	return leader, err
}

// admit is the leader's side of join. It adds a stranger without a vote, gives
// one to a member that has caught up, and records a new address.
func (n *Node) admit(ctx context.Context, r *joinRequest) (none struct{}, err error) {
	if _, err := n.reign(); err != nil {
		return none, err
	}
	n.changingMembers.Lock()
	defer n.changingMembers.Unlock()
	current, known := n.member(r.ID)
	votes, addr, timeout := known && current.Suffrage == raft.Voter, raft.ServerAddress(r.Addr), n.cfg.RequestTimeout
	promote := known && !votes && r.CaughtUp && !r.NonVoter
	switch release := max(r.MaxLevel, fsm.FirstLevel); {
	case release < n.Level():
		return none, errLevelTooLow(n.Level(), release)
	case !known && r.WasMember:
		return none, errors.New("this node was removed from the cluster; start it again if it should rejoin")
	case !known && !n.listed(r.Addr):
		return none, fmt.Errorf("%s is not in the leader's --members-file", r.Addr)
	case votes && r.NonVoter && current.Address == addr:
		if err := n.prepareToLoseVote(ctx, current); err != nil {
			return none, err
		}
		n.log.Info("a member gives up its vote", "member", r.ID, "addr", addr)
		return none, n.changeMembers(ctx, n.raft.DemoteVoter(r.ID, 0, timeout))
	case known && current.Address == addr && !promote:
		return none, nil
	}

	if err := n.claimAddress(ctx, r.Target); err != nil {
		return none, err
	}
	if promote {
		n.log.Info("a member has caught up and gets a vote", "member", r.ID, "addr", addr)
		return none, n.changeMembers(ctx, n.raft.AddVoter(r.ID, addr, 0, timeout))
	}
	n.log.Info("recording a member", "member", r.ID, "addr", addr)
	return none, n.changeMembers(ctx, n.raft.AddNonvoter(r.ID, addr, 0, timeout)) // a voter keeps its vote
}

// claimAddress checks that a node is where it says, and removes whoever was there before.
func (n *Node) claimAddress(ctx context.Context, node peer.Target) error {
	if p, err := n.network.Probe(ctx, node.Addr); err != nil {
		return fmt.Errorf("the leader cannot reach this node at its advertised address: %w", err)
	} else if p.ID != node.ID {
		return fmt.Errorf("this node advertises %s, but the leader finds node %s there", node.Addr, p.ID)
	}
	s, err := n.findMember(node.Addr)
	if err != nil || s.ID == node.ID {
		return nil
	}
	if p, err := n.network.Probe(ctx, n.network.AddrOf(peer.TargetOf(s))); err == nil && p.ID == s.ID {
		// Nodes have changed places. It keeps its vote, and will say where it is.
		aside := target(s.ID, raft.ServerAddress("moving-"+s.ID+":0"))
		n.network.Redirect(aside, p.Addr)
		return n.changeMembers(ctx, n.raft.AddNonvoter(s.ID, raft.ServerAddress(aside.Addr), 0, n.cfg.RequestTimeout))
	}
	n.log.Info("removing a member whose address a new node has taken", "member", s.ID, "addr", s.Address)
	return n.changeMembers(ctx, n.raft.RemoveServer(s.ID, 0, n.cfg.RequestTimeout))
}

// await bounds the wait for a raft future, which can hang for ever.
func await(ctx context.Context, future raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
