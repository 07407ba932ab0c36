package member

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/internal/host/hosttest"
)

func TestAVoterStopsOnlyIfTheGroupCanSpareIt(t *testing.T) {
	for _, c := range []struct {
		members string
		wanted  int
		err     string
	}{
		{"a b c", 3, ""},
		{"a b", 2, ""},             // two can never spare one
		{"a b:down c:down", 3, ""}, // there is no majority to lose
		{"a b c d e:stopping", 5, ""},
		{"a b c:down", 3, "only 1 of the 3"},
		{"a b c:loading", 3, "only 1 of the 3"},
		{"a b c:stopping", 3, "only 1 of the 3"},
		{"a b c:nonvoter", 3, "only 1 of the 2"},
		{"a b c d e:leaving", 0, "yet to leave"},
		{"a b c d e", 3, "yet to leave"},
	} {
		t.Run(c.members, func(t *testing.T) {
			g := newGroup(t, c.members)
			self := &Self{Group: g.Group}
			g.cfg.Poll = func(ctx context.Context) []status.Member {
				if self.Intent() != status.Stopping {
					t.Error("it looks at the others before it shows its own intent, so two may miss each other")
				}
				return g.poll(ctx)
			}
			err := self.Spare(t.Context(), c.wanted)
			if expectError(t, err, c.err); (self.Intent() == status.Stopping) != (err == nil) {
				t.Errorf("its intent is %q after %v", self.Intent(), err)
			}
		})
	}
}

func TestARemovedNodeDoesNotRejoinUntilItIsStartedAgain(t *testing.T) {
	g := newGroup(t, "a:nonvoter b c")
	self, v := &Self{Ctx: t.Context(), Group: g.Group}, g.cfg.Leader.Views.Get()
	for _, want := range []bool{false, true} {
		if done, err := self.Join(v, true); done != want || err != nil {
			t.Fatalf("done: %t, %v; want %t", done, err, want)
		}
	}
	g.RemoveServer("a", 0, 0)
	_, err := self.Join(v, true)
	expectError(t, err, "was removed")
	g.expect(t, "b c")

	restarted := &Self{Ctx: t.Context(), Group: g.Group}
	_, err = restarted.Join(v, false)
	expectError(t, err, "")
	g.expect(t, "b c a:nonvoter")
}

func TestADrainingLeaderHandsOverUnlessItIsTheOnlyVoter(t *testing.T) {
	for members, want := range map[string]bool{"a b": true, "a b:nonvoter": false} {
		g := newGroup(t, members)
		self := &Self{Group: g.Group}
		if err := self.Drain(t.Context()); err != nil || !self.Draining() || g.handedOver != want {
			t.Errorf("%s: got %v, draining: %t, handed over: %t", members, err, self.Draining(), g.handedOver)
		}
	}
}

type noRivals struct{}

func (noRivals) CheckPeers([]peer.Profile) error { return nil }
func (noRivals) Notice([]peer.Profile)           {}

// withoutLeader returns node a, which no leader talks to, on a network in memory.
func (g *testGroup) withoutLeader(t *testing.T, on *hosttest.Network) *Self {
	net := peertest.Start(t, on, "A", peer.Options{Self: g.cfg.Self})
	g.cfg.Leader.Net = net
	g.cfg.Leader.Views.Set(peer.Target{}, 2)
	return &Self{Ctx: t.Context(), Group: g.Group, Finder: &discovery.Finder{Net: net}, Rivals: noRivals{}, Cluster: func() string { return "A" }}
}

// startLeader starts a node that leads a cluster. It returns the calls that it has had, all of which end with err.
func startLeader(t *testing.T, on *hosttest.Network, name, cluster string, err error) *[]peer.Method {
	self, calls := peertest.Node(name), new([]peer.Method)
	peertest.Start(t, on, cluster, peer.Options{
		Self: self, Profile: func() peer.Profile { return peer.Profile{Target: self, Cluster: cluster, Leader: self} },
		Handler: func(_ context.Context, _ raft.ServerID, method peer.Method, _ []byte) ([]byte, error) {
			*calls = append(*calls, method)
			return []byte("null"), err
		},
	})
	return calls
}

func TestANodeThatHearsNoLeaderAsksTheMembersOfItsOwnCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, on := newGroup(t, "a b c"), new(hosttest.Network)
		self := g.withoutLeader(t, on)
		join := func() error {
			_, err := self.Join(g.cfg.Leader.Views.Get(), false)
			return err
		}
		g.roster = []string{"a"}
		expectError(t, join(), "leave out b, c")
		startLeader(t, on, "c", "another", nil)
		expectError(t, join(), "no leader")
		calls := startLeader(t, on, "b", "A", nil)
		if expectError(t, join(), ""); !slices.Equal(*calls, []peer.Method{peer.Join}) {
			t.Errorf("the leader has had the calls %v", *calls)
		}
	})
}

func TestALeavingNodeIsDoneOnceTheLeaderNoLongerKnowsIt(t *testing.T) {
	for answer, want := range map[string]string{noSuchMember: "", "not a majority": "CLUSTERDOWN"} {
		synctest.Test(t, func(t *testing.T) {
			g, on := newGroup(t, "a b c"), new(hosttest.Network)
			self := g.withoutLeader(t, on)
			startLeader(t, on, "b", "A", errors.New(answer))
			expectError(t, self.Leave(t.Context()), want)
			_, err := self.Join(g.cfg.Leader.Views.Get(), false)
			expectError(t, err, "leaving the cluster")
		})
	}
}
