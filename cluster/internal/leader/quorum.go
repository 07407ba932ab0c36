package leader

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/internal/wire"
)

// A quorum is a leader's knowledge of the other voters: whether they have moved on to a later
// term, and what their clocks say.
//
// Questions are numbered in rounds. Each voter has at most one in flight, and its answer counts
// for every round that had begun when the question was sent. raft.VerifyLeader will not do, since
// it counts non-voters, and answers to earlier questions.
type quorum struct {
	cfg      *Config
	view     *view.View
	began    time.Time
	answered wait.Signal

	mu     sync.Mutex
	round  uint64
	voters map[peer.Target]*voter
}

type voter struct {
	asking    bool
	confirmed uint64 // the latest round in which it was not past the leader's term
	// clockAtStart is what its clock would have read when the quorum began. The time since
	// then is measured here, on a clock that does not jump.
	clockAtStart time.Time
}

func newQuorum(cfg *Config, v *view.View) *quorum {
	return &quorum{cfg: cfg, view: v, began: time.Now(), voters: map[peer.Target]*voter{}}
}

// confirm returns once it is certain that no later leader had been elected when it was called, or if
// there is a witness, when that read its term. Electing one takes a majority that has moved to its
// term, so it is enough to see a majority that has not.
func (q *quorum) confirm(ctx context.Context, witness raft.ServerID) error {
	if q.cfg.Raft.CurrentTerm() != q.view.Term || q.cfg.Raft.State() != raft.Leader {
		return call.ErrNotLeader
	}
	voters := q.cfg.Raft.Voters()
	if q.majority(voters, witness, math.MaxUint64) { // without asking anyone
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
		if v := q.voters[target]; target.ID == q.cfg.Self || target.ID == witness || v != nil && v.confirmed >= round {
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
	for _, target := range q.cfg.Raft.Voters() {
		if target.ID == q.cfg.Self {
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
		term, clock, err := q.callTerm(target)
		confirmed := err == nil && term <= q.view.Term
		wanted := confirmed || wait.Sleep(q.view.Ctx, 5*wait.Retry) && slices.Contains(q.cfg.Raft.Voters(), target)

		q.mu.Lock()
		if confirmed {
			v.confirmed, v.clockAtStart = round, clock.Add(-time.Since(q.began))
		}
		round = q.round
		v.asking = wanted && v.confirmed < round
		more = v.asking
		q.mu.Unlock()
		q.answered.Broadcast()
	}
}

func (q *quorum) callTerm(of peer.Target) (term uint64, clock time.Time, err error) {
	ctx, cancel := context.WithTimeout(q.view.Ctx, q.cfg.Net.Timeout(0))
	defer cancel()
	body, err := q.cfg.Net.Call(ctx, of, peer.Term, nil)
	if err != nil {
		return 0, clock, err
	}
	d := wire.NewDecoder(body)
	return d.Uint64(), time.UnixMicro(int64(d.Uint64())), d.Err()
}

// ServeTerm answers a leader's question with this node's term and clock.
func (l *Leader) ServeTerm() []byte {
	return call.Numbers(l.cfg.Raft.CurrentTerm(), uint64(l.cfg.Now().UnixMicro()))
}

// clocks returns, earliest first, what the clocks say now of the voters that have answered in
// this round or a later one. It also returns how many voters there are.
func (q *quorum) clocks(round uint64) (clocks []time.Time, voters int) {
	targets, elapsed := q.cfg.Raft.Voters(), time.Since(q.began)
	clocks = []time.Time{q.cfg.Now()}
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
