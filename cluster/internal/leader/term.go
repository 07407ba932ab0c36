package cluster

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

const expiryInterval = 100 * time.Millisecond // between looks for keys to expire

// A reign is this node's time as the leader of one term.
type reign struct {
	node   *Node
	term   uint64
	quorum *quorum
	clock  clock
}

// lead runs for as long as the view says that this node leads.
func (n *Node) lead(v *view) {
	r := &reign{node: n, term: v.term, quorum: newQuorum(v.ctx, n, v.term)}
	for r.establish(v.ctx) != nil {
		if !wait.Sleep(v.ctx, retryDelay) {
			return
		}
	}
	go n.watchForRivals(v)
	if !r.qualify(v) {
		return
	}
	v.reign.Store(r)
	defer n.metrics.clockAhead.Set(0)
	go n.raiseLevel(v, r)
	go n.tendSplits(v, r)
	go n.engine.AnnounceCommits(v.ctx, v.term)
	if n.cfg.Roster != nil {
		go n.prune(v)
	}

	for seen := uint64(0); n.machine.rest(v.ctx, expiryInterval, seen); {
		if seen = n.machine.applied.Load(); n.machine.state.Due(r.now() + 2000) {
			seen = 0 // something is due soon, so do not rest long
		}
		if r.tendClock(v.ctx); !r.clock.settled {
			seen = 0
		}
		for v.ctx.Err() == nil && n.machine.state.Due(r.now()) {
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
	found, ok := readingOf(r.quorum.clocks(1))
	if !ok {
		return errNotLeader
	}
	r.clock.set(found.reached)
	seed := make([]byte, 8)
	rand.Read(seed)
	result, err := r.propose(entry{kind: entryReign, payload: seed})
	if err == nil && result.term != r.term {
		err = errNotLeader
	}
	// Only now is it known how far earlier leaders have taken the time.
	if carried := r.node.machine.time.now(); err == nil && carried.Sub(r.clock.now()) > clocksAgree {
		r.clock.set(carried)
	}
	return err
}

// propose appends e to the log and waits until it is applied here. An error
// that wraps peer.ErrRefused means that this copy of e changed nothing.
func (r *reign) propose(e entry) (outcome, error) {
	if err := r.open(); err != nil {
		return outcome{}, err
	}
	switch level := r.node.Level(); {
	case e.kind != entryBatch:
		e.level = max(e.level, level)
	case e.level != level: // a lower one would get round the limits
		return outcome{}, fmt.Errorf("%w: the batch is for level %d, and the cluster is at level %d", peer.ErrRefused, e.level, level)
	case level > fsm.FirstLevel && len(e.payload) > maxBatchBytes:
		r.node.staging.Lock()
		defer r.node.staging.Unlock()
		if err := r.stage(e); err != nil {
			return outcome{}, fmt.Errorf("%w: %w", peer.ErrRefused, err)
		}
		e.kind, e.payload = entryAssembled, binary.AppendUvarint(nil, uint64(len(e.payload)))
	}
	r.clock.stamping.RLock()
	e.time = r.now()
	future := r.append(e)
	r.clock.stamping.RUnlock()
	return outcomeOf(future)
}

// open says why no entry may be appended now.
func (r *reign) open() error {
	switch n := r.node; {
	case n.leader().handingOver.Load():
		return errNotLeader
	case n.machine.Backlogged(n.raft.LastIndex()):
		return errLeaderBusy
	}
	return nil
}

func (r *reign) append(e entry) raft.ApplyFuture {
	if b := r.node.machine.branch.Load(); b != nil && b.term == r.term {
		e.branch = *b
	}
	return r.node.raft.Apply(e.encode(), r.node.cfg.ElectionTimeout)
}

func outcomeOf(future raft.ApplyFuture) (outcome, error) {
	switch err := future.Error(); {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrEnqueueTimeout):
		return outcome{}, fmt.Errorf("%w: %w", peer.ErrRefused, err)
	case err != nil:
		return outcome{}, err
	}
	result, _ := future.Response().(outcome)
	switch result.verdict {
	case tooOld:
		return result, fmt.Errorf("%w: the origin is too far behind", peer.ErrRefused)
	case incomplete:
		return result, fmt.Errorf("%w: the leader changed between the pieces of a batch", peer.ErrRefused)
	case fresh, duplicate:
	}
	return result, nil
}

// now returns the cluster's time, in Unix milliseconds.
func (r *reign) now() int64 { return r.clock.now().UnixMilli() }

// readPoint returns a point that covers every write acknowledged before the
// call. The witness, if any, is a node known to have been in this term or an
// earlier one after the reads arrived.
func (r *reign) readPoint(ctx context.Context, witness raft.ServerID) (readPoint, error) {
	at := readPoint{r.node.raft.CommitIndex(), r.now()}
	if r.node.cfg.Host.Faults.Sabotaged("confirmation") {
		return at, nil
	}
	return at, r.quorum.confirm(ctx, witness)
}
