package generation

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

const electionTimeout = 100 * time.Millisecond

// A node is the leader of a group in a world, with a real replica and shard map. Each entry commits at once.
type node struct {
	shardcall.Network
	*Gate
	t       *testing.T
	world   *world
	replica *replica.Replica
	others  map[string]*node // the leaders that judge its claims
	leader  shardcall.Status // what its own leader says, while it follows
	stopped error

	mu     sync.Mutex
	probes []string // those that do not name its cluster, or that expect a member
}

func (w *world) start(t *testing.T, addr, cluster string, place shardmap.Place, slots slot.Range) *node {
	n, log := &node{t: t, world: w}, slog.New(slog.DiscardHandler)
	voters := func() []string { return []string{addr} }
	keeper := shardmap.NewKeeper(shardmap.KeeperConfig{
		Store: n, Log: log, Fatal: func(err error) { n.stopped = err }, VoterAddrs: voters, Level: func() uint8 { return uint8(fsm.MaxLevel) },
		Serving: func() bool { return false }, EverCaughtUp: func() bool { return false },
		Changed: func() {}, BecameCandidate: func() {}, Heard: func(_, _ shardmap.Shard, _ bool) {},
	}, cluster, place)
	n.replica = replica.New(t.Context(), replica.Config{
		Log: log, Events: new(events.Log), LevelReached: func(fsm.Level) {}, RecordChanged: keeper.LearnRecord, Fatal: func(err error) { t.Error(err) },
	})
	n.Gate = &Gate{
		Records: &Records{Replica: n.replica, Map: keeper, Probe: w.probe, Level: func() fsm.Level { return fsm.MaxLevel }, Log: log},
		Map:     keeper, Finder: &discovery.Finder{Net: n, Recently: time.Minute}, Calls: &shardcall.Client{Net: n, Map: keeper}, VoterAddrs: voters,
		OtherShards: func() []string { return []string{"a", "c"} }, LeaderHeardWithin: func(time.Duration) bool { return false },
		LookForSurvivor: func(ctx context.Context) { n.rivals("b1", "replica").LookForSurvivor(ctx) },
		ElectionTimeout: electionTimeout, Log: log,
	}
	if slots.Len() > 0 {
		n.commit(shardmap.Record{Version: 1, RootID: "F", Slots: slots, Shards: place.Shards})
	}
	return n
}

func (w *world) startShard(t *testing.T, i int) *node {
	s := threeShards[i]
	return w.start(t, s.Addrs[0], s.Generation.Cluster, shardmap.Place{RootID: "F", First: s.First, Shards: threeShards}, threeShards.Slots(s.First))
}

// startRecovered starts a survivor of shard b, which has missed the split that made c.
func (w *world) startRecovered(t *testing.T) *node {
	takeover := &shardmap.Takeover{Replaces: []string{"B"}, Follows: 1, Voters: threeShards[1].Addrs, LastIndex: 7}
	n := w.start(t, "b1", "new", shardmap.Place{RootID: "F", First: 100, Shards: threeShards[:2], Takeover: takeover}, threeShards[:2].Slots(100))
	n.others = map[string]*node{"a": w.startShard(t, 0), "c": w.startShard(t, 2)}
	return n
}

func (n *node) SetPlace(string, shardmap.Place) error { return nil }
func (n *node) Callers(time.Duration) []peer.Caller   { return nil }
func (n *node) HandshakeTimeout() time.Duration       { return 5 * electionTimeout }

func (n *node) ProbeAs(_ context.Context, addr string, kind peer.ProbeKind) (peer.Profile, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if how := map[peer.ProbeKind]string{peer.ProbeAnonymous: "looks at ", peer.ProbeForMember: "invites "}[kind]; how != "" {
		n.probes = append(n.probes, how+addr)
	}
	if p := n.world.nodes[addr]; p != nil {
		return *p, nil
	}
	return peer.Profile{}, syscall.ECONNREFUSED
}

func (n *node) Call(ctx context.Context, to peer.Target, _ peer.Method, body []byte) ([]byte, error) {
	judge := n.others[to.Addr]
	body, err := shardcall.Receive(judge.Map.Place(), body)
	if err != nil {
		return nil, err
	}
	return peer.ServeJSON(ctx, body, func(ctx context.Context, c *Claim) (Verdict, error) { return judge.Records.ServeClaim(ctx, judge, c) })
}

func (n *node) CallWithin(context.Context, peer.Target, time.Duration, peer.Method, []byte) ([]byte, error) {
	return json.Marshal(n.leader)
}

