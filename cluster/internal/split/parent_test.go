package split

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

const electionTimeout = 100 * time.Millisecond

var (
	newNodes     = []string{"x", "y", "z"}
	lower, upper = slot.Range{End: slot.Count / 2}, slot.Range{First: slot.Count / 2, End: slot.Count}
	discard      = slog.New(slog.DiscardHandler)
)

// nodes are those that answer probes, by their addresses.
type nodes map[string]peer.Profile

func (n nodes) Callers(time.Duration) []peer.Caller { return nil }

func (n nodes) ProbeAs(_ context.Context, addr string, _ peer.ProbeKind) (peer.Profile, error) {
	if p, ok := n[addr]; ok {
		return p, nil
	}
	return peer.Profile{}, syscall.ECONNREFUSED
}

// following returns new nodes that follow the cluster "old", whose voter is a.
func following(names ...string) nodes {
	n := nodes{}
	for _, name := range names {
		n[name] = peer.Profile{Target: peertest.Node(name), Cluster: "old", Place: shardmap.Place{RootID: "old", AwaitingSplit: true}}
	}
	return n
}

func founders(names ...string) (c raft.Configuration) {
	for _, name := range names {
		c.Servers = append(c.Servers, raft.Server{Suffrage: raft.Voter, ID: raft.ServerID(name), Address: raft.ServerAddress(name)})
	}
	return c
}

type noDisk struct{}

func (noDisk) SetPlace(string, shardmap.Place) error { return nil }

func newMap(leads bool, place shardmap.Place) *shardmap.Keeper {
	return shardmap.NewKeeper(shardmap.KeeperConfig{
		Store: noDisk{}, Log: discard, Serving: func() bool { return leads }, EverCaughtUp: func() bool { return leads },
		VoterAddrs: func() []string { return []string{"a"} }, Level: func() uint8 { return uint8(fsm.MaxLevel) },
		Changed: func() {}, ChangedCluster: func(string) {}, Heard: func(_, _ shardmap.Shard, _ bool) {},
	}, "old", place)
}

// An oldShard is a Parent's Leader and Members, around a real replica. Each entry commits at once.
type oldShard struct {
	t         *testing.T
	parent    *Parent
	replica   *replica.Replica
	nodes     nodes
	nonvoters []string
	behind    string // the new node that applies nothing
	newServes bool
}

func newOldShard(t *testing.T) *oldShard {
	s, place := &oldShard{t: t, nodes: following(newNodes...)}, newMap(true, shardmap.Place{})
	s.replica = replica.New(t.Context(), replica.Config{
		Log: discard, Events: new(events.Log), LevelReached: func(fsm.Level) {}, RecordChanged: place.LearnRecord, Fatal: func(err error) { t.Fatal(err) },
	})
	level := func() fsm.Level { return fsm.MaxLevel }
	s.parent = &Parent{
		Leader: s, Replica: s.replica, Members: s, Map: place, Finder: &discovery.Finder{Net: s.nodes}, Changed: wait.NewFlag(),
		Records: &generation.Records{Replica: s.replica, Map: place, Level: level, Log: discard},
		Level:   level, CommitIndex: s.replica.Applied, StatusOf: s.statusOf, Serves: func(int) bool { return s.newServes },
		ElectionTimeout: electionTimeout, CallTimeout: time.Second, Log: discard,
	}
	return s
}

func (s *oldShard) Serving() bool { return true }

func (s *oldShard) Propose(e entry.Entry) (replica.Outcome, error) {
	return s.replica.Apply(&raft.Log{Index: s.replica.Applied() + 1, Term: 1, Data: e.Encode()}).(replica.Outcome), nil
}

func (s *oldShard) ChangeRecord(change func(*shardmap.Record) error) error {
	record := *s.replica.Record()
	record.Version, record.RootID, record.Slots = record.Version+1, "old", s.replica.State().Slots()
	if err := change(&record); err != nil {
		return err
	} else if len(record.NewShardNodes) == 0 && len(s.nonvoters) > 0 {
		s.t.Errorf("the turn ends while %v may still be sent a snapshot", s.nonvoters)
	}
	_, err := s.Propose(entry.Entry{Kind: entry.Record, Level: fsm.MaxLevel, Payload: record.Encode()})
	return err
}

func (s *oldShard) AddNonvoter(_ context.Context, node peer.Target) (added bool, err error) {
	if added = !slices.Contains(s.nonvoters, node.Addr); added {
		s.nonvoters = append(s.nonvoters, node.Addr)
	}
	return added, nil
}

func (s *oldShard) RemoveNonvoters(_ context.Context, addrs []string) error {
	s.nonvoters = slices.DeleteFunc(s.nonvoters, func(addr string) bool { return slices.Contains(addrs, addr) })
	return nil
}

func (s *oldShard) statusOf(_ context.Context, node peer.Target) (status.Status, error) {
	if node.Addr == s.behind {
		return status.Status{}, nil
	}
	return status.Status{AppliedIndex: s.replica.Applied()}, nil
}

// lead runs a new term for a while, which has only the record to go by.
func (s *oldShard) lead(d time.Duration) {
	ctx, cancel := context.WithTimeout(s.t.Context(), d+time.Millisecond) // which is between two of its looks
	defer cancel()
	s.parent.Run(ctx, s)
}

