package split

import (
	"context"
	"encoding/json"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// ownSplit is entry 10 of the old shard's log.
var ownSplit = &shardmap.Split{Index: 10, Term: 2, Level: 3, Slots: upper, Cluster: "new", Founders: founders(newNodes...)}

// A newNode is x: a Child's Raft, Log and Replica, and its way to the old shard's leader.
type newNode struct {
	shardcall.Network
	t     *testing.T
	child *Child
	peers nodes

	parent                    *shardcall.Status // nil if it is down
	record                    shardmap.Record
	term, lastIndex, lastTerm uint64
	synced                    uint64

	waiting            error
	askedTurn, elected bool
	branches           int
}

// newChild returns a node whose log ends with its split, which it has not heard to be committed.
func newChild(t *testing.T) *newNode {
	n := &newNode{t: t, peers: following(newNodes...), term: ownSplit.Term, lastIndex: ownSplit.Index, lastTerm: ownSplit.Term}
	n.parent = &shardcall.Status{Cluster: "old", Leads: true, Index: 9, NewShardNodes: newNodes}
	place := newMap(false, shardmap.Place{RootID: "old", AwaitingSplit: true})
	n.child = &Child{
		Self: peertest.Node("x"), Raft: n, RaftLog: n, Replica: n, Map: place, Finder: &discovery.Finder{Net: n.peers, Peers: newNodes},
		Calls: &shardcall.Client{Net: n, Map: place}, Views: view.New(t.Context(), "x"), Changed: wait.NewFlag(), Log: discard,
		Waiting: func(err error) { n.waiting = err }, Elect: func(*shardmap.Split) { n.elected = true },
	}
	n.child.Views.Set(peertest.Node("a"), ownSplit.Term)
	n.child.Load()
	return n
}

func (n *newNode) Record() *shardmap.Record        { return &n.record }
func (n *newNode) Applied() uint64                 { return 9 }
func (n *newNode) CurrentTerm() uint64             { return n.term }
func (n *newNode) LastIndex() uint64               { return n.lastIndex }
func (n *newNode) Has(index, term uint64) bool     { return index == n.lastIndex && term == n.lastTerm }
func (n *newNode) HandshakeTimeout() time.Duration { return time.Second }

func (n *newNode) GetLog(index uint64, l *raft.Log) error {
	if index != ownSplit.Index {
		return raft.ErrLogNotFound
	}
	record := shardmap.Record{Split: new(*ownSplit)}
	record.Split.Index, record.Split.Term = 0, 0
	*l = raft.Log{Index: index, Term: n.lastTerm, Data: entry.Entry{Level: 3, Kind: entry.Record, Payload: record.Encode()}.Encode()}
	return nil
}

func (n *newNode) Sync(index uint64) error {
	if n.child.Map.Cluster() != ownSplit.Cluster { // or else a power cut could have come between
		n.synced = index
	}
	return nil
}

// parentForgetsSplit has the old shard recovered without the split, which another shard has heard of.
func (n *newNode) parentForgetsSplit() {
	n.parent.Cluster, n.parent.Shards = "recovered", shardmap.Shards{{}, {First: upper.First, Addrs: newNodes, Cluster: "new"}}
}

func (n *newNode) Branch(_ context.Context, index, term, newTerm uint64, command []byte, members raft.Configuration) error {
	if e, err := entry.Decode(command); err != nil || e.Kind != entry.NewShard || len(members.Servers) != len(newNodes) {
		n.t.Errorf("the log branches with %+v and %v: %v", e, members, err)
	} else if n.child.Map.Cluster() != ownSplit.Cluster {
		n.t.Error("the new term comes before the new ID, so the old shard could hear of it")
	}
	if n.Has(index, term) {
		n.lastIndex, n.lastTerm = index+2, newTerm
	}
	n.term, n.branches = newTerm, n.branches+1
	time.AfterFunc(wait.Retry, func() {
		if !n.child.AwaitingSplit() && n.child.Views.Get().Known() {
			n.t.Error("it would take requests while the old shard's leader is still its own")
		}
		n.child.Views.Set(peer.Target{}, newTerm)
	})
	return nil
}

func (n *newNode) CallWithin(context.Context, peer.Target, time.Duration, peer.Method, []byte) ([]byte, error) {
	if n.parent == nil {
		return nil, syscall.ECONNREFUSED
	}
	return json.Marshal(n.parent)
}

func (n *newNode) Call(_ context.Context, _ peer.Target, method peer.Method, _ []byte) ([]byte, error) {
	n.askedTurn = method == peer.RequestSplit
	return json.Marshal(n.parent)
}

// peerGoesOn makes y a node of the new shard, which takes some node for its leader.
func (n *newNode) peerGoesOn(rootID, leader string) {
	n.peers["y"] = peer.Profile{Target: peertest.Node("y"), Cluster: "new", Leader: peertest.Node(leader), Place: shardmap.Place{RootID: rootID, FoundingSplit: ownSplit}}
}

func (n *newNode) run() {
	ctx, cancel := context.WithTimeout(n.t.Context(), time.Second)
	defer cancel()
	n.child.Run(ctx)
	time.Sleep(wait.Poll)
}

func TestAChildLeavesTheOldGroupOnceItHearsThatItsSplitIsCommitted(t *testing.T) {
	for name, arrange := range map[string]func(*newNode){
		"it has applied the split":                  func(n *newNode) { n.parent, n.record.Split = nil, ownSplit },
		"the old shard has":                         func(n *newNode) { n.parent.Split = ownSplit },
		"the old shard has, and was then recovered": func(n *newNode) { n.parent.Cluster, n.parent.Split = "recovered", ownSplit },
		"only a third shard has":                    (*newNode).parentForgetsSplit,
		"a peer has gone on": func(n *newNode) {
			n.parent = nil
			n.peerGoesOn("old", "")
		},
		"it lacks the entry, but the new shard has a leader to send it": func(n *newNode) {
			n.lastIndex--
			n.peerGoesOn("old", "z")
		},
		"it lacks the entry, and the old shard has finished the split": func(n *newNode) {
			n.lastIndex, n.parent.Index, n.parent.NewShardNodes = 9, 12, nil
			n.peerGoesOn("old", "")
		},
		"it lacks the entry, and so does the recovered old shard": func(n *newNode) {
			n.lastIndex, n.parent.Cluster = 9, "recovered"
			n.peerGoesOn("old", "")
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := newChild(t)
				arrange(n)
				n.run()
				if p := n.child.Map.Place(); p.AwaitingSplit || p.First != upper.First || p.RootID != "old" || n.child.AwaitingSplit() {
					t.Errorf("its place is %+v; it last said: %v", p, n.waiting)
				}
				if n.synced != ownSplit.Index {
					t.Error("it has left before the split's entry was on disk")
				}
				if n.branches != 1 || n.term != ownSplit.FirstTerm() || !n.elected {
					t.Errorf("it has branched %d times, to term %d; election: %t", n.branches, n.term, n.elected)
				}
			})
		})
	}
}

