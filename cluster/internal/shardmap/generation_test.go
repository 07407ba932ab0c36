package shardmap

import (
	"slices"
	"testing"

	"github.com/zraft/zraft/internal/slot"
)

func secondShard(number uint64, cluster, addr string) Shards {
	return Shards{{First: 0}, {First: 100, Addrs: []string{addr}, Generation: Generation{number, cluster}}}
}

func TestOnlyALaterGenerationOrItsOwnLeaderMovesAShard(t *testing.T) {
	known := secondShard(2, "B", "old")
	for _, c := range []struct {
		heard   Shards
		speaker int
		want    string
	}{
		{secondShard(2, "B", "new"), 100, "new"},
		{secondShard(2, "B", "new"), NoShard, "old"},
		{secondShard(3, "C", "new"), NoShard, "new"},
		{secondShard(1, "A", "new"), 100, "old"},
		{secondShard(0, "", "new"), 100, "old"},
	} {
		if got, _ := known.Merge(c.heard, c.speaker); !slices.Equal(got[1].Addrs, []string{c.want}) || known.Conflict(c.heard) != nil {
			t.Errorf("after %v from %d, it is at %v", c.heard, c.speaker, got[1].Addrs)
		}
	}
	if known.Conflict(secondShard(2, "rival", "new")) == nil {
		t.Error("two clusters share a generation")
	}
}

func TestWhatALaterGenerationMeansForANode(t *testing.T) {
	for name, c := range map[string]struct {
		place               Place
		replaced, candidate bool
	}{
		"of the first generation": {place: Place{Shards: secondShard(1, "ours", "")}, replaced: true},
		"from before level 3":     {place: Place{Shards: secondShard(0, "", "")}, replaced: true},
		"that has won":            {place: Place{Shards: secondShard(2, "ours", ""), Takeover: &Takeover{Won: true}}, replaced: true, candidate: true},
		"that has won alone":      {place: Place{Takeover: &Takeover{Won: true}}, candidate: true},
		"that has yet to stand":   {place: Place{Shards: secondShard(1, "old", ""), Takeover: &Takeover{}}, candidate: true},
	} {
		c.place.First = 100
		got, _ := c.place.Learn("ours", secondShard(3, "theirs", ""), NoShard)
		if (got.ReplacedBy == "theirs") != c.replaced || got.Candidate("ours") != c.candidate {
			t.Errorf("a node %s: replaced by %q, candidate %v", name, got.ReplacedBy, got.Candidate("ours"))
		}
	}
}

func TestAShardGivesUpSlotsOnlyToItsOwnSplits(t *testing.T) {
	shards := Shards{{First: 0}, {First: 100}, {First: 200, Parent: 0}, {First: 300, Parent: 100}}
	if got := shards.Keeps(slot.Range{First: 100, End: slot.Count}); got.End != 300 {
		t.Errorf("it keeps %s", got)
	}
}