func (n *node) Propose(e entry.Entry) (replica.Outcome, error) {
	n.replica.Apply(&raft.Log{Index: n.replica.Applied() + 1, Term: 1, Data: e.Encode()})
	return replica.Outcome{}, nil
}

func (n *node) commit(record shardmap.Record) {
	_, _ = n.Propose(entry.Entry{Kind: entry.Record, Level: fsm.MaxLevel, Payload: record.Encode()})
}

func (n *node) ChangeRecord(change func(*shardmap.Record) error) error {
	record := *n.replica.Record()
	record.Version, record.RootID, record.Slots = record.Version+1, n.Map.RootID(), n.replica.State().Slots()
	err := change(&record)
	if err == nil {
		n.commit(record)
	}
	return err
}

// loggedForB returns the cluster that has shard b, as this node's log says.
func (n *node) loggedForB() string {
	b, _ := n.replica.Record().Shards.Get(100)
	return b.Generation.Cluster
}

// lead has the node lead for a while. It must pass the gate, or else name this obstacle.
func (n *node) lead(d time.Duration, obstacle string) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), d)
	defer cancel()
	v := view.New(ctx, "self").Set(peertest.Node("self"), 1)
	if passed := n.Pass(v, n); passed != (obstacle == "") || !strings.Contains(fmt.Sprint(n.Obstacle(v)), obstacle) {
		n.t.Fatalf("passed: %t, with the obstacle %v; want %q", passed, n.Obstacle(v), obstacle)
	}
}

func TestACandidateServesOnlyOnceEveryOtherShardHasLoggedItsClaim(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		n := w.startRecovered(t)
		n.lead(n.HandshakeTimeout()+electionTimeout, "listening") // for which a call may hang that began while it was down
		delete(w.nodes, "c")
		n.lead(time.Second, "has no leader to agree")
		if got := n.others["a"].loggedForB(); got != "B" || TakeoverOf(n.Map) != status.TakeoverPending {
			t.Errorf("a has logged %s before all would agree, and the takeover is %q", got, TakeoverOf(n.Map))
		}
		w.run("c", "C", 200, "c")
		n.lead(time.Second, "")
		if a, c := n.others["a"].loggedForB(), n.others["c"].loggedForB(); a != "new" || c != "new" || n.Map.Candidate() {
			t.Errorf("a has logged %s, and c %s; candidate: %t", a, c, n.Map.Candidate())
		}
		if r := n.replica.Record(); n.replica.State().Slots() != threeShards.Slots(100) || !r.Split.Gives(200) {
			t.Errorf("it serves without making again the split that it missed: %+v", r)
		}
	})
}

func TestAnOperatorMayLetACandidateDoWithoutAShardThatIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		n := w.startRecovered(t)
		delete(w.nodes, "c")
		if err := n.Override(); err != nil {
			t.Fatal(err)
		}
		if n.lead(time.Second, ""); n.Override() == nil {
			t.Error("a group that has won takes an override")
		}
	})
}

func TestACandidateThatHasSeenThePresentGenerationLeadIsRefusedForGood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		n := w.startRecovered(t)
		w.run("b2", "B", 100, "b2")
		n.lead(time.Second, "the shard is alive")
		delete(w.nodes, "b2")
		n.lead(time.Second, "recovery is refused")
		if got := n.others["a"].loggedForB(); got != "B" || TakeoverOf(n.Map) != status.TakeoverRefused {
			t.Errorf("a has logged %s, and the takeover is %q", got, TakeoverOf(n.Map))
		}
	})
}

func TestAFollowerOfACandidateWaitsForItsLeadersWord(t *testing.T) {
	n := newWorld().startRecovered(t)
	v := view.New(t.Context(), "self").Set(peertest.Node("leader"), 1)
	n.leader.Obstacle = "it is listening"
	if err := n.Obstacle(v); fmt.Sprint(err) != n.leader.Obstacle || !n.Map.Candidate() {
		t.Errorf("the obstacle is %v; candidate: %t", err, n.Map.Candidate())
	}
	won := shardmap.Shard{First: 100, Generation: shardmap.Generation{Number: 2, Cluster: "new"}}
	n.leader = shardcall.Status{First: 100, Leads: true, Shards: threeShards.With(won)}
	if err := n.Obstacle(v); err != nil || n.Map.Candidate() {
		t.Errorf("once its leader serves, the obstacle is %v; candidate: %t", err, n.Map.Candidate())
	}
}

// replacedB is the list of shards once the cluster X has taken over b.
var replacedB = threeShards.With(shardmap.Shard{First: 100, Addrs: []string{"x"}, Generation: shardmap.Generation{Number: 2, Cluster: "X"}})

