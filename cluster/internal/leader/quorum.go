package cluster

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// A quorum is a leader's knowledge of the other voters: whether they have
// moved on to a later term, and what their clocks say.
//
// Questions are numbered in rounds. Each voter has at most one in flight, and
// its answer counts for every round that had begun when the question was sent.
// raft.VerifyLeader will not do: it counts non-voters, and answers to earlier
// questions.
type quorum struct {
	ctx      context.Context
	node     *Node
	term     uint64
	began    time.Time
	answered wait.Signal

	mu     sync.Mutex
	round  uint64
	voters map[peer.Target]*voter
}

type voter struct {
	asking    bool
	confirmed uint64 // the latest round in which it was not past our term
	// clockAtStart is what its clock would have read when the reign began. Time
	// since then is measured here, on a clock that does not jump.
	clockAtStart time.Time
}

func newQuorum(ctx context.Context, n *Node, term uint64) *quorum {
	return &quorum{ctx: ctx, node: n, term: term, began: time.Now(), voters: map[peer.Target]*voter{}}
}

// confirm returns once it is certain that no later leader had been elected when
// it was called. Electing one takes a majority that has moved to its term, so
// it is enough to see a majority that has not.
func (q *quorum) confirm(ctx context.Context, witness raft.ServerID) error {
	if q.node.raft.CurrentTerm() != q.term || q.node.raft.State() != raft.Leader {
		return errNotLeader
	}
	voters := q.node.engine.Voters()
	if q.majority(voters, witness, ^uint64(0)) {
		return nil
	}
	round := q.ask()
	return q.answered.Until(ctx, func() bool { return q.majority(voters, witness, round) })
}

func (q *quorum) majority(voters []peer.Target, witness raft.ServerID, round uint64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	agreed := 0
	for _, target := range voters {
		if v := q.voters[target]; target.ID == q.node.id || target.ID == witness || v != nil && v.confirmed >= round {
			agreed++
		}
	}
	return agreed > len(voters)/2
}

// ask begins a round.
func (q *quorum) ask() uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.round++
	for _, target := range q.node.engine.Voters() {
		if target.ID == q.node.id {
			continue
		}
		v := q.voters[target]
		if v == nil {
			v = new(voter)
			q.voters[target] = v
		}
		if !v.asking {
			v.asking = true
			go q.question(target, v, q.round)
		}
	}
	return q.round
}

// question asks a voter until it has confirmed the latest round.
func (q *quorum) question(target peer.Target, v *voter, round uint64) {
	for more := true; more; {
		ctx, cancel := context.WithTimeout(q.ctx, q.node.patience(0))
		term, clock, err := q.node.callTerm(ctx, target)
		cancel()
		confirmed := err == nil && term <= q.term
		wanted := confirmed || wait.Sleep(q.ctx, 5*retryDelay) && slices.Contains(q.node.engine.Voters(), target)

		q.mu.Lock()
		if confirmed {
			v.confirmed, v.clockAtStart = round, time.UnixMicro(clock).Add(-time.Since(q.began))
		}
		round = q.round
		v.asking = wanted && v.confirmed < round
		more = v.asking
		q.mu.Unlock()
		q.answered.Broadcast()
	}
}

// clocks returns, earliest first, what the clocks say now of the voters that have
// answered in this round or a later one. It also returns how many voters there are.
func (q *quorum) clocks(round uint64) (clocks []time.Time, voters int) {
	targets, elapsed := q.node.engine.Voters(), time.Since(q.began)
	clocks = []time.Time{q.node.wallTime()}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, target := range targets {
		if v := q.voters[target]; v != nil && v.confirmed >= round {
			clocks = append(clocks, v.clockAtStart.Add(elapsed))
		}
	}
	slices.SortFunc(clocks, time.Time.Compare)
	return clocks, len(targets)
}
