package member

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
)

// Rivals looks at the nodes that this one meets, and stops it if they show that it is in the wrong cluster.
type Rivals interface {
	CheckPeers([]peer.Profile) error
	Notice([]peer.Profile)
}

// Self is this node's own membership.
type Self struct {
	Ctx      context.Context // ends when the node closes
	Group    *Group
	Finder   *discovery.Finder
	Rivals   Rivals
	Cluster  func() string // the ID of the group
	NonVoter bool          // it wants no vote
	Fatal    func(error)

	wasMember bool // since the process started; only Join uses it
	intent    atomic.Pointer[status.Intent]
	draining  atomic.Bool
}

func (s *Self) inConfiguration() (raft.Server, bool) { return s.Group.byID(s.Group.cfg.Self.ID) }

// IsMember reports whether this node is in the group's configuration, as far as it knows.
func (s *Self) IsMember() bool {
	_, ok := s.inConfiguration()
	return ok
}

// Settled reports whether the group has this node down as it should be.
func (s *Self) Settled() bool {
	m, ok := s.inConfiguration()
	return ok && peer.TargetOf(m) == s.Group.cfg.Self && (m.Suffrage == raft.Voter) != s.NonVoter
}

// Join asks the leader for the next step towards being a settled member, and reports whether
// none is needed. Only one goroutine may call it.
func (s *Self) Join(v *view.View, caughtUp bool) (done bool, err error) {
	cfg, leader := &s.Group.cfg, v.Leader
	switch {
	case caughtUp && s.Settled():
		s.wasMember = true
		return true, nil
	case s.Intent() == status.Leaving:
		return false, errors.New("leaving the cluster")
	case !v.Known():
		if leader, err = s.seekLeader(); err != nil {
			return false, err
		}
	}
	ctx, cancel := context.WithTimeout(s.Ctx, cfg.Leader.Timeout)
	defer cancel()
	request := &JoinRequest{cfg.Self, caughtUp, s.NonVoter, s.wasMember, fsm.MaxLevel}
	if leader.ID == cfg.Self.ID {
		_, err = s.Group.ServeJoin(ctx, request)
		return false, err
	}
	return false, peer.CallJSON(ctx, cfg.Leader.Net, leader, peer.Join, request, new(struct{}))
}

// seekLeader asks around, for a node that no leader is talking to. It also finds members that
// have moved, so that they can elect one.
func (s *Self) seekLeader() (leader peer.Target, err error) {
	cfg := &s.Group.cfg
	peers, peersErr := s.Finder.ProbeEach(s.Ctx, s.Finder.Peers)
	if err := s.Rivals.CheckPeers(peers); err != nil {
		s.Fatal(err)
	}
	addrs := s.Finder.Expecting()
	for _, m := range cfg.Raft.Members() {
		if addr := string(m.Address); m.ID != cfg.Self.ID && !slices.Contains(s.Finder.Peers, addr) {
			addrs = append(addrs, addr)
		}
	}
	others, othersErr := s.Finder.ProbeEach(s.Ctx, addrs)
	s.Rivals.Notice(others)

	answers := slices.Concat(peers, others)
	err = errors.Join(s.whyNoLeader(answers), peersErr, othersErr)
	for _, p := range answers {
		if p.Cluster != s.Cluster() {
			continue
		}
		if m, ok := s.Group.byID(p.ID); ok && string(m.Address) != p.Addr {
			cfg.Net.Redirect(peer.TargetOf(m), p.Addr)
		}
		if p.Leader.ID != "" {
			leader, err = p.Leader, nil
		}
	}
	return leader, err
}

// whyNoLeader is for a node that finds none, given who has answered it. Voters that were stopped all
// together have not left, and a roster that then drops most of them keeps them away for good.
func (s *Self) whyNoLeader(answers []peer.Profile) error {
	const plain = "no leader: most of the voters must be running and reachable"
	voters := s.Group.cfg.Raft.Voters()
	silent := slices.DeleteFunc(slices.Clone(voters), func(v peer.Target) bool {
		return v.ID == s.Group.cfg.Self.ID || slices.ContainsFunc(answers, func(p peer.Profile) bool { return p.ID == v.ID })
	})
	costsMajority := func(lost int) bool { return lost > 0 && len(voters)-lost <= len(voters)/2 }
	if !costsMajority(len(silent)) { // so the roster, which can be slow to read, holds up no election
		return errors.New(plain)
	}
	var unlisted []string
	for _, v := range silent {
		if !s.Group.listed(v.Addr) {
			unlisted = append(unlisted, v.Addr)
		}
	}
	if !costsMajority(len(unlisted)) {
		return errors.New(plain)
	}
	return fmt.Errorf("%s, and this data has %d voters, of which the StatefulSet's replicas or --members-file leave out %s. "+
		"Raise replicas to %[2]d with their old volumes, and lower it once there is a leader; if those volumes are lost, run zraft recover",
		plain, len(voters), strings.Join(unlisted, ", "))
}
