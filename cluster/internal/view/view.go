package cluster

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

var errNotLeader = engine.ErrNotLeader

// A view is this node's belief about who leads, for as long as that holds.
// Whatever waits on the leader waits on ctx too, and so moves on as soon as
// there is news.
type view struct {
	leader peer.Target // empty if there is none
	term   uint64
	began  time.Time
	ctx    context.Context
	end    context.CancelFunc
	reign  atomic.Pointer[reign] // set once this node, as leader, can serve

	objection atomic.Pointer[error] // why it cannot, though it leads

	handingOver atomic.Bool // this node leads, but takes no writes
}

func (n *Node) leader() *view { return n.view.Load() }

func (v *view) known() bool { return v.leader.ID != "" }

// serving is the view for clients' requests. An heir has them wait, as if there were no leader.
func (n *Node) serving() *view {
	heir := n.following.Load() // before the view, which is the new shard's by the time that this changes
	v := n.leader()
	if heir && v.known() {
		return &view{ctx: v.ctx}
	}
	return v
}

// pause waits for d or the next view, whichever comes first.
func (v *view) pause(d time.Duration) { wait.Sleep(v.ctx, d) }

// reign returns this node's reign, if it leads and can serve.
func (n *Node) reign() (*reign, error) {
	if r := n.leader().reign.Load(); r != nil && !n.candidate() {
		return r, nil
	}
	return nil, errNotLeader
}

func (n *Node) setView(leader peer.Target, term uint64) *view {
	return replaceView(n.ctx, &n.view, leader, term)
}

func replaceView(ctx context.Context, current *atomic.Pointer[view], leader peer.Target, term uint64) *view {
	v := &view{leader: leader, term: term, began: time.Now()}
	v.ctx, v.end = context.WithCancel(ctx)
	if old := current.Swap(v); old != nil {
		old.end()
	}
	return v
}

// renewView ends all that rests on the view. A leader must then qualify again.
func (n *Node) renewView() {
	n.leader().reign.Store(nil)
	select {
	case n.renewed <- struct{}{}:
	default:
	}
}

// followLeader keeps the view in step with raft.
func (n *Node) followLeader() {
	// Events only say when to look, so dropping some while one waits is harmless.
	events := make(chan raft.Observation, 1)
	n.raft.RegisterObserver(raft.NewObserver(events, false, func(o *raft.Observation) bool {
		_, ok := o.Data.(raft.LeaderObservation)
		return ok
	}))
	for renew := false; ; {
		addr, id := n.raft.LeaderWithID()
		leader, term := target(id, addr), n.raft.CurrentTerm()
		if old := n.leader(); renew || leader != old.leader || id != "" && term != old.term {
			n.machine.leading.Store(id == n.id)
			n.announce(n.setView(leader, term))
		}
		select {
		case <-events:
			renew = false
		case <-n.renewed:
			renew = true
		case <-n.ctx.Done():
			return
		}
	}
}

func (n *Node) announce(v *view) {
	if v.known() {
		n.metrics.leaderChanges.Inc()
	}
	switch v.leader.ID {
	case "":
		n.log.Info("no leader", "term", v.term)
	case n.id:
		n.log.Info("this node leads", "term", v.term)
		go n.lead(v) // not waited for at Close: raft's futures can hang at shutdown
	default:
		n.log.Info("following a leader", "leader", v.leader.Addr, "term", v.term)
		n.loops.Go(func() { n.keepVigil(v) })
	}
}
