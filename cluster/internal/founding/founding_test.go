package founding

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
)

const listening = 250 * time.Millisecond

// A world is the nodes that answer, by their addresses. It begins with the empty peers x, y and z.
type world struct {
	mu    sync.Mutex // guards the profiles, while founders run
	nodes map[string]*node
	asked []string // what the leaders of shards were asked to do
}

// A node is a Founder's Store, Map and networks.
type node struct {
	shardcall.Network
	world   *world
	founder *Founder
	profile peer.Profile
	shard   shardcall.Status
	callers []peer.Caller

	rootID  string
	entered time.Time
	outcome error // why it waits, or has stopped
}

func newWorld() *world {
	w, peers := &world{nodes: map[string]*node{}}, []string{"x", "y", "z"}
	for _, name := range peers {
		n := w.add(name, "", "")
		n.profile.Peers, n.profile.FoundingLevel = peers, uint8(fsm.MaxLevel)
		n.founder = &Founder{
			Self: n.profile.Target, Store: n, Map: n, Finder: &discovery.Finder{Net: n, Peers: peers}, Calls: &shardcall.Client{Net: n, Map: n},
			ListenUntil: time.Now().Add(listening), Waiting: func(err error) { n.outcome = err }, Log: slog.New(slog.DiscardHandler),
		}
	}
	return w
}

func (w *world) add(name, cluster, leader string) *node {
	w.nodes[name] = &node{world: w, profile: peer.Profile{Target: peertest.Node(name), Cluster: cluster, Leader: peertest.Node(leader), Level: 3}}
	return w.nodes[name]
}

// run runs the founders of the nodes that are empty, for a while.
func (w *world) run(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 4*listening)
	defer cancel()
	var wg sync.WaitGroup
	for _, n := range w.nodes {
		if n.founder != nil {
			wg.Go(func() {
				if err := n.founder.Run(ctx); ctx.Err() == nil {
					n.outcome = err
				}
			})
		}
	}
	wg.Wait()
}

// expectEmpty checks that no founder has entered a group, and the reason that x gives.
func (w *world) expectEmpty(t *testing.T, why string) {
	t.Helper()
	for name, n := range w.nodes {
		if !n.entered.IsZero() {
			t.Errorf("%s has entered cluster %s", name, n.profile.Cluster)
		}
	}
	if got := fmt.Sprint(w.nodes["x"].outcome); !strings.Contains(got, why) {
		t.Errorf("x says %q, want %q", got, why)
	}
}

// expectOneGroup checks that x, y and z have entered the same group, and returns the profile of z.
func (w *world) expectOneGroup(t *testing.T) peer.Profile {
	t.Helper()
	for _, name := range []string{"x", "y", "z"} {
		if n := w.nodes[name]; n.entered.IsZero() || n.profile.Cluster != w.nodes["x"].profile.Cluster {
			t.Fatalf("%s is in cluster %q, and says: %v", name, n.profile.Cluster, n.outcome)
		}
	}
	return w.nodes["z"].profile
}

func (n *node) EnterCluster(cluster string, founders raft.Configuration, level uint8, place shardmap.Place) error {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	n.profile.Cluster, n.profile.Founders, n.profile.Level, n.profile.Place, n.entered = cluster, founders, level, place, time.Now()
	return nil
}

func (n *node) RootID() string                       { return n.rootID }
func (n *node) Adopt(_ string, place shardmap.Place) { n.rootID = place.RootID }
func (n *node) Known() shardmap.Shards               { return nil }
func (n *node) Leads() int                           { return shardmap.NoShard }
func (n *node) Learn(shardmap.Shards, int)           {}
func (n *node) Callers(time.Duration) []peer.Caller  { return n.callers }
func (n *node) HandshakeTimeout() time.Duration      { return time.Second }

func (n *node) ProbeAs(_ context.Context, addr string, _ peer.ProbeKind) (peer.Profile, error) {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	other := n.world.nodes[addr]
	if other == nil {
		return peer.Profile{}, syscall.ECONNREFUSED
	}
	p := other.profile
	if p.Cluster == "" && other.founder != nil {
		p.FoundingObstacle = other.founder.Obstacle()
	}
	return p, nil
}

