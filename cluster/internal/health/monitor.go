package cluster

import (
	"context"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// One entry may take minutes to apply. That is no failure while all replicas are
// at it: requests wait, as they would on Redis, and the node stays ready. Only a
// node that the others have left behind counts as stuck.

// maxBusyWait bounds every such wait.
const maxBusyWait = 10 * time.Minute

var errLeaderBusy = fmt.Errorf("%w: the leader is busy with an earlier entry", peer.ErrRefused)

// lastExcuse returns the latest moment at which applying, and not a missing
// majority, was what requests had to wait for.
func (n *Node) lastExcuse() time.Time {
	if n.outpaced.Load() {
		return time.Time{}
	}
	busy := n.machine.watch.lastBusy()
	if v := n.leader(); !v.known() && v.began.Before(busy) {
		return v.began
	}
	return busy
}

// keepsUp reports whether this node reaches the leader's commit index in good
// time: twice what another voter took, and a little more. A leader that does not
// hands over to one that did.
func (n *Node) keepsUp(v *view) bool {
	began := time.Now()
	at, err := n.askReadPoint(v.ctx, v, n.patience(0))
	if err != nil && (v.leader.ID != n.id || n.machine.watch.running() == 0) {
		return false
	} else if err != nil { // it may be unable to begin its reign
		at.index = n.raft.CommitIndex()
	}

	var ahead []peer.Target
	for others := time.Duration(0); !n.reaches(v.ctx, at.index, n.patience(0)/8); {
		if n.State().Straining() {
			others = time.Since(began)
		} else if n.machine.watch.running() > 0 && len(ahead) == 0 {
			ahead, others = n.votersAt(v, at.index), time.Since(began)
		}
		if v.ctx.Err() != nil {
			return false
		}
		if time.Since(began) > min(2*others+n.patience(0), maxBusyWait) {
			n.outpaced.Store(true)
			n.giveWay(v, ahead)
			return false
		}
	}
	n.outpaced.Store(false)
	return err == nil
}

func (n *Node) reaches(ctx context.Context, index uint64, within time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	return n.machine.await(ctx, index) == nil
}

// votersAt returns the other voters that have applied the log up to index.
func (n *Node) votersAt(v *view, index uint64) (voters []peer.Target) {
	ctx, cancel := context.WithTimeout(v.ctx, n.cfg.ElectionTimeout)
	defer cancel()
	for _, m := range n.Members(ctx) {
		if s := m.Status; m.Voter && m.ID != string(n.id) && s != nil && s.Term == v.term && s.AppliedIndex >= index {
			voters = append(voters, target(raft.ServerID(m.ID), raft.ServerAddress(m.Addr)))
		}
	}
	return voters
}

func (n *Node) giveWay(v *view, heirs []peer.Target) {
	if v.leader.ID != n.id || len(heirs) == 0 {
		return
	}
	n.log.Warn("handing over leadership, since others have applied an entry that this node has not", "index", n.machine.applied.Load()+1)
	if err := n.handOver(v.ctx, heirs); err != nil {
		n.log.Warn("cannot hand over leadership", "err", err)
	}
}
