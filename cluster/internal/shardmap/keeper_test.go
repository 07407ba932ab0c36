package shardmap

import (
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// A node is of the cluster "ours", and notes in order what its Keeper has it do.
type node struct {
	*Keeper
	stored            Place
	diskFailure       error
	serving, caughtUp bool
	steps             []string
}

func newNode(place Place) *node {
	n := new(node)
	note := func(step string) { n.steps = append(n.steps, step) }
	n.Keeper = NewKeeper(KeeperConfig{
		Store: n, Log: slog.New(slog.DiscardHandler), Serving: func() bool { return n.serving }, EverCaughtUp: func() bool { return n.caughtUp },
		VoterAddrs: func() []string { return []string{"voter"} }, Level: func() uint8 { return GenerationLevel },
		Changed: func() { note("changed") }, ChangedCluster: func(cluster string) { note("moved to " + cluster) },
		BecameCandidate: func() { note("stop serving") }, Heard: func(_, _ Shard, _ bool) {},
		Fatal: func(error) {
			note("fatal")
			runtime.Goexit()
		},
	}, "ours", place)
	return n
}

func (n *node) SetPlace(_ string, place Place) error {
	if n.steps = append(n.steps, "store"); n.diskFailure == nil {
		n.stored = place
	}
	return n.diskFailure
}

// expect checks the steps of a change, which runs on a goroutine that Fatal may end.
func (n *node) expect(t *testing.T, change func(), want ...string) {
	t.Helper()
	n.steps = nil
	var wg sync.WaitGroup
	wg.Go(change)
	if wg.Wait(); !slices.Equal(n.steps, want) {
		t.Errorf("the steps are %q, want %q", n.steps, want)
	}
}

func (n *node) hears(shards Shards) func() { return func() { n.Learn(shards, NoShard) } }

func TestEachChangeIsOnDiskBeforeAnythingActsOnIt(t *testing.T) {
	n := newNode(Place{})
	n.expect(t, n.hears(secondShard(1, "B", "b")), "store", "changed")
	n.expect(t, n.hears(secondShard(1, "B", "b")))
	n.expect(t, func() { n.Change(func(*Place) {}) })
	n.expect(t, func() { n.ChangeCluster("new", n.Place()) }, "store", "changed", "moved to new")
	if n.Cluster() != "new" || n.RootID() != "ours" || len(n.stored.Shards) != 2 {
		t.Errorf("it is of cluster %s with the root ID %s, and has stored %+v", n.Cluster(), n.RootID(), n.stored)
	}

	n.diskFailure = syscall.EIO
	n.expect(t, n.hears(secondShard(2, "C", "c")), "store", "fatal")
	n.Close()
	n.expect(t, func() { n.ChangeCluster("later", Place{}) })
	if got := n.Place().Shards[1].Generation; got.Cluster != "B" || n.Cluster() != "new" {
		t.Errorf("it acts on the generation %v and the cluster %s, which it has not stored", got, n.Cluster())
	}
}

func TestANodeWhoseGroupWasReplacedRecordsThatAndStops(t *testing.T) {
	n := newNode(Place{First: 100, Shards: secondShard(1, "ours", "")})
	if n.expect(t, n.hears(secondShard(2, "theirs", "")), "store", "fatal"); n.stored.ReplacedBy != "theirs" {
		t.Errorf("it has stored %+v", n.stored)
	}
}

func TestAGroupThatWonAloneStopsServingWhenItHearsOfOtherShards(t *testing.T) {
	n := newNode(Place{Takeover: new(Takeover)})
	before := n.Place()
	n.expect(t, func() { n.ChangeTakeover(func(t *Takeover) { t.Won = true }) }, "store", "changed")
	if n.Candidate() || before.Takeover.Won {
		t.Errorf("candidate: %t; the place that was read earlier has become %+v", n.Candidate(), before.Takeover)
	}
	if n.expect(t, n.hears(secondShard(1, "B", "b")), "store", "stop serving", "changed"); !n.Candidate() || n.Known() != nil {
		t.Errorf("candidate: %t, and it tells others %v", n.Candidate(), n.Known())
	}
}

func TestAListThatConflictsIsADisputeAndTeachesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNode(Place{Shards: secondShard(2, "B", "b")})
		n.expect(t, n.hears(secondShard(2, "rival", "r").With(Shard{First: 200})))
		time.Sleep(time.Minute)
		if recent, old := n.Dispute(time.Minute), n.Dispute(time.Second); !strings.Contains(recent, "cluster rival") || old != "" {
			t.Errorf("the dispute of the last minute is %q, and that of the last second %q", recent, old)
		}
	})
}

func TestOnlyANodeOfAShardLearnsAndOnlyFromItsOwnCluster(t *testing.T) {
	shards := secondShard(1, "B", "b")
	splitting, empty, detached := newNode(Place{AwaitingSplit: true}), newNode(Place{}), newNode(Place{RootID: "copy", Detached: true})
	empty.Adopt("", Place{})
	splitting.expect(t, splitting.hears(shards))
	empty.expect(t, empty.hears(shards))
	detached.expect(t, func() { detached.LearnRecord(Record{RootID: "original", Shards: shards}) })

	member := newNode(Place{})
	if member.LearnRecord(Record{RootID: "root", Shards: shards}); member.stored.RootID != "root" || len(member.stored.Shards) != 2 {
		t.Errorf("from its log, a member has stored %+v", member.stored)
	}
}

func TestANodeTellsOnlyWhatItIsSureOfAboutItsOwnShard(t *testing.T) {
	for name, c := range map[string]struct {
		serving, caughtUp bool
		addr              string
		generation        Generation
	}{
		"one that has just started": {addr: "stored"},
		"a follower":                {caughtUp: true, addr: "voter"},
		"the leader":                {serving: true, addr: "voter", generation: Generation{1, "ours"}},
	} {
		n := newNode(Place{First: 100, Shards: secondShard(0, "", "stored")})
		n.serving, n.caughtUp = c.serving, c.caughtUp
		if own := n.Known()[1]; !slices.Equal(own.Addrs, []string{c.addr}) || own.Generation != c.generation || (n.Leads() == 100) != c.serving {
			t.Errorf("%s tells %+v, and that it leads the shard at %d", name, own, n.Leads())
		}
	}
}
