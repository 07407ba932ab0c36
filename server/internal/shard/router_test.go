package shard

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/server/internal/servertest"
)

// A fakeGroup is a state machine without a log.
type fakeGroup struct {
	cluster.Group
	state    *fsm.State
	err      error
	requests int
}

func (g *fakeGroup) Read(r cluster.Request) ([]resp.Reply, error) {
	if g.requests++; g.err != nil {
		return nil, g.err
	}
	return g.state.Apply(1, r.Ops, true)
}

func (g *fakeGroup) ReadStale(r cluster.Request) ([]resp.Reply, error) {
	return g.state.Apply(1, r.Ops, true)
}

// A fakeNode is in the lower of two shards. Until it has heard of the split, its map has one.
type fakeNode struct {
	*fakeGroup
	upper        *fakeGroup
	known, later *cluster.Map
}

func (n *fakeNode) State() *fsm.State                         { return n.state }
func (n *fakeNode) Map() *cluster.Map                         { return n.known }
func (n *fakeNode) Sync(context.Context) (uint64, error)      { return 0, n.err }
func (n *fakeNode) Level() fsm.Level                          { return fsm.MaxLevel }
func (n *fakeNode) RequestTimeout() time.Duration             { return 5 * time.Second }
func (n *fakeNode) Status() cluster.Status                    { return cluster.Status{} }
func (n *fakeNode) Overview(context.Context) cluster.Overview { return cluster.Overview{} }

func (n *fakeNode) AwaitMap(old *cluster.Map) bool {
	n.known = n.later
	return n.known != old
}

func newRouter() (Router, *fakeNode) {
	n := &fakeNode{fakeGroup: &fakeGroup{state: fsm.New()}, upper: &fakeGroup{state: fsm.New()}}
	n.known = &cluster.Map{Shards: []cluster.Shard{{Group: n, Slots: slot.All}}}
	n.later = n.known
	return Router{node: n, write: func(g cluster.Group, r cluster.Request) future {
		replies, err := g.Read(r)
		return result{replies, err}
	}}, n
}

// split leaves the keys b and c with the node, and gives a and d to the upper shard.
func (n *fakeNode) split() {
	lower, upper := slot.Range{End: slot.Count / 2}, slot.Range{First: slot.Count / 2, End: slot.Count}
	n.state.Own(lower)
	n.upper.state.Own(upper)
	n.later = &cluster.Map{Shards: []cluster.Shard{{Group: n, Slots: lower}, {Group: n.upper, Slots: upper}}}
}

func newShardedClient() (*Client, *fakeNode) {
	r, n := newRouter()
	n.split()
	n.known = n.later
	return r.NewClient(), n
}

func request(pipeline string) (r cluster.Request) {
	for line := range strings.SplitSeq(pipeline, ";") {
		r.Ops, r.Count = fsm.Op{Args: servertest.Args(line)}.Append(r.Ops), r.Count+1
	}
	return r
}

func want(t *testing.T, c *Client, mode Mode, pipeline, prefix string) {
	t.Helper()
	replies, err := c.Do(request(pipeline), mode)
	got := servertest.Show(replies...)
	if err != nil {
		got = err.Error()
	}
	if !strings.HasPrefix(got, prefix) {
		t.Errorf("%s gives %s, want %s", pipeline, got, prefix)
	}
}

func TestAPipelineTakesOneRequestToEachShardAndKeepsItsOrder(t *testing.T) {
	c, n := newShardedClient()
	want(t, c, Write, "INCR a; INCRBY b 10; INCR a; GET b", `1 10 2 "10"`)
	if n.requests != 1 || n.upper.requests != 1 {
		t.Errorf("the shards had %d and %d requests", n.requests, n.upper.requests)
	}
}

func TestCommandsOnSeveralSlots(t *testing.T) {
	c, n := newShardedClient()
	want(t, c, Write, "SET a 1; SET b 2; SET d 4; DBSIZE; SET c 3", "OK OK OK 3 OK")
	want(t, c, Read, "MGET a b none d c", `["1" "2" nil "4" "3"]`)
	want(t, c, Write, "DEL a b none; RENAME c d", "2 CROSSSLOT")
	if got := n.state.CrossSlot(); got != 1 {
		t.Errorf("%d refusals were counted", got)
	}
}

