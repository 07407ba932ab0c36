package leader

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/replica/replicatest"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
)

const term = 5

// A group is the voters a, b and c as a, their leader, finds them. Its log commits at once.
type group struct {
	*Leader
	replica   *replica.Replica
	views     *view.Current
	candidate atomic.Bool

	mu      sync.Mutex
	terms   map[raft.ServerID]uint64 // of the voters that answer
	kinds   []entry.Kind             // in the log
	failure error                    // of the next append
}

func start(t *testing.T) (*group, *Term) {
	g := &group{replica: replicatest.New(t), views: view.New(t.Context(), "a"), terms: map[raft.ServerID]uint64{"b": term, "c": term}}
	g.Leader = New(Config{
		Self: "a", Raft: g, Replica: g.replica, Shard: g, Net: g, Views: g.views, Level: func() fsm.Level { return fsm.MaxLevel },
		ElectionTimeout: time.Second, Now: time.Now, Log: slog.New(slog.DiscardHandler),
		ClockAhead: prometheus.NewGauge(prometheus.GaugeOpts{}), ClockSetBacks: prometheus.NewCounter(prometheus.CounterOpts{}),
	})
	g.replica.SetLeading(true)
	return g, g.Begin(g.views.Set(peertest.Node("a"), term))
}

func serve(t *testing.T) (*group, *Term) {
	g, first := start(t)
	first.Serve()
	return g, first
}

func (g *group) State() raft.RaftState     { return raft.Leader }
func (g *group) CurrentTerm() uint64       { return term }
func (g *group) CommitIndex() uint64       { return g.replica.Applied() }
func (g *group) LastIndex() uint64         { return g.replica.Applied() }
func (g *group) RootID() string            { return "root" }
func (g *group) Candidate() bool           { return g.candidate.Load() }
func (g *group) Timeout(int) time.Duration { return time.Second }

func (g *group) Voters() []peer.Target {
	return []peer.Target{peertest.Node("a"), peertest.Node("b"), peertest.Node("c")}
}

func (g *group) Call(_ context.Context, to peer.Target, _ peer.Method, _ []byte) ([]byte, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if theirs, up := g.terms[to.ID]; up {
		return call.Numbers(theirs, uint64(time.Now().UnixMicro())), nil
	}
	return nil, errors.New("it is down")
}

type future struct {
	raft.ApplyFuture
	outcome replica.Outcome
	err     error
}

func (f future) Error() error  { return f.err }
func (f future) Response() any { return f.outcome }

func (g *group) Apply(data []byte, _ time.Duration) raft.ApplyFuture {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.failure != nil {
		return future{err: g.failure}
	}
	g.kinds = append(g.kinds, entry.Kind(data[1]))
	return future{outcome: g.replica.Apply(&raft.Log{Index: uint64(len(g.kinds)), Term: term, Data: data}).(replica.Outcome)}
}

func (g *group) set(change func()) {
	synctest.Wait()
	g.mu.Lock()
	defer g.mu.Unlock()
	change()
}

func batch(commands ...string) entry.Entry {
	return entry.Entry{Level: fsm.MaxLevel, Kind: entry.Batch, Origin: 1, Sequence: 1, Payload: replicatest.Ops(commands...)}
}

func TestALeaderServesOnlyBetweenServeAndTheEndOfItsView(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, first := start(t)
		check := func(when string, want bool) {
			t.Helper()
			_, writeErr := g.Propose(entry.Entry{Kind: entry.Tick})
			_, readErr := g.ReadIndex(t.Context(), Witness{})
			if g.Serving() != want || errors.Is(writeErr, call.ErrNotLeader) == want || errors.Is(readErr, call.ErrNotLeader) == want {
				t.Errorf("%s: serving is %v, a write gets %v, and a read %v", when, g.Serving(), writeErr, readErr)
			}
		}
		if len(g.kinds) != 1 || g.kinds[0] != entry.NewTerm {
			t.Errorf("a term begins with %v", g.kinds)
		}
		check("before Serve", false)
		first.Serve()
		check("after Serve", true)
		g.candidate.Store(true)
		check("as a candidate", false)
		g.candidate.Store(false)
		next := g.Begin(g.views.Set(peertest.Node("a"), term))
		check("in the next view", false)
		next.Serve()
		first.Serve()
		check("after a late Serve of the old term", true)
	})
}

