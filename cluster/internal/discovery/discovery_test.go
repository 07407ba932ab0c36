package discovery

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/host/hosttest"
)

func start(t *testing.T, on *hosttest.Network, name, cluster string) *peer.Network {
	return peertest.Start(t, on, cluster, peer.Options{Self: peertest.Node(name)})
}

func TestEachAddressIsAskedAtOnceAndSilenceLeavesAnEmptyProfile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		on := new(hosttest.Network)
		own := start(t, on, "a", "")
		start(t, on, "b", "another cluster")
		on.Listen("hung")
		began := time.Now()
		profiles, err := (&Finder{Net: own}).ProbeEach(t.Context(), []string{"hung", "b", "down", "hung", "a"})
		if got := Addrs(profiles); !slices.Equal(got, []string{"", "b", "", "", "a"}) || profiles[1].Cluster != "another cluster" {
			t.Errorf("the profiles are %v", profiles)
		}
		if !errors.Is(err, syscall.ECONNREFUSED) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the error is %v", err)
		}
		if took := time.Since(began); took != own.HandshakeTimeout() {
			t.Errorf("two hung nodes took %v", took)
		}
	})
}

func TestANodeWithoutPeersIsTheOnlyFounder(t *testing.T) {
	f := Finder{Own: func() peer.Profile { return peer.Profile{Target: peertest.Node("a")} }}
	if founders, err := f.Founders(t.Context()); err != nil || !slices.Equal(Addrs(founders), []string{"a"}) {
		t.Errorf("the founders are %v: %v", founders, err)
	}
}

func TestAWipedNodeLearnsWhoHasRecentlyLookedForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		on, ctx := new(hosttest.Network), t.Context()
		wiped := peertest.Start(t, on, "", peer.Options{Self: peertest.Node("a"), RootID: func() string { return "" }})
		f := Finder{Net: wiped, Peers: []string{"a", "peer"}, Recently: time.Minute}
		old := peer.Target{ID: "old", Addr: "a"}
		// Only the attempts matter, and the calls among them are refused.
		_, _ = start(t, on, "peer", "A").Call(ctx, old, peer.Status, nil)
		_, _ = start(t, on, "member", "A").Call(ctx, old, peer.Status, nil)
		_, _ = start(t, on, "survivor", "A").ProbeAs(ctx, "a", peer.ProbeForMember)
		_, _ = (&Finder{Net: start(t, on, "prober", "A")}).Probe(ctx, "a")
		_, _ = start(t, on, "anonymous", "A").ProbeAs(ctx, "a", peer.ProbeAnonymous)
		_, _ = start(t, on, "empty", "").Probe(ctx, "a")
		_, _ = start(t, on, "shard", "B").Call(ctx, peer.InShard("a", "A"), peer.ShardStatus, nil)

		time.Sleep(f.Recently)
		if got := f.CallingMembers(); !slices.Equal(got, []string{"peer", "member", "survivor", "prober"}) || len(f.Callers()) != 5 {
			t.Errorf("the calling members are %v, of the callers %v", got, f.Callers())
		}
		if got := f.Expecting(); !slices.Equal(got, []string{"member", "survivor"}) {
			t.Errorf("beside its peers, %v expect it", got)
		}
		if time.Sleep(time.Nanosecond); len(f.Callers()) > 0 {
			t.Errorf("it still counts %v", f.Callers())
		}
	})
}

func TestTheCommonClusterIsThatOfMostNodesWhichHaveOne(t *testing.T) {
	a, b, empty := peer.Profile{Cluster: "A"}, peer.Profile{Cluster: "B"}, peer.Profile{}
	followsB := peer.Profile{Cluster: "B", Place: shardmap.Place{AwaitingSplit: true}}
	for _, c := range []struct {
		profiles []peer.Profile
		want     string
	}{
		{[]peer.Profile{a, b, b}, "B"},
		{[]peer.Profile{a, b}, "A"},
		{[]peer.Profile{empty, empty, a}, "A"},
		{[]peer.Profile{followsB, followsB, a}, "A"},
		{[]peer.Profile{empty, followsB}, ""},
	} {
		if got, ok := CommonCluster(c.profiles); got.Cluster != c.want || ok != (c.want != "") {
			t.Errorf("got %q (%t) of %v, want %q", got.Cluster, ok, c.profiles, c.want)
		}
	}
}
