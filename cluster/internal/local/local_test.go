package local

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
	"github.com/zraft/zraft/cluster/internal/leader"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/replica/replicatest"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/host/hosttest"
	"github.com/zraft/zraft/internal/resp"
)

// A group is a leader, whose log commits at once, and a follower, which applies that log only when told to.
type group struct {
	leader, follower *node
	down             atomic.Bool // the leader has no majority

	mu  sync.Mutex
	log []*raft.Log
}

type node struct {
	*Shard
	*group
	replica       *replica.Replica
	awaitingSplit atomic.Bool
}

func start(t *testing.T) *group {
	g, network := new(group), new(hosttest.Network)
	newNode := func(name string) *node {
		n, views := &node{group: g, replica: replicatest.New(t)}, view.New(t.Context(), raft.ServerID(name))
		views.Set(peertest.Node("leader"), 1)
		n.Shard = New(t.Context(), Config{
			Raft: g, Leader: g, Replica: n.replica, Level: g, Views: views, RequestTimeout: 5 * time.Second, Now: time.Now,
			Net:           peertest.Start(t, network, "c", peer.Options{Self: peertest.Node(name), Handler: n.handle}),
			AwaitingSplit: n.awaitingSplit.Load, LastBusy: n.replica.LastBusy,
		})
		go n.ServeWrites()
		go n.ServeReads()
		return n
	}
	g.leader, g.follower = newNode("leader"), newNode("follower")
	g.leader.replica.SetLeading(true)
	return g
}

func (n *node) handle(ctx context.Context, from raft.ServerID, method peer.Method, body []byte) ([]byte, error) {
	switch method {
	case peer.Propose:
		return n.ServePropose(body)
	case peer.ReadIndex:
		return n.ServeReadIndex(from, body)
	default:
		return n.ServeRead(ctx, body)
	}
}

func (g *group) Get() fsm.Level      { return fsm.MaxLevel }
func (g *group) Reach(fsm.Level)     {}
func (g *group) CurrentTerm() uint64 { return 1 }
func (g *group) CommitIndex() uint64 { return g.leader.replica.Applied() }
func (g *group) Serving() bool       { return !g.down.Load() }

func (g *group) ReadIndex(context.Context, leader.Witness) (leader.ReadIndex, error) {
	if g.down.Load() {
		return leader.ReadIndex{}, call.ErrNotLeader
	}
	return leader.ReadIndex{Index: g.CommitIndex(), Time: time.Now().UnixMilli()}, nil
}

func (g *group) Propose(e entry.Entry) (replica.Outcome, error) {
	if g.down.Load() {
		return replica.Outcome{}, call.ErrNotLeader
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	e.Time = time.Now().UnixMilli()
	g.log = append(g.log, &raft.Log{Index: uint64(len(g.log) + 1), Term: 1, Data: e.Encode()})
	return g.leader.replica.Apply(g.log[len(g.log)-1]).(replica.Outcome), nil
}

func (g *group) replicate() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, l := range g.log {
		g.follower.replica.Apply(l)
	}
}

func request(command string) batch.Request {
	return batch.Request{Ops: replicatest.Ops(command), Count: 1}
}

// text returns the only reply, or else the error.
func text(replies []resp.Reply, err error) string {
	if err != nil {
		return err.Error()
	}
	data, _ := replies[0].Bytes(1 << 30)
	return strings.TrimSpace(string(data))
}

func (n *node) write(command string) string { return text(n.Writes.Push(request(command)).Wait()) }

func equal(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %.100q, want %q", got, want)
	}
}

func TestAFollowerThatIsBehindStillSeesEveryWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		equal(t, g.leader.write("INCR n"), ":1")
		equal(t, g.follower.write("INCR n"), ":2")
		equal(t, text(g.follower.Read(request("EXISTS n"))), ":1") // on the leader
		equal(t, text(g.follower.ReadStale(request("EXISTS n"))), ":0")

		g.follower.SetLimits(fsm.Limits{Work: 100}) // which only its own replica would keep to
		began := time.Now()
		time.AfterFunc(time.Second, g.replicate)
		if equal(t, text(g.follower.Read(request("EXISTS n"))), ":1"); time.Since(began) != time.Second {
			t.Errorf("the read took %v", time.Since(began))
		}
	})
}

func TestALargeReplyComesFromTheOwnReplica(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		equal(t, g.leader.write("SETRANGE k 9000000 x"), ":9000001")
		time.AfterFunc(time.Second, g.replicate)
		if got := g.follower.write("GETDEL k"); !strings.HasPrefix(got, "$9000001\r\n") {
			t.Errorf("got %.100q", got)
		}
	})
}

func TestOnlyStaleReadsAreServedWithoutAMajority(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		equal(t, g.leader.write("INCR n"), ":1")
		g.replicate()
		g.down.Store(true)
		for _, n := range []*node{g.leader, g.follower} {
			equal(t, n.write("INCR n"), call.ErrUnavailable.Error())
			equal(t, text(n.Read(request("EXISTS n"))), call.ErrUnavailable.Error())
			equal(t, text(n.ReadStale(request("EXISTS n"))), ":1")
			if _, err := n.Sync(t.Context()); !errors.Is(err, call.ErrUnavailable) {
				t.Errorf("Sync gives %v", err)
			}
		}
	})
}

func TestANodeThatWaitsForASplitServesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := start(t)
		g.follower.awaitingSplit.Store(true)
		equal(t, g.follower.write("INCR n"), call.ErrUnavailable.Error())
		equal(t, text(g.follower.Read(request("EXISTS n"))), call.ErrUnavailable.Error())
	})
}

func TestOnlyAnEntryExpiresAKey(t *testing.T) {
	for _, costly := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			g := start(t)
			equal(t, g.leader.write("SET k v EX 1"), "+OK")
			time.Sleep(2 * time.Second)
			read := request("EXISTS k")
			read.Costly = costly
			equal(t, text(g.leader.Read(read)), ":0")
			if len(g.log) != 2 || strings.Contains(string(g.log[1].Data), "EXISTS") == costly {
				t.Errorf("with costly %v, the log has %d entries, and ends with %q", costly, len(g.log), g.log[len(g.log)-1].Data)
			}
		})
	}
}
