// Package view holds what a node believes about who leads a Raft group.
//
// A View never changes. When the belief changes, a new view replaces it, and its context ends.
// Whatever waits for a leader waits for that context too, so nothing goes on waiting for a
// leader that the node knows to be gone.
package view

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// A View is one belief about who leads.
type View struct {
	Leader  peer.Target // empty if there is none
	Leading bool        // the leader is this node
	Term    uint64      // zero for another shard
	Began   time.Time
	Ctx     context.Context // ends when the view is replaced

	end context.CancelFunc
}

// Known reports whether there is a leader.
func (v *View) Known() bool { return v.Leader.ID != "" }

// Pause waits for d or for the next view, whichever comes first.
func (v *View) Pause(d time.Duration) { wait.Sleep(v.Ctx, d) }

// Current holds the latest view of one group.
type Current struct {
	ctx    context.Context
	self   raft.ServerID
	latest atomic.Pointer[View]
	renew  wait.Flag
}

// New begins with a view that has no leader. All views end with ctx.
func New(ctx context.Context, self raft.ServerID) *Current {
	c := &Current{ctx: ctx, self: self, renew: wait.NewFlag()}
	c.Set(peer.Target{}, 0)
	return c
}

// Get returns the latest view.
func (c *Current) Get() *View { return c.latest.Load() }

// Set replaces the view, and returns the new one.
func (c *Current) Set(leader peer.Target, term uint64) *View {
	v := &View{Leader: leader, Leading: leader.ID != "" && leader.ID == c.self, Term: term, Began: time.Now()}
	v.Ctx, v.end = context.WithCancel(c.ctx)
	if old := c.latest.Swap(v); old != nil {
		old.end()
	}
	return v
}

// Raft is where a node learns who leads its own group.
type Raft interface {
	LeaderWithID() (raft.ServerAddress, raft.ServerID)
	CurrentTerm() uint64
	RegisterObserver(*raft.Observer)
}

// Follow keeps the view in step with raft until the node closes. It passes each new view to
// changed, which must not block.
func (c *Current) Follow(r Raft, changed func(*View)) {
	// Observations only say when to look, so it does no harm to drop some while one waits.
	observations := make(chan raft.Observation, 1)
	r.RegisterObserver(raft.NewObserver(observations, false, func(o *raft.Observation) bool {
		_, ok := o.Data.(raft.LeaderObservation)
		return ok
	}))
	for renew := false; ; {
		addr, id := r.LeaderWithID()
		leader, term := peer.Target{ID: id, Addr: string(addr)}, r.CurrentTerm()
		if old := c.Get(); renew || leader != old.Leader || id != "" && term != old.Term {
			changed(c.Set(leader, term))
		}
		select {
		case <-observations:
			renew = false
		case <-c.renew:
			renew = true
		case <-c.ctx.Done():
			return
		}
	}
}

// Renew has Follow replace the view even if the leader is the same, which ends all that rests on it.
func (c *Current) Renew() { c.renew.Raise() }
