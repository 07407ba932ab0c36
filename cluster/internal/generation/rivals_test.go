package generation

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/slot"
)

// voters are a group that b1 leads, and in which only b2 answers it.
type voters []string

func (v voters) Followers(time.Duration) map[raft.ServerID]engine.Progress {
	return map[raft.ServerID]engine.Progress{"b2": {}}
}

func (v voters) Members() (members []raft.Server) {
	for _, name := range v {
		members = append(members, raft.Server{ID: raft.ServerID(name), Address: raft.ServerAddress(name)})
	}
	return members
}

func (v voters) Voters() (targets []peer.Target) {
	for _, name := range v {
		targets = append(targets, peertest.Node(name))
	}
	return targets
}

func (n *node) rivals(group ...string) *Rivals {
	return &Rivals{Self: peertest.Node("b1"), Raft: voters(group), Map: n.Map, Finder: n.Finder, AwaitingSplit: func() bool { return false }, ElectionTimeout: electionTimeout}
}

func TestANodeStopsOnlyForAGroupThatHasReplacedItsOwn(t *testing.T) {
	won, pending := &shardmap.Takeover{Replaces: []string{"B"}, Won: true}, &shardmap.Takeover{Replaces: []string{"B"}}
	alone, second := shardmap.Place{RootID: "F"}, shardmap.Place{RootID: "F", First: 100, Shards: threeShards}
	for name, c := range map[string]struct {
		ours, theirs    shardmap.Place
		stops, disputes bool
	}{
		"its only shard has been taken over": {alone, shardmap.Place{RootID: "F", Takeover: won}, true, true},
		"one of several has":                 {second, shardmap.Place{RootID: "F", First: 100, Shards: replacedB, Takeover: won}, true, true},
		"a candidate wants it":               {alone, shardmap.Place{RootID: "F", Takeover: pending}, false, false},
		"another copy serves it too":         {alone, alone, false, true},
		"that copy knows it was replaced":    {alone, shardmap.Place{RootID: "F", ReplacedBy: "B"}, false, false},
		"the node is of another shard":       {second, alone, false, false},
		"the node is of another cluster":     {alone, shardmap.Place{RootID: "G"}, false, false},
	} {
		n := newWorld().start(t, "b1", "B", c.ours, slot.Range{})
		r := n.rivals("b1")
		r.Notice([]peer.Profile{{}, {Target: peertest.Node("x"), Cluster: "X", Place: c.theirs}})
		if (n.stopped != nil) != c.stops || !c.stops && (r.Dispute() != "") != c.disputes {
			t.Errorf("%s: it has stopped with %v, and the dispute is %q", name, n.stopped, r.Dispute())
		}
	}
}

func TestALeaderLooksWhereAnotherGenerationWouldBe(t *testing.T) {
	former := []string{"b1", "b2", "b3"}
	for name, c := range map[string]struct {
		takeover      *shardmap.Takeover
		group, probes []string
	}{
		"a member is silent":        {nil, former, []string{"looks at b3"}},
		"a lone survivor":           {&shardmap.Takeover{Voters: former}, former[:1], []string{"invites b2", "invites b3"}},
		"one that has a peer":       {&shardmap.Takeover{Voters: former}, former[:2], []string{"looks at b3"}},
		"one that has been refused": {&shardmap.Takeover{Voters: former, Refusal: "no"}, former[:1], nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := newWorld().start(t, "b1", "B", shardmap.Place{Takeover: c.takeover}, slot.Range{})
			ctx, cancel := context.WithTimeout(t.Context(), electionTimeout/2)
			defer cancel()
			n.rivals(c.group...).Watch(ctx)
			if slices.Sort(n.probes); !slices.Equal(n.probes, c.probes) {
				t.Errorf("%s: it %q, want %q", name, n.probes, c.probes)
			}
		})
	}
}

func TestANodeHasTheWrongDataOnlyIfMostOfItsPeersAreInAnotherCluster(t *testing.T) {
	three, five := []string{"b1", "b2", "b3"}, []string{"b1", "b2", "b3", "b4", "b5"}
	for name, c := range map[string]struct {
		voters, clusters []string // the second are those of the peers, from b1 on
		wrong            bool
	}{
		"both other peers":              {three, []string{"B", "X", "X"}, true},
		"one of them":                   {three, []string{"B", "X", ""}, false},
		"its only peer":                 {three[:2], []string{"B", "X"}, false},
		"voters that it can do without": {five, []string{"B", "X", "X"}, false},
	} {
		var peers []peer.Profile
		for i, cluster := range c.clusters {
			peers = append(peers, peer.Profile{Target: peertest.Node(five[i]), Cluster: cluster})
		}
		slices.Reverse(peers) // or its own cluster would win each tie
		n := newWorld().start(t, "b1", "B", shardmap.Place{}, slot.Range{})
		if err := n.rivals(c.voters...).CheckPeers(peers); (err != nil) != c.wrong {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