func TestAScanMeetsEveryShard(t *testing.T) {
	c, _ := newShardedClient()
	want(t, c, Write, "SET a 1; SET b 2", "OK OK")
	cursor := fmt.Sprint(slot.Count / 2 << 32)
	want(t, c, Read, "SCAN 0; SCAN "+cursor, `["`+cursor+`" ["b"]] ["0" ["a"]]`)
}

func TestARequestThatMeetsASplitIsSentAgainOnce(t *testing.T) {
	r, n := newRouter()
	n.split()
	want(t, r.NewClient(), Write, "INCR a; INCR b", "1 1")

	r, n = newRouter()
	n.split()
	if replies, err := r.Begin(request("INCR a; INCR b"))(); servertest.Show(replies...) != "1 1" {
		t.Errorf("Begin gives %s, %v", servertest.Show(replies...), err)
	}

	r, n = newRouter()
	n.split()
	n.later = n.known // the node never hears of the new shard
	want(t, r.NewClient(), Write, "INCR a", "CLUSTERDOWN")
}

func TestAShardThatFailsCostsOnlyItsOwnKeysAndOneWait(t *testing.T) {
	c, n := newShardedClient()
	n.upper.err = cluster.ErrUncertain
	replies, _ := c.Do(request("INCR a; GET a; INCR b"), Write)
	var codes []string
	for _, reply := range replies[:2] {
		codes = append(codes, string(reply.ErrorCode()))
	}
	if !slices.Equal(codes, []string{"UNCERTAIN", "CLUSTERDOWN"}) || replies[2].Int() != 1 {
		t.Errorf("got %s", servertest.Show(replies...))
	}
	n.upper.err = nil
	want(t, c, Write, "INCR d", "CLUSTERDOWN")
	if !c.Failed(slot.Of([]byte("d"))) || c.Failed(slot.Of([]byte("b"))) || n.upper.requests != 1 {
		t.Errorf("the shard that is down had %d requests", n.upper.requests)
	}
	c.Reset()
	want(t, c, Write, "INCR d", "1")
}

func TestAfterTheOnlyShardFailsOnlyStaleReadsRun(t *testing.T) {
	r, n := newRouter()
	c := r.NewClient()
	n.err = cluster.ErrUncertain
	want(t, c, Write, "INCR a", "UNCERTAIN")
	n.err = nil
	want(t, c, Read, "GET a", "CLUSTERDOWN")
	want(t, c, ReadStale, "GET a", "nil")
	if err := c.Sync(); !errors.Is(err, cluster.ErrUnavailable) {
		t.Errorf("Sync gives %v", err)
	}
}

func TestOneTurn(t *testing.T) {
	c, _ := newShardedClient()
	for pipeline, want := range map[string]bool{"LPUSH a 1; LPUSH d 1": true, "LPUSH a 1; LPUSH b 1": false, "LPUSH a 1; FLUSHALL": false} {
		if got := c.router.OneTurn(request(pipeline).Ops); got != want {
			t.Errorf("%s gives %v", pipeline, got)
		}
	}
}

type slowFuture struct{ result }

func (f slowFuture) Wait() ([]resp.Reply, error) {
	time.Sleep(time.Second)
	return f.result.Wait()
}

func TestSeveralCallersCanWaitForOneWriteOnAFakeClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := newRouter()
		r.write = func(cluster.Group, cluster.Request) future { return slowFuture{result{err: cluster.ErrUncertain}} }
		wait, began := r.Begin(request("LPOP a")), time.Now()
		var callers sync.WaitGroup
		for range 3 {
			callers.Go(func() {
				if _, err := wait(); !errors.Is(err, cluster.ErrUncertain) || time.Since(began) != time.Second {
					t.Errorf("got %v after %v", err, time.Since(began))
				}
			})
		}
		callers.Wait()
	})
}

func (n *fakeNode) step(g *fakeGroup, step placement.Step) {
	_, _ = g.state.Apply(1, fsm.PlacementStep(step).To(g.state.Slots().First).Append(nil), false)
}