func (n *node) CallWithin(_ context.Context, to peer.Target, _ time.Duration, _ peer.Method, _ []byte) ([]byte, error) {
	if other := n.world.nodes[to.Addr]; other != nil && other.shard.Cluster != "" {
		return json.Marshal(other.shard)
	}
	return nil, syscall.ECONNREFUSED
}

func TestTheFirstPeerFoundsAfterListeningAndTheOthersFindThemselvesAmongItsFounders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		slowest := w.nodes["z"]
		slowest.founder.ListenUntil, slowest.profile.FoundingLevel = time.Now().Add(2*listening), 2
		w.run(t)
		p := w.expectOneGroup(t)
		if len(p.Founders.Servers) != 3 || p.Level != 2 {
			t.Errorf("it was founded by %v at level %d", p.Founders, p.Level)
		}
		if w.nodes["x"].entered.Before(slowest.founder.ListenUntil) {
			t.Error("it was founded while z was still listening")
		}
	})
}

func TestEmptyNodesStayEmptyWhileTheyMayHaveLostTheirDisks(t *testing.T) {
	for why, arrange := range map[string]func(*world){
		"connection refused":           func(w *world) { delete(w.nodes, "z") },
		"z was given other peers":      func(w *world) { w.nodes["z"].profile.Peers = []string{"z"} },
		"y and z are the same node":    func(w *world) { w.nodes["z"] = &node{profile: w.nodes["y"].profile} },
		"z is being called by replica": func(w *world) { w.nodes["z"].callers = []peer.Caller{{Cluster: "A", Addr: "replica"}} },
		"z is taken for a shard by a":  func(w *world) { w.nodes["z"].callers = []peer.Caller{{Cluster: "A", Addr: "a", RootID: "A"}} },
		"cluster A has no leader":      func(w *world) { w.add("z", "A", "") },
		"or recover it from z":         func(w *world) { w.add("z", "A", "dead leader") },
		"yet to take over its shard":   func(w *world) { w.add("z", "A", "z").profile.Place.Takeover = new(shardmap.Takeover) },
		"this node's release has only": func(w *world) { w.add("z", "A", "z").profile.Level = uint8(fsm.MaxLevel) + 1 },
		"z was given --shard-of":       func(w *world) { w.add("z", "A", "").profile.Place.AwaitingSplit = true },
	} {
		t.Run(why, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld()
				arrange(w)
				w.run(t)
				w.expectEmpty(t, why)
			})
		})
	}
}

func TestAnEmptyNodeJoinsAGroupThatHasALeader(t *testing.T) {
	for name, arrange := range map[string]func(*world){
		"it is a peer": func(w *world) { w.add("z", "A", "z") },
		"it calls for a member": func(w *world) {
			w.add("a", "A", "a")
			w.nodes["x"].callers = []peer.Caller{{Cluster: "A", Addr: "a", ExpectsMember: true}}
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld()
			arrange(w)
			w.run(t)
			if x := w.nodes["x"]; x.profile.Cluster != "A" || len(x.profile.Founders.Servers) > 0 {
				t.Errorf("%s: x has the profile %+v, and says: %v", name, x.profile, x.outcome)
			}
		})
	}
}

func TestAnEmptyNodeOfTheFirstShardDoesNotJoinOneThatHasSplitFromIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		// The first shard has been recovered at another address, so the map no longer names x.
		w.add("b", "B", "b").profile.Place = shardmap.Place{RootID: "A", First: 100, Shards: shardmap.Shards{{Addrs: []string{"survivor"}}, {First: 100, Addrs: []string{"b"}}}}
		w.nodes["x"].callers = []peer.Caller{{Cluster: "A", Addr: "b", ExpectsMember: true}}
		w.run(t)
		w.expectEmpty(t, "is being called by b")
	})
}

func (n *node) Summary() (shardmap.Shards, shardmap.Digest) { return n.Known(), n.Known().Digest() }