func TestOtherwiseAChildStaysWithTheOldShardAndSaysWhy(t *testing.T) {
	for name, c := range map[string]struct {
		arrange func(*newNode)
		why     string
	}{
		"the entry is in its log, but not committed": {func(*newNode) {}, "waits for their leader to split"},
		"a peer is behind":                           {func(n *newNode) { n.parent.SplitWait = "z is behind" }, "waits for its peers: z is behind"},
		"the old shard is down":                      {func(n *newNode) { n.parent = nil }, "connection refused"},
		"the old shard has no leader":                {func(n *newNode) { n.child.Views.Set(peer.Target{}, 3) }, "has no leader"},
		"its entry at that index is of another term": {func(n *newNode) { n.lastTerm, n.parent.Split = 1, ownSplit }, "copying"},
		"only the old shard is sure to have the entry": {func(n *newNode) {
			n.lastIndex, n.parent.Index, n.parent.Split = 9, 10, ownSplit
			n.peerGoesOn("old", "a")
		}, "at entry 9 of 10"},
		"it lacks the entry, and the old shard's answer is from before it": {func(n *newNode) {
			n.lastIndex--
			n.peerGoesOn("old", "")
		}, "waits for their leader"},
		"a peer is of another cluster": {func(n *newNode) { n.peerGoesOn("other", "y") }, "waits for their leader"},
		"the split was for a group that is lost": {func(n *newNode) {
			n.record.Split = &shardmap.Split{Index: ownSplit.Index, Term: ownSplit.Term, Founders: founders("lost")}
			n.parent.Split = n.record.Split
		}, "lost their disks"},
		"the old shard was recovered without the split": {func(n *newNode) { n.parent.Cluster = "recovered" }, "recovered before it split"},
		"its peers have gone on and are down, and the old shard was recovered": {func(n *newNode) {
			n.lastIndex--
			n.parentForgetsSplit()
		}, "Bring its peers back"},
		"the old shard is a candidate": {func(n *newNode) {
			n.parent.Cluster, n.parent.Split, n.parent.Leads = "recovered", ownSplit, false
		}, "yet to serve again"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := newChild(t)
				c.arrange(n)
				n.run()
				if expectError(t, n.waiting, c.why); !n.child.AwaitingSplit() || n.child.Map.Cluster() != "old" || n.branches > 0 || n.askedTurn {
					t.Errorf("it is of cluster %s, with %d branches; asked for a turn: %t", n.child.Map.Cluster(), n.branches, n.askedTurn)
				}
			})
		})
	}
}

func TestAChildAsksAgainForATurnThatItHasLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newChild(t)
		n.parent.NewShardNodes = nil
		if n.run(); !n.askedTurn {
			t.Errorf("it only says: %v", n.waiting)
		}
	})
}

func TestAChildsLogTakesNothingAfterItsOwnSplit(t *testing.T) {
	splitFor := func(index uint64, name string) *raft.Log {
		record := shardmap.Record{Split: &shardmap.Split{Founders: founders(name)}}
		return &raft.Log{Index: index, Data: entry.Entry{Level: 3, Kind: entry.Record, Payload: record.Encode()}.Encode()}
	}
	child := newChild(t).child
	if isLast := child.Fence(); !isLast(splitFor(10, "x")) || isLast(splitFor(5, "earlier")) || isLast(&raft.Log{Index: 6}) {
		t.Error("the fence is not at the split that names this node")
	}
	child.Map.Change(func(p *shardmap.Place) { p.Fence = 10 })
	if !child.Fence()(splitFor(10, "lost")) {
		t.Error("a node that stands in for a lost group goes beyond that group's split")
	}
}

func TestANodeThatCrashedWithTheNewIDBranchesItsLogOnce(t *testing.T) {
	for _, term := range []uint64{ownSplit.Term, ownSplit.FirstTerm()} { // raft stores the term before the entries
		synctest.Test(t, func(t *testing.T) {
			n := newChild(t)
			n.term = term
			n.child.Map.Adopt("new", shardmap.Place{FoundingSplit: ownSplit})
			n.child.Views.Set(peer.Target{}, 0)
			n.child.Load()
			n.child.BranchLog(t.Context())
			n.child.BranchLog(t.Context())
			if n.branches != 1 || n.lastIndex != ownSplit.Index+2 || n.child.Fence() != nil {
				t.Errorf("from term %d, it has branched %d times, and its log ends at %d", term, n.branches, n.lastIndex)
			}
		})
	}
}
