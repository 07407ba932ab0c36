package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Raft's followers look at random times whether the leader is silent, and none
// can win before most have looked, so a failover takes nearly three timeouts.
// A vigil is quicker: once a majority misses the leader, the one with the longest
// log stands at once. All it can do is begin an election, so safety does not
// depend on it, and raft's own timers still run behind it.
type vigil struct {
	began   time.Time
	heard   atomic.Int64 // when the leader last spoke, since began
	serving atomic.Int32 // its requests in hand, during which it waits for this node
	refused atomic.Bool  // its port has been closed since
	hangups chan raft.ServerID
	served  func()
}

func newVigil() *vigil {
	w := &vigil{began: time.Now(), hangups: make(chan raft.ServerID, 16)}
	w.served = func() {
		w.hear()
		w.serving.Add(-1)
	}
	return w
}

func (w *vigil) hear() {
	w.heard.Store(int64(time.Since(w.began)))
	w.refused.Store(false)
}

// heardWithin reports whether another node has led so lately.
func (w *vigil) heardWithin(d time.Duration) bool {
	heard := time.Duration(w.heard.Load())
	return heard != 0 && time.Since(w.began)-heard < d
}

// hearing notes a request from the leader, until it is served.
func (w *vigil) hearing() (served func()) {
	w.serving.Add(1)
	return w.served
}

func (w *vigil) hungUp(id raft.ServerID) {
	select {
	case w.hangups <- id:
	default:
	}
}

// untilMissed returns how much longer the leader may be silent.
func (n *Node) untilMissed() time.Duration {
	w, allowed := n.vigil, n.cfg.ElectionTimeout*3/2
	switch {
	case w.serving.Load() > 0:
		return allowed
	case w.refused.Load():
		return 0
	}
	return time.Duration(w.heard.Load()) + allowed - time.Since(w.began)
}

// keepVigil runs for as long as the view has another node lead.
func (n *Node) keepVigil(v *view) {
	for n.vigil.hear(); v.ctx.Err() == nil; {
		left := n.untilMissed()
		if left <= 0 {
			n.succeed(v)
			left = n.cfg.ElectionTimeout
		}
		select {
		case <-time.After(left):
		case id := <-n.vigil.hangups:
			if id == v.leader.ID && n.portClosed(v) {
				n.vigil.refused.Store(true)
			}
		case <-v.ctx.Done():
			if now := n.leader(); !now.known() { // raft's own timer came first
				wait.Sleep(now.ctx, n.untilMissed())
				n.succeed(v)
			}
		}
	}
}

// portClosed reports whether the leader's machine says that no such process is there.
func (n *Node) portClosed(v *view) bool {
	for range 3 { // a dying process may yet accept a connection
		if _, err := n.network.Probe(v.ctx, v.leader.Addr); err == nil || errors.Is(err, syscall.ECONNREFUSED) {
			return err != nil
		}
		wait.Sleep(v.ctx, retryDelay)
	}
	return false
}

// A claim is a voter's word on the leader, and on its own fitness to follow it.
type claim struct {
	ID        raft.ServerID `json:"id"`
	Term      uint64        `json:"term"`
	Misses    bool          `json:"misses"`
	LastTerm  uint64        `json:"lastTerm"`
	LastIndex uint64        `json:"lastIndex"`
}

func (n *Node) serveClaim(context.Context, *struct{}) (claim, error) {
	misses := n.raft.State() != raft.Leader && n.untilMissed() <= 0 && !n.engine.DiskStalled()
	return claim{n.id, n.raft.CurrentTerm(), misses, n.store.Log.LastTerm(), n.raft.LastIndex()}, nil
}

// claims asks all voters but one. Once most have answered, those that do not soon follow
// leave an empty claim.
func (n *Node) claims(ctx context.Context, except raft.ServerID) []claim {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var answered atomic.Int32
	majority := int32(len(n.engine.Voters())/2 + 1)
	return askEveryMember(n, func(s raft.Server) (c claim) {
		if s.ID == n.id && s.Suffrage == raft.Voter {
			c, _ = n.serveClaim(ctx, nil)
		} else if s.ID != except && s.Suffrage == raft.Voter {
			_ = peer.CallJSON(ctx, n.network, peer.TargetOf(s), peer.ClaimElection, new(struct{}), &c)
		}
		if c.ID != "" && answered.Add(1) == majority {
			time.AfterFunc(n.cfg.ElectionTimeout/5, cancel)
		}
		return c
	})
}

// succeed stands for election if that is this node's part. It gives up when the
// leader is heard again, the term moves on, or a timeout has passed.
func (n *Node) succeed(v *view) {
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.ElectionTimeout)
	defer cancel()
	for ; n.untilMissed() <= 0 && n.raft.CurrentTerm() == v.term && ctx.Err() == nil; wait.Sleep(ctx, retryDelay) {
		voters := n.engine.Voters()
		claims := slices.DeleteFunc(n.claims(ctx, v.leader.ID), func(c claim) bool { return !c.Misses || c.Term != v.term })
		if len(claims) <= len(voters)/2 {
			continue
		}
		best := slices.MaxFunc(claims, func(a, b claim) int {
			return cmp.Or(cmp.Compare(a.LastTerm, b.LastTerm), cmp.Compare(a.LastIndex, b.LastIndex), cmp.Compare(a.ID, b.ID))
		})
		if best.ID == n.id && n.raft.CurrentTerm() == v.term {
			n.engine.Campaign(ctx, v.term)
			return
		}
	}
}
