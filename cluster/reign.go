package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

const (
	expiryInterval = 100 * time.Millisecond // between looks for keys to expire
	clockInterval  = 5 * time.Second        // between readings of the voters' clocks
)

// A reign is this node's time as the leader of one term.
type reign struct {
	node   *Node
	term   uint64
	quorum *quorum
}

// lead runs for as long as the view says that this node leads.
func (n *Node) lead(v *view) {
	r := &reign{node: n, term: v.term, quorum: newQuorum(v.ctx, n, v.term)}
	for r.establish(v.ctx) != nil {
		if !wait.Sleep(v.ctx, retryDelay) {
			return
		}
	}
	v.reign.Store(r)
	go n.raiseLevel(v, r)
	if n.cfg.Roster != nil {
		go n.prune(v)
	}

	for lastReading, seen := time.Now(), uint64(0); n.machine.rest(v.ctx, expiryInterval, seen); {
		if seen = n.machine.applied.Load(); n.machine.state.Due(r.quorum.now() + 2000) {
			seen = 0 // something is due soon, so do not rest long
		}
		if time.Since(lastReading) >= clockInterval {
			lastReading = time.Now()
			r.quorum.ask()
		}
		for v.ctx.Err() == nil && n.machine.state.Due(r.quorum.now()) {
			if _, err := r.propose(entry{kind: entryTick}); err != nil {
				break
			}
		}
	}
}

// establish commits an entry in this term. Until then the commit index may lag
// what earlier leaders acknowledged, or rest on an entry that the state machine
// never sees.
func (r *reign) establish(ctx context.Context) error {
	if err := r.quorum.confirm(ctx, ""); err != nil { // which also reads the clocks
		return err
	}
	seed := make([]byte, 8)
	rand.Read(seed)
	result, err := r.propose(entry{kind: entryReign, payload: seed})
	if err == nil && result.term != r.term {
		err = errNotLeader
	}
	return err
}

// propose appends e to the log and waits until it is applied here. An error
// that wraps peer.ErrRefused means that this copy of e changed nothing.
func (r *reign) propose(e entry) (outcome, error) {
	if r.node.leader().handingOver.Load() {
		return outcome{}, errNotLeader
	}
	if r.node.machine.Backlogged(r.node.raft.LastIndex()) {
		return outcome{}, errLeaderBusy
	}
	switch level := r.node.Level(); {
	case e.kind != entryBatch:
		e.level = max(e.level, level)
	case e.level != level: // a lower one would get round the limits
		return outcome{}, fmt.Errorf("%w: the batch is for level %d, and the cluster is at level %d", peer.ErrRefused, e.level, level)
	}
	e.time = r.quorum.now()
	future := r.node.raft.Apply(e.encode(), r.node.cfg.ElectionTimeout)
	switch err := future.Error(); {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrEnqueueTimeout):
		return outcome{}, fmt.Errorf("%w: %w", peer.ErrRefused, err)
	case err != nil:
		return outcome{}, err
	}
	result, _ := future.Response().(outcome)
	if result.verdict == tooOld {
		return result, fmt.Errorf("%w: the origin is too far behind", peer.ErrRefused)
	}
	return result, nil
}

// readPoint returns a point that covers every write acknowledged before the
// call. The witness, if any, is a node known to have been in this term or an
// earlier one after the reads arrived.
func (r *reign) readPoint(ctx context.Context, witness raft.ServerID) (readPoint, error) {
	at := readPoint{r.node.raft.CommitIndex(), r.quorum.now()}
	return at, r.quorum.confirm(ctx, witness)
}