func TestAGroupThatWasLongWithoutALeaderFirstAsksWhetherItWasReplaced(t *testing.T) {
	for name, c := range map[string]struct {
		arrange func(a *peer.Profile, w *world)
		stops   bool
	}{
		"it was not":               {func(*peer.Profile, *world) {}, false},
		"it was":                   {func(a *peer.Profile, _ *world) { a.Place.Shards = replacedB }, true},
		"no other shard answers":   {func(_ *peer.Profile, w *world) { clear(w.nodes) }, false},
		"only a candidate says so": {func(a *peer.Profile, _ *world) { a.Place.Shards, a.Place.Takeover = replacedB, new(shardmap.Takeover) }, false},
		"only a stranger says so":  {func(a *peer.Profile, _ *world) { a.Place.Shards, a.Place.RootID = replacedB, "G" }, false},
	} {
		w := newWorld()
		n := w.startShard(t, 1)
		c.arrange(w.nodes["a"], w)
		if n.lead(time.Minute, ""); (n.stopped != nil) != c.stops {
			t.Errorf("%s: it has stopped with %v", name, n.stopped)
		}
	}
}

func TestAGroupThatReturnsFindsAReadReplicaThatHasReplacedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{nodes: map[string]*peer.Profile{}}
		w.run("replica", "X", 0, "replica").Place = shardmap.Place{RootID: "B", Takeover: &shardmap.Takeover{Replaces: []string{"B"}, Won: true}}
		n := w.start(t, "b1", "B", shardmap.Place{}, slot.Range{})
		if n.askWhetherReplaced(t.Context()); n.stopped == nil {
			t.Error("it would serve")
		}
	})
}

func TestALeaderServesOnlyTheSlotsOfItsPlace(t *testing.T) {
	b, founding := threeShards.Slots(100), &shardmap.Record{Version: 1, RootID: "F", Slots: threeShards.Slots(100), Shards: threeShards}
	for name, c := range map[string]struct {
		place       shardmap.Place
		logged, own slot.Range
		obstacle    string
	}{
		"a detached copy":          {shardmap.Place{RootID: "copy", Detached: true}, b, slot.All, ""},
		"a shard founded anew":     {shardmap.Place{RootID: "F", First: 100, FoundingRecord: founding}, slot.Range{}, b, ""},
		"the log of another shard": {shardmap.Place{RootID: "F", First: 200}, b, b, "should have the shard at slot 200"},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := newWorld().start(t, "b1", "B", c.place, c.logged)
			if n.lead(time.Second, c.obstacle); n.replica.State().Slots() != c.own {
				t.Errorf("%s has the slots %v", name, n.replica.State().Slots())
			}
		})
	}
}

func TestTheFirstShardChoosesBetweenRivals(t *testing.T) {
	a := newWorld().startShard(t, 0)
	for _, c := range []struct {
		cluster         string
		dryRun, refused bool
		logged          string
	}{
		{cluster: "Y", dryRun: true, logged: "B"},
		{cluster: "X", logged: "X"},
		{cluster: "Y", refused: true, logged: "X"},
		{cluster: "X", logged: "X"}, // as after a lost answer
	} {
		shard := shardmap.Shard{First: 100, Generation: shardmap.Generation{Number: 2, Cluster: c.cluster}}
		verdict, err := a.Records.ServeClaim(t.Context(), a, &Claim{Shard: shard, Takeover: shardmap.Takeover{Follows: 1, LastIndex: 7}, DryRun: c.dryRun})
		if err != nil || verdict.Final != c.refused || (verdict.err() != nil) != c.refused || a.loggedForB() != c.logged {
			t.Errorf("%+v: the objection is %q, and the log has %s: %v", c, verdict.Objection, a.loggedForB(), err)
		}
	}
	if _, err := a.Records.ServeClaim(t.Context(), a, &Claim{Shard: threeShards[0]}); err == nil {
		t.Error("a shard judges a claim to its own slots")
	}
}

func TestWhatTheMapLearnsEntersTheLogOnceFromTheLevelThatHasGenerations(t *testing.T) {
	a := newWorld().startShard(t, 0)
	a.Map.Learn(replacedB, shardmap.NoShard)
	var entries []uint64
	for _, level := range []fsm.Level{2, 3, 3} {
		a.Records.Level = func() fsm.Level { return level }
		if err := a.Records.Update(a); err != nil {
			t.Fatal(err)
		}
		entries = append(entries, a.replica.Applied())
	}
	if !slices.Equal(entries, []uint64{1, 2, 2}) || a.loggedForB() != "X" {
		t.Errorf("the log grew as %v, and has %s", entries, a.loggedForB())
	}
}
