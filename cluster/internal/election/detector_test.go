package election

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
)

const (
	timeout = time.Second
	term    = 7
)

// A group is the network between the voters a to e, of which a is the leader, and runs no detector.
type group struct {
	voters      map[raft.ServerID]*voter
	leaderProbe error
	began       time.Time

	mu        sync.Mutex
	term      uint64
	campaigns []campaign
}

type campaign struct {
	by    raft.ServerID
	after time.Duration
}

// A voter is the Raft of one follower.
type voter struct {
	*Detector
	group               *group
	lastTerm, lastIndex uint64
	diskStalled         bool
}

func newGroup(t *testing.T) *group {
	g := &group{voters: map[raft.ServerID]*voter{}, term: term, began: time.Now(), leaderProbe: context.DeadlineExceeded}
	for _, id := range []raft.ServerID{"b", "c", "d", "e"} {
		v := &voter{group: g, lastTerm: term - 1, lastIndex: 10}
		v.Detector = NewDetector(t.Context(), Config{Self: id, Raft: v, Net: g, Views: view.New(t.Context(), id), ElectionTimeout: timeout})
		g.voters[id] = v
	}
	return g
}

func (g *group) Timeout(int) time.Duration { return timeout }

func (g *group) Probe(context.Context, string) (peer.Profile, error) {
	return peer.Profile{}, g.leaderProbe
}

func (g *group) Call(ctx context.Context, to peer.Target, _ peer.Method, body []byte) ([]byte, error) {
	if v := g.voters[to.ID]; v != nil {
		return peer.ServeJSON(ctx, body, v.ServeState)
	}
	<-ctx.Done()
	return nil, errors.New("no answer")
}

func (v *voter) State() raft.RaftState { return raft.Follower }
func (v *voter) LastIndex() uint64     { return v.lastIndex }
func (v *voter) LastTerm() uint64      { return v.lastTerm }
func (v *voter) DiskStalled() bool     { return v.diskStalled }

func (v *voter) Voters() []peer.Target {
	return []peer.Target{peertest.Node("a"), peertest.Node("b"), peertest.Node("c"), peertest.Node("d"), peertest.Node("e")}
}

func (v *voter) CurrentTerm() uint64 {
	v.group.mu.Lock()
	defer v.group.mu.Unlock()
	return v.group.term
}

func (v *voter) Campaign(context.Context, uint64) {
	g := v.group
	g.mu.Lock()
	defer g.mu.Unlock()
	g.term, g.campaigns = g.term+1, append(g.campaigns, campaign{v.cfg.Self, time.Since(g.began)})
}

// expect runs each voter for a while, and checks who has campaigned.
func (g *group) expect(t *testing.T, run func(*voter), want ...campaign) {
	t.Helper()
	for _, v := range g.voters {
		go run(v)
	}
	time.Sleep(4 * timeout)
	g.mu.Lock()
	defer g.mu.Unlock()
	if !slices.Equal(g.campaigns, want) {
		t.Errorf("the campaigns are %v, want %v", g.campaigns, want)
	}
}

func watch(v *voter) { v.Watch(v.cfg.Views.Set(peertest.Node("a"), term)) }

func (g *group) leaderDisconnects(probe error) {
	g.leaderProbe = probe
	for i, id := range []raft.ServerID{"e", "d", "c", "b"} { // one after another, so that the order is fixed
		time.AfterFunc(time.Duration(i+1)*time.Millisecond, func() { g.voters[id].Disconnected("a") })
	}
}

func TestTheVoterWithTheLongestLogCampaignsOnceAMajorityMissesTheLeader(t *testing.T) {
	const missed = timeout * 3 / 2
	for name, c := range map[string]struct {
		arrange func(*group)
		want    []campaign
	}{
		"the logs are equal":     {func(*group) {}, []campaign{{"e", missed}}},
		"one has a later term":   {func(g *group) { g.voters["c"].lastTerm, g.voters["c"].lastIndex = term, 9 }, []campaign{{"c", missed}}},
		"one has more entries":   {func(g *group) { g.voters["c"].lastIndex++ }, []campaign{{"c", missed}}},
		"one has a stalled disk": {func(g *group) { g.voters["e"].diskStalled = true }, []campaign{{"d", missed}}},
		"one is silent too":      {func(g *group) { delete(g.voters, "e") }, []campaign{{"d", missed + timeout/5}}},
		"two are busy with a request of the leader": {func(g *group) {
			g.voters["b"].LeaderContact()
			g.voters["c"].LeaderContact()
		}, nil},
		"two heard the leader later": {func(g *group) {
			time.AfterFunc(timeout/2, g.voters["b"].LeaderContact())
			time.AfterFunc(timeout/2, g.voters["c"].LeaderContact())
		}, []campaign{{"e", missed + timeout/2}}},
		"the term has moved on":         {func(g *group) { g.term++ }, nil},
		"the leader only reconnects":    {func(g *group) { g.leaderDisconnects(nil) }, []campaign{{"e", missed}}},
		"the leader's host is silent":   {func(g *group) { g.leaderDisconnects(context.DeadlineExceeded) }, []campaign{{"e", missed}}},
		"the leader's process has died": {func(g *group) { g.leaderDisconnects(syscall.ECONNREFUSED) }, []campaign{{"e", time.Millisecond + wait.Retry}}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := newGroup(t)
				c.arrange(g)
				g.expect(t, watch, c.want...)
			})
		})
	}
}

func TestANewShardElectsOnceMostOfItsVotersHaveBranchedTheirLogs(t *testing.T) {
	for branched, want := range map[string][]campaign{"de": nil, "cde": {{"c", timeout / 5}}} {
		synctest.Test(t, func(t *testing.T) {
			g := newGroup(t)
			for _, id := range branched {
				g.voters[raft.ServerID(id)].lastIndex = 12
			}
			g.expect(t, func(v *voter) { v.ElectFirstLeader(term, 10, 5) }, want...)
		})
	}
}
