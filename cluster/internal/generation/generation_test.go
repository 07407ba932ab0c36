package generation

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/slot"
)

// A world is the nodes that answer, by their addresses. It has three shards, a to c, and b is to be replaced.
type world struct {
	nodes    map[string]*peer.Profile
	accepted []string // the leaders that have logged a claim, in order
}

var threeShards = shardmap.Shards{
	{First: 0, Addrs: []string{"a"}, Generation: shardmap.Generation{Number: 1, Cluster: "A"}},
	{First: 100, Addrs: []string{"b1", "b2", "b3"}, Generation: shardmap.Generation{Number: 1, Cluster: "B"}},
	{First: 200, Addrs: []string{"c"}, Parent: 100, Generation: shardmap.Generation{Number: 1, Cluster: "C"}},
}

func newWorld() *world {
	w := &world{nodes: map[string]*peer.Profile{}}
	w.run("a", "A", 0, "a")
	w.run("c", "C", 200, "c")
	return w
}

func (w *world) run(addr, cluster string, first int, leader string) *peer.Profile {
	w.nodes[addr] = &peer.Profile{
		Target: peer.Target{ID: raft.ServerID(addr), Addr: addr}, Leader: peer.Target{ID: raft.ServerID(leader), Addr: leader},
		Cluster: cluster, MaxLevel: 3, Place: shardmap.Place{RootID: "F", First: first, Shards: threeShards},
	}
	return w.nodes[addr]
}

func (w *world) probe(_ context.Context, addrs []string) []peer.Profile {
	profiles := make([]peer.Profile, len(addrs))
	for i, addr := range addrs {
		if p := w.nodes[addr]; p != nil {
			profiles[i] = *p
		}
	}
	return profiles
}

func (w *world) ask(ctx context.Context, leader peer.Profile, claim Claim) (Verdict, error) {
	place := &w.nodes[leader.Addr].Place
	err := claim.Judge(ctx, w.probe, shardmap.Record{RootID: "F"}, place.Shards)
	if err == nil && !claim.DryRun {
		place.Shards, w.accepted = place.Shards.With(claim.Shard), append(w.accepted, leader.Addr)
	}
	return NewVerdict(place.Shards, err), nil
}

// recovered runs a survivor of shard b, which knows these shards.
func (w *world) recovered(addr string, known shardmap.Shards, lastIndex uint64) *Candidate {
	p := w.run(addr, "new-"+addr, 100, addr)
	p.Place.Shards = known
	p.Place.Takeover = &shardmap.Takeover{Replaces: []string{"B"}, Follows: 1, Voters: threeShards[1].Addrs, LastIndex: lastIndex}
	learned := make(chan shardmap.Place, 1) // so that others see its profile as it began
	learned <- p.Place
	return &Candidate{
		Cluster: p.Cluster, Addrs: []string{addr}, Probe: w.probe, Ask: w.ask,
		Place: func() shardmap.Place {
			place := <-learned
			learned <- place
			return place
		},
		Learn: func(heard shardmap.Shards) {
			place, _ := (<-learned).Learn(p.Cluster, heard, shardmap.NoShard)
			learned <- place
		},
	}
}

