package founding

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/split"
	"github.com/zraft/zraft/internal/slot"
)

const half = slot.Count / 2

// twoShards points x, y and z at a cluster. Node a leads its first shard, and the second is at these addresses.
func twoShards(second ...string) *world {
	w := newWorld()
	shards := shardmap.Shards{
		{First: 0, Addrs: []string{"a"}, Generation: shardmap.Generation{Number: 1, Cluster: "A"}},
		{First: half, Addrs: second, Generation: shardmap.Generation{Number: 1, Cluster: "B"}},
	}
	for _, n := range w.nodes {
		n.founder.ShardOf = []string{"a"}
	}
	for i, name := range []string{"a", "b"} {
		if s := shards[i]; slices.Contains(s.Addrs, name) {
			n := w.add(name, s.Generation.Cluster, name)
			n.profile.Place = shardmap.Place{RootID: "A", First: s.First, Shards: shards}
			n.shard = shardcall.Status{Cluster: s.Generation.Cluster, First: s.First, Shards: shards, Leads: true, Level: 3, Slots: shards.Slots(s.First), Bytes: i << 20}
		}
	}
	return w
}

func (w *world) refound() {
	for _, name := range []string{"x", "y", "z"} {
		w.nodes[name].founder.Refound = new(half)
	}
}

// Call is a leader's end of a request for a turn or for a resplit. It grants both.
func (n *node) Call(_ context.Context, to peer.Target, method peer.Method, body []byte) ([]byte, error) {
	status, what := n.world.nodes[to.Addr].shard, "a turn"
	if method == peer.Resplit {
		var r split.ResplitRequest
		if err := json.Unmarshal(body[2:], &r); err != nil {
			return nil, err
		}
		status.Split, what = &shardmap.Split{Index: status.Split.Index, Founders: r.Founders}, "a resplit"
	}
	n.world.asked = append(n.world.asked, fmt.Sprintf("%s asks %s for %s", n.profile.ID, to.Addr, what))
	return json.Marshal(status)
}

func TestANewGroupFollowsTheLargestShardUnlessAnotherHasGivenItItsTurn(t *testing.T) {
	for parent, turn := range map[string][]string{"b": nil, "a": {"x", "y", "z"}} {
		synctest.Test(t, func(t *testing.T) {
			w := twoShards("b")
			w.nodes["a"].shard.NewShardNodes = turn
			w.run(t)
			p, want := w.expectOneGroup(t), w.nodes[parent].shard
			if p.Cluster != want.Cluster || p.Place.First != want.First || !p.Place.AwaitingSplit || p.Place.RootID != "A" || len(p.Founders.Servers) > 0 {
				t.Errorf("to follow %s, z has the profile %+v", parent, p)
			}
			if !slices.Equal(w.asked, []string{"x asks " + parent + " for a turn"}) {
				t.Errorf("the requests are %q", w.asked)
			}
		})
	}
}

func TestANewGroupWaitsUntilEveryShardCanSayHowLargeItIs(t *testing.T) {
	for name, c := range map[string]struct {
		arrange func(*world)
		why     string
	}{
		"a shard is down":              {func(w *world) { delete(w.nodes, "b") }, "has no leader"},
		"its leader has been replaced": {func(w *world) { w.nodes["b"].shard.Cluster = "earlier" }, "has no leader"},
		"another group has its turn":   {func(w *world) { w.nodes["a"].shard.NewShardNodes = []string{"p"} }, "is being split"},
		"a shard is freeing keys":      {func(w *world) { w.nodes["b"].shard.Sweeping = true }, "is being split"},
		"the level has no shards":      {func(w *world) { w.nodes["a"].profile.Level = 1 }, "shards need level 2"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := twoShards("b")
				c.arrange(w)
				w.run(t)
				w.expectEmpty(t, c.why)
			})
		})
	}
}

func TestALostShardReturnsEmptyOnlyIfTheOperatorSaysSoAndNoCopyIsLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := twoShards("x", "y", "z")
		w.run(t)
		w.expectEmpty(t, "does not return empty by itself")

		w.refound()
		w.add("replica", "B", "").profile.Place = shardmap.Place{RootID: "A", First: half}
		w.nodes["x"].callers = []peer.Caller{{Cluster: "B", Addr: "replica"}}
		w.run(t)
		w.expectEmpty(t, "replica still holds the data")

		delete(w.nodes, "replica")
		w.nodes["a"].shard.Leads = false
		w.run(t)
		w.expectEmpty(t, "no other shard has a leader")

		w.nodes["a"].shard.Leads = true
		w.run(t)
		p := w.expectOneGroup(t)
		if !p.Place.Candidate(p.Cluster) || p.Cluster == "B" || p.Place.Takeover.Follows != 1 || p.Place.FoundingRecord.Slots != (slot.Range{First: half, End: slot.Count}) {
			t.Errorf("z is in cluster %s, at %+v", p.Cluster, p.Place)
		}
	})
}

func TestTheFirstShardSaysHowToFindTheOthersIfNoneCallsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := twoShards("x", "y", "z")
		w.refound()
		w.nodes["x"].founder.ShardOf = nil
		w.run(t)
		w.expectEmpty(t, "give their raft addresses in --shard-of")
	})
}

func TestANewShardThatIsLostDuringItsSplitTakesItsKeysAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := twoShards("x", "y", "z")
		w.nodes["a"].shard.Split = &shardmap.Split{Index: 10, Slots: slot.Range{First: half, End: slot.Count}}
		w.refound()
		w.run(t)
		w.expectEmpty(t, "--refound is refused")

		w.nodes["x"].founder.Refound = nil
		w.run(t)
		if p := w.expectOneGroup(t); p.Cluster != "A" || !p.Place.AwaitingSplit || p.Place.Fence != 10 || !slices.Equal(w.asked, []string{"x asks a for a resplit"}) {
			t.Errorf("after %q, z is in cluster %s, at %+v", w.asked, p.Cluster, p.Place)
		}
	})
}