func TestAReadIndexNeedsAMajorityThatHasNotMovedOn(t *testing.T) {
	for name, tt := range map[string]struct {
		terms   map[raft.ServerID]uint64
		witness Witness
		want    bool
	}{
		"one voter answers":              {terms: map[raft.ServerID]uint64{"c": term}, want: true},
		"none answers, as they once did": {},
		"both have moved on":             {terms: map[raft.ServerID]uint64{"b": term + 1, "c": term + 1}},
		"a voter asks":                   {witness: Witness{"b", term}, want: true},
		"a voter of a later term asks":   {terms: map[raft.ServerID]uint64{"c": term}, witness: Witness{"b", term + 1}},
		"a member without a vote asks":   {witness: Witness{"d", term}},
	} {
		synctest.Test(t, func(t *testing.T) {
			g, _ := serve(t)
			g.set(func() { g.terms = tt.terms })
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			if at, err := g.ReadIndex(ctx, tt.witness); (err == nil) != tt.want || err == nil && at != (ReadIndex{1, time.Now().UnixMilli()}) {
				t.Errorf("%s: got %+v, %v", name, at, err)
			}
		})
	}
}

func TestAProposalIsRefusedOnlyIfItHasChangedNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, _ := serve(t)
		for failure, refused := range map[error]bool{
			raft.ErrNotLeader: true, raft.ErrEnqueueTimeout: true, raft.ErrLeadershipLost: false, raft.ErrRaftShutdown: false,
		} {
			g.set(func() { g.failure = failure })
			if _, err := g.Propose(batch("INCR n")); !errors.Is(err, failure) || errors.Is(err, peer.ErrRefused) != refused {
				t.Errorf("%v comes back as %v", failure, err)
			}
		}
		g.set(func() { g.failure = nil })
		old := batch("INCR n")
		old.Level--
		_, levelErr := g.Propose(old)
		resume, _ := g.Pause(g.views.Get())
		_, pausedErr := g.Propose(batch("INCR n"))
		if _, again := g.Pause(g.views.Get()); again || !errors.Is(levelErr, peer.ErrRefused) || !errors.Is(pausedErr, peer.ErrRefused) || len(g.kinds) != 1 {
			t.Errorf("at a lower level: %v; while paused: %v; paused twice: %v; the log has %v", levelErr, pausedErr, again, g.kinds)
		}
		resume()
		if outcome, err := g.Propose(batch("INCR n")); err != nil || outcome.Replies[0].Int() != 1 {
			t.Errorf("got %+v, %v", outcome, err)
		}
	})
}

func TestALargeBatchEntersTheLogInPieces(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, _ := serve(t)
		const size = 4*pieceBytes + 1
		outcome, err := g.Propose(batch("SET k "+strings.Repeat("v", size), "STRLEN k"))
		if err != nil || outcome.Replies[1].Int() != size {
			t.Fatalf("got %+v, %v", outcome, err)
		}
		var kinds []byte
		for _, kind := range g.kinds[1:] {
			kinds = append(kinds, byte(kind))
		}
		if want := append(bytes.Repeat([]byte{byte(entry.Piece)}, 5), byte(entry.Assembled)); !bytes.Equal(kinds, want) {
			t.Errorf("the log has the kinds %v", kinds)
		}
	})
}

func TestAChangeOfTheRecordFailsIfAnotherCameFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, _ := serve(t)
		if err := g.ChangeRecord(func(*shardmap.Record) error { return nil }); err != nil || g.replica.Record().RootID != "root" {
			t.Fatalf("got %+v, %v", g.replica.Record(), err)
		}
		err := g.ChangeRecord(func(r *shardmap.Record) error {
			r.Version, r.NewShardNodes = r.Version+1, []string{"x"} // as if it rested on a record that the log lacks
			return nil
		})
		if !errors.Is(err, peer.ErrRefused) || g.replica.Record().NewShardNodes != nil {
			t.Errorf("got %+v, %v", g.replica.Record(), err)
		}
	})
}

func TestTicksAreAppendedOnlyWhenAKeyIsDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, first := serve(t)
		go first.KeepTime()
		if _, err := g.Propose(batch("SET k v EX 60")); err != nil {
			t.Fatal(err)
		}
		if time.Sleep(59 * time.Second); g.replica.Applied() != 2 {
			t.Errorf("an idle leader has come to index %d", g.replica.Applied())
		}
		if time.Sleep(time.Second + 2*expiryInterval); g.replica.State().Keys() != 0 || g.replica.Applied() != 3 {
			t.Errorf("%d keys are left at index %d", g.replica.State().Keys(), g.replica.Applied())
		}
	})
}