// expect checks whose turn it is, who is sent the log, which slots the shard has, and whether a split is open.
func (s *oldShard) expect(when string, turn, nonvoters []string, slots slot.Range, open bool) {
	s.t.Helper()
	r, owned := s.replica.Record(), s.replica.State().Slots()
	if !slices.Equal(r.NewShardNodes, turn) || !slices.Equal(s.nonvoters, nonvoters) || owned != slots || (r.Split != nil) != open {
		s.t.Fatalf("%s: it is the turn of %v, the nonvoters are %v, the slots %v and the split %v", when, r.NewShardNodes, s.nonvoters, owned, r.Split)
	}
}

// expectError checks that an error has some words, or that there is none if they are empty.
func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("got the error %v, want %q", err, want)
	}
}

func TestAParentTakesEachStepOnlyWhenTheOneBeforeIsDone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newOldShard(t)
		expectError(t, s.parent.GiveTurn(newNodes), "")
		s.expect("step 1", newNodes, nil, slot.All, false)

		s.behind = "z"
		s.lead(time.Second)
		s.expect("step 2", newNodes, newNodes, slot.All, false)

		s.behind = ""
		s.lead(time.Second)
		s.expect("step 3", newNodes, newNodes, lower, true)
		split := s.replica.Record().Split
		if split.Slots != upper || !slices.Equal(split.Founders.Servers, founders(newNodes...).Servers) {
			t.Errorf("the split is %+v", split)
		}

		s.nonvoters = nil // as after a recovery
		clear(s.nodes)
		s.lead(2 * maxAbsence * electionTimeout)
		s.expect("step 4, however long it takes", newNodes, newNodes, lower, true)

		s.newServes = true
		s.lead(time.Second)
		s.expect("step 5", nil, nil, lower, false)
		if shard, _ := s.parent.Map.Known().Get(upper.First); shard.Generation.Cluster != split.Cluster || shard.Since != split.Index {
			t.Errorf("the new shard is known as %+v", shard)
		}
		expectError(t, s.parent.GiveTurn(newNodes), "does not return empty")
	})
}

func TestAShardMakesOneSplitAtATime(t *testing.T) {
	s := newOldShard(t)
	expectError(t, s.parent.GiveTurn(newNodes), "")
	expectError(t, s.parent.GiveTurn(newNodes), "")
	expectError(t, s.parent.GiveTurn([]string{"other"}), "the turn of x")
	if entries := s.replica.Applied(); entries != 1 || !s.parent.HasTurn("y") || s.parent.HasTurn("other") {
		t.Errorf("after %d entries, the record is %+v", entries, s.replica.Record())
	}
}

func TestThereIsNoSplitBeforeTheLevelThatHasShards(t *testing.T) {
	s := newOldShard(t)
	s.parent.Level = func() fsm.Level { return fsm.FirstLevel }
	expectError(t, s.parent.GiveTurn(newNodes), "shards need level 2")
}

func TestAGroupLosesItsTurnIfOneOfItIsMissingForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newOldShard(t)
		expectError(t, s.parent.GiveTurn(newNodes), "")
		s.behind = "z"
		s.lead(time.Second)
		s.nodes["z"] = peer.Profile{Target: peertest.Node("z")} // it has been wiped
		meanwhile := make(chan string, 1)
		time.AfterFunc(electionTimeout+time.Millisecond, func() { meanwhile <- s.parent.Waiting() })
		s.lead((maxAbsence - 1) * electionTimeout)
		s.expect("at first", newNodes, newNodes, slot.All, false)
		if reason := <-meanwhile; !strings.Contains(reason, "not all of the new group") || s.parent.Waiting() != "" {
			t.Errorf("it waits because %q, and after its term because %q", reason, s.parent.Waiting())
		}
		s.lead((maxAbsence + 1) * electionTimeout)
		s.expect("at last", nil, nil, slot.All, false)
	})
}

func TestAnEmptyGroupGetsTheSameSplitOnlyIfTheFirstIsWhollyLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newOldShard(t)
		request := &ResplitRequest{First: upper.First, Founders: founders("p", "q")}
		expectError(t, s.parent.Resplit(t.Context(), request), "does not return empty")
		expectError(t, s.parent.GiveTurn(newNodes), "")
		s.lead(time.Second)
		first := *s.replica.Record().Split

		delete(s.nodes, "x")
		delete(s.nodes, "y")
		expectError(t, s.parent.Resplit(t.Context(), request), "z is still a node")
		delete(s.nodes, "z")
		expectError(t, s.parent.Resplit(t.Context(), request), "")
		s.lead(time.Second)
		s.expect("after the resplit", []string{"p", "q"}, []string{"p", "q"}, lower, true)
		second := s.replica.Record().Split
		if second.Index != first.Index || second.Cluster == first.Cluster || !second.Names("p") || second.Names("x") {
			t.Errorf("the split %+v became %+v", first, second)
		}
		if shard, _ := s.parent.Map.Known().Get(upper.First); shard.Generation != (shardmap.Generation{Number: 2, Cluster: second.Cluster}) {
			t.Errorf("the new shard is known as %+v", shard)
		}
	})
}
