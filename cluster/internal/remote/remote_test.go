package remote

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/replica/replicatest"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/host/hosttest"
	"github.com/zraft/zraft/internal/resp"
)

// A cluster is a node of one shard, and the nodes b1 and b2 of the shard at slot 100.
type cluster struct {
	*Shard
	replica *replica.Replica // which both have

	mu       sync.Mutex
	leader   string
	dieAfter bool // the leader fails just after its next commit
	dispute  error
	limits   fsm.Limits // of the latest entry
}

var known = shardmap.Shard{First: 100, Addrs: []string{"b1", "b2"}, Cluster: "B", Generation: shardmap.Generation{Number: 1, Cluster: "B"}}

func start(t *testing.T, theirCluster string) *cluster {
	c, network := &cluster{replica: replicatest.New(t), leader: "b1"}, new(hosttest.Network)
	for _, name := range known.Addrs {
		n := &node{cluster: c, name: name, id: theirCluster}
		n.server = Server{
			Leader: n, Shard: n, Views: view.New(t.Context(), ""), Level: func() fsm.Level { return fsm.MaxLevel },
			Applied: c.replica.Applied, Log: new(events.Log), ElectionTimeout: time.Second,
		}
		peertest.Start(t, network, theirCluster, peer.Options{Self: peertest.Node(name), ShardHandler: n.handle})
	}
	calls := &shardcall.Client{
		Net: peertest.Start(t, network, "A", peer.Options{Self: peertest.Node("a")}), Map: c, ElectionTimeout: time.Second, RequestTimeout: 5 * time.Second,
	}
	c.Shard = New(t.Context(), Config{
		Calls: calls, Map: c, OwnViews: view.New(t.Context(), "a"), Operations: new(atomic.Uint64), Watchers: new(events.KeyWatchers),
		Subscriptions: new(events.Subscriptions),
		AwaitParent:   func(*Shard) bool { return true },
	}, known)
	c.Start()
	return c
}

func (c *cluster) Place() shardmap.Place      { return shardmap.Place{Shards: c.Known()} }
func (c *cluster) Known() shardmap.Shards     { return shardmap.Shards{{}, known} }
func (c *cluster) Leads() int                 { return shardmap.NoShard }
func (c *cluster) Learn(shardmap.Shards, int) {}

func (c *cluster) NoteDispute(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dispute = err
}

type node struct {
	*cluster
	name, id string
	server   Server
}

func (n *node) handle(ctx context.Context, _ raft.ServerID, method peer.Method, body []byte) ([]byte, error) {
	body, err := shardcall.Receive(shardmap.Place{First: known.First}, body)
	switch {
	case err != nil:
		return nil, err
	case method == peer.ProposeRemote:
		return n.server.Apply(body)
	case method == peer.ReadRemote:
		return n.server.Query(body)
	case method == peer.Events:
		return n.server.Events(ctx, body)
	}
	return peer.ServeJSON(ctx, body, func(_ context.Context, r *shardcall.StatusRequest) (shardcall.Status, error) {
		wait.Sleep(ctx, r.Hold)
		return shardcall.Status{Cluster: n.id, First: known.First, Leads: n.Serving(), Level: fsm.MaxLevel}, nil
	})
}

func (n *node) Serving() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.leader == n.name
}

func (n *node) Propose(e entry.Entry) (replica.Outcome, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.leader != n.name {
		return replica.Outcome{}, call.ErrNotLeader
	}
	outcome := n.replica.Apply(&raft.Log{Index: n.replica.Applied() + 1, Term: 1, Data: e.Encode()}).(replica.Outcome)
	if n.limits = e.Limits; n.dieAfter {
		n.leader, n.dieAfter = "b2", false
		return replica.Outcome{}, raft.ErrLeadershipLost
	}
	return outcome, nil
}

func (n *node) Limits() fsm.Limits                   { return fsm.Limits{Work: 777} }
func (n *node) Sync(context.Context) (uint64, error) { return 0, nil }

func (n *node) Read(r batch.Request) ([]resp.Reply, error) {
	return n.replica.State().Query(fsm.Query{Ops: r.Ops, Stale: true})
}

func request(command string) batch.Request {
	return batch.Request{Ops: replicatest.Ops(command), Count: 1}
}

func expect(t *testing.T, want int) func([]resp.Reply, error) {
	return func(replies []resp.Reply, err error) {
		t.Helper()
		if err != nil || replies[0].Int() != want {
			t.Errorf("got %v, %v; want %d", replies, err, want)
		}
	}
}

func TestAWriteWhoseLeaderFailsIsAppliedOnceAndAnsweredByTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, "B")
		expect(t, 1)(c.Write(request("APPEND k x")).Wait())
		c.mu.Lock()
		c.dieAfter = true
		c.mu.Unlock()
		expect(t, 2)(c.Write(request("APPEND k x")).Wait())
		costly := request("STRLEN k")
		costly.Costly = true
		expect(t, 2)(c.Read(costly))
		expect(t, 2)(c.Read(request("STRLEN k")))
		if c.replica.Applied() != 3 || c.Leader().Leader.Addr != "b2" || c.limits.Work != 777 {
			t.Errorf("the log has %d entries with the limits %+v, and %v leads", c.replica.Applied(), c.limits, c.Leader().Leader)
		}
	})
}

func TestALeaderOfAnotherGenerationIsNotBelieved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, "a recovered copy")
		if _, err := c.Write(request("INCR n")).Wait(); !errors.Is(err, call.ErrUnavailable) || c.replica.Applied() != 0 {
			t.Errorf("got %v, with %d entries", err, c.replica.Applied())
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.dispute == nil || !strings.Contains(c.dispute.Error(), "b1 answers for the shard at slot 100") {
			t.Errorf("the dispute is %v", c.dispute)
		}
	})
}

func TestALaterGenerationEndsTheViewOfAnEarlierOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, "B")
		synctest.Wait()
		v, moved := c.Leader(), known
		moved.Addrs = []string{"elsewhere"}
		if c.Heard(moved, known, false); !v.Known() || v.Ctx.Err() != nil || strings.Join(c.Addrs(), " ") != "b1 b2 elsewhere" {
			t.Errorf("after other addresses, the view is %+v and the addresses are %v", v, c.Addrs())
		}
		moved.Generation = known.Generation.Next("B2")
		if c.Heard(moved, known, false); v.Ctx.Err() == nil {
			t.Error("the view goes on")
		}
	})
}

func (c *cluster) Summary() (shardmap.Shards, shardmap.Digest) { return c.Known(), c.Known().Digest() }