func TestWhenACandidateWins(t *testing.T) {
	for name, c := range map[string]struct {
		arrange  func(*world, *Candidate)
		err      string
		final    bool
		accepted []string
	}{
		"its group is lost":  {arrange: func(*world, *Candidate) {}, accepted: []string{"a", "c"}},
		"a minority is left": {arrange: func(w *world, _ *Candidate) { w.run("b2", "B", 100, "") }, accepted: []string{"a", "c"}},
		"its group leads":    {arrange: func(w *world, _ *Candidate) { w.run("b2", "B", 100, "b2") }, err: "is alive", final: true},
		"its group leads from a new address": {arrange: func(w *world, _ *Candidate) {
			w.run("b2", "B", 100, "b4")
			w.run("b4", "B", 100, "b4")
		}, err: "leader at b4", final: true},
		"its group is electing": {arrange: func(w *world, _ *Candidate) {
			w.run("b2", "B", 100, "")
			w.run("b3", "B", 100, "")
		}, err: "most voters"},
		"a shard is down": {arrange: func(w *world, _ *Candidate) { delete(w.nodes, "c") }, err: "200-16383 has no leader"},
		"a shard is down, and the operator insists": {arrange: func(w *world, c *Candidate) {
			delete(w.nodes, "c")
			c.Place().Takeover.Override = true
		}, accepted: []string{"a"}},
		"a shard has lost its disks":  {arrange: func(w *world, _ *Candidate) { w.run("c", "", 0, "") }, accepted: []string{"a"}},
		"a shard cannot judge":        {arrange: func(w *world, _ *Candidate) { w.nodes["a"].MaxLevel = 0 }, accepted: []string{"c"}},
		"a rival has more of the log": {arrange: func(w *world, _ *Candidate) { w.recovered("b2", threeShards, 8) }, err: "b2 has been recovered too"},
		"a rival has less of the log": {arrange: func(w *world, _ *Candidate) { w.recovered("b2", threeShards, 6) }, accepted: []string{"a", "c"}},
		"a rival has won, and is down": {arrange: func(w *world, _ *Candidate) {
			won := shardmap.Shard{First: 100, Addrs: []string{"x"}, Generation: shardmap.Generation{Number: 2, Cluster: "X"}}
			w.nodes["c"].Place.Shards = threeShards.With(won)
		}, err: "has passed to cluster X", final: true},
		"its log has a split that was overwritten": {arrange: func(_ *world, c *Candidate) {
			c.Record.Shards = threeShards[:2:2].With(shardmap.Shard{First: 300, Parent: 100, Cluster: "never"})
			c.Record.Split = &shardmap.Split{Index: 7, Slots: slot.Range{First: 300, End: slot.Count}}
		}, err: "--skip-entry 7", final: true},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld()
			candidate := w.recovered("b1", threeShards[:2], 7) // which has missed the split that made c
			c.arrange(w, candidate)
			err := candidate.Campaign(t.Context())
			if _, final := errors.AsType[Refusal](err); (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) || final != c.final {
				t.Errorf("got %v (final: %v), want %q (final: %v)", err, final, c.err, c.final)
			}
			if !slices.Equal(w.accepted, c.accepted) {
				t.Errorf("%v have logged it, want %v", w.accepted, c.accepted)
			}
			place := candidate.Place()
			if won := place.Own().Generation == (shardmap.Generation{Number: 2, Cluster: "new-b1"}); won != (err == nil) {
				t.Errorf("its generation is %v after %v", place.Own().Generation, err)
			} else if keeps := place.Shards.Keeps(slot.Range{First: 100, End: slot.Count}); won && keeps.End != 200 {
				t.Errorf("it keeps the slots %s", keeps)
			}
		})
	}
}

func TestAnEmptyGroupIsRefusedWhileTheOldShardHasItsKeys(t *testing.T) {
	record := shardmap.Record{RootID: "F", Split: &shardmap.Split{Slots: slot.Range{First: 100, End: 200}}}
	for lastIndex, want := range map[uint64]error{0: ErrKeysRemain(100), 7: nil} {
		claim := Claim{Shard: shardmap.Shard{First: 100, Generation: shardmap.Generation{Number: 2, Cluster: "X"}}, Takeover: shardmap.Takeover{LastIndex: lastIndex}}
		if err := claim.Judge(t.Context(), newWorld().probe, record, threeShards); !errors.Is(err, want) {
			t.Errorf("with a log up to entry %d: got %v, want %v", lastIndex, err, want)
		}
	}
}

func TestAtLevel1ACandidateKnowsItsRelativesWithoutARootID(t *testing.T) {
	for name, c := range map[string]struct {
		cluster string
		its     *shardmap.Takeover
		err     string
	}{
		"the group that it was first recovered from": {"B", nil, "is alive"},
		"a rival that has won":                       {"X", &shardmap.Takeover{Replaces: []string{"B"}, Won: true}, "is alive"},
		"a rival with more of the log":               {"X", &shardmap.Takeover{Replaces: []string{"B"}, LastIndex: 8}, "comes first"},
		"a stranger":                                 {"X", &shardmap.Takeover{Replaces: []string{"Y"}, Won: true}, ""},
	} {
		place := shardmap.Place{Takeover: &shardmap.Takeover{Replaces: []string{"B", "refused"}, Voters: []string{"b1", "b2", "b3"}, LastIndex: 7}}
		w := newWorld()
		w.run("b2", c.cluster, 0, "b2").Place = shardmap.Place{Takeover: c.its}
		candidate := Candidate{Cluster: "new", Addrs: []string{"b1"}, Probe: w.probe, Place: func() shardmap.Place { return place }, Learn: func(shardmap.Shards) {}}
		if err := candidate.Campaign(t.Context()); (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) {
			t.Errorf("%s: got %v, want %q", name, err, c.err)
		}
	}
}