func TestARuleChangesOnEveryShardOrOnNone(t *testing.T) {
	c, n := newShardedClient()
	want(t, c, Write, "SET a 1", "OK")
	if err := c.router.Together(placement.Edit{}); err == nil || !strings.HasPrefix(err.Error(), `BUSYKEY that would move the key "a"`) {
		t.Errorf("got %v", err)
	}
	want(t, c, Write, "SET b 1; DEL a b; MSET a 1 b 2", "OK 2 CROSSSLOT")
	if err := c.router.Together(placement.Edit{}); err != nil || n.upper.state.Rules().Whole(0) != 512 {
		t.Errorf("got %v", err)
	}
	n.upper.err = cluster.ErrUnavailable
	want(t, c, Write, "MSET a 1 b 2; DBSIZE; DEL a b", "OK 2 2")
}

func TestCommandsWaitForAChangeOfRulesWhoseNodeHasGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for decision, reply := range map[placement.Verb]string{placement.Commit: `1 2 ["2" nil] 1 true`, placement.Abort: `1 2 ["2" nil] 1 false`} {
			c, n := newShardedClient()
			n.step(n.fakeGroup, placement.Step{Verb: placement.Propose, Edit: []string{"0"}, Version: 1})
			proposed := n.state.Proposal()
			n.step(n.upper, placement.Step{Verb: placement.Agree, Rules: proposed})
			want(t, c, Write, "INCR a", "CLUSTERDOWN")

			time.AfterFunc(time.Second, func() { n.step(n.fakeGroup, placement.Step{Verb: decision, Rules: proposed}) })
			time.AfterFunc(2*time.Second, func() { n.step(n.upper, placement.Step{Verb: placement.Adopt, Rules: n.state.Rules()}) })
			replies, _ := c.Do(request("INCR a; INCR a; MGET a b; DBSIZE"), Write)
			if got := fmt.Sprint(servertest.Show(replies...), " ", n.state.Keys() == 1); got != reply {
				t.Errorf("after %s, got %s, want %s", decision, got, reply)
			}
			time.Sleep(2 * time.Second)
		}
	})
}

func TestAChangeOfRulesOutlastsASplitOfTheFirstShard(t *testing.T) {
	c, n := newShardedClient()
	middle := &fakeGroup{state: fsm.New()}
	c.router.write = func(g cluster.Group, r cluster.Request) future {
		if bytes.Contains(r.Ops, []byte(placement.Commit)) {
			slots := []slot.Range{{End: 4096}, {First: 4096, End: 8192}, n.upper.state.Slots()}
			middle.state.Restore(n.state.Freeze())
			n.state.Own(slots[0])
			middle.state.Own(slots[1])
			n.known = &cluster.Map{Shards: []cluster.Shard{{Group: n, Slots: slots[0]}, {Group: middle, Slots: slots[1]}, {Group: n.upper, Slots: slots[2]}}}
		}
		replies, err := g.Read(r)
		return result{replies, err}
	}
	if err := c.router.Together(placement.Edit{}); err != nil || middle.state.Rules().Whole(0) != 512 {
		t.Errorf("got %v, and the new shard has %+v", err, middle.state.Rules().Of(0))
	}
}

func TestShardsThatDifferAfterRecoveriesTakeTheLaterRules(t *testing.T) {
	c, n := newShardedClient()
	later, _ := new(placement.Rules).Edited(placement.Edit{})
	n.step(n.upper, placement.Step{Verb: placement.Yield, Rules: later.At(1)})
	want(t, c, Write, "SET b 1", "OK")
	first := n.fakeGroup
	n.known.Shards[0].Group, n.fakeGroup = first, n.upper // the node is now of the upper shard
	if c.router.settleRules(false); first.state.Rules().Stamp() != 0 || first.state.Keys() != 1 || first.state.Rules().Version() != 1 {
		t.Errorf("the first shard has moved a key, or does not show the dispute")
	}
	if c.router.settleRules(false); !n.state.Rules().Same(first.state.Rules()) {
		t.Errorf("the shard that has no keys has not given way")
	}
}
