package shard

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// A piece is operations for one slot, which run as one step.
type piece struct {
	slot    int
	ops     []byte
	writes  bool
	replies []resp.Reply // where theirs go
	done    bool
}

func (p *piece) fail(err error, shard fsm.Slots) {
	if !p.writes {
		err = cluster.ErrUnavailable // reads leave nothing to be uncertain about
	}
	p.replies[0], p.done = resp.Error(fmt.Sprintf("%v (slots %s)", err, shard)), true
}

// A stage is pieces that may be under way together, and what follows once all are done.
type stage struct {
	pieces []piece
	then   []func()
}

// A job is one request on a cluster of several shards.
type job struct {
	Router
	down    *downShards
	request cluster.Request
	rules   *placement.Rules // by which it was planned
	reading Mode             // for the pieces that do not write
	replies []resp.Reply
	refused uint64 // units, for crossing slots
	stages  []stage
	encoded []byte    // holds the operations of the pieces
	round   round     // the first
	stalled time.Time // when a shard first sent a piece back
}

// run plans a request and sees it through.
func (r Router) run(request cluster.Request, mode Mode, down *downShards) []resp.Reply {
	j := r.plan(request, mode, down)
	if j.refused > 0 && mode != ReadStale && r.latestRules().Stamp() != j.rules.Stamp() {
		j = r.plan(request, mode, down)
	}
	return j.start().finish()
}

// plan cuts a request into pieces.
func (r Router) plan(request cluster.Request, mode Mode, down *downShards) *job {
	j := &job{
		Router: r, down: down, request: request, rules: r.node.State().Rules(), replies: make([]resp.Reply, request.Count),
		stages: []stage{{pieces: make([]piece, 0, request.Count)}}, encoded: make([]byte, 0, len(request.Ops)+2*request.Count),
	}
	if mode == ReadStale {
		j.reading = ReadStale
	}
	rest, here, m := j.replies, r.node.State().Slots().First, r.node.Map()
	for u := range units(j.rules, request.Ops) {
		replies, s := rest[:len(u.ops)], &j.stages[len(j.stages)-1]
		switch rest = rest[len(u.ops):]; {
		case u.refused():
			j.refused++
			replies[0] = resp.Error(u.Refusal().Error())
		case u.everywhere():
			cmd, op := u.cmd, u.ops[0]
			op.Args = slices.Clone(op.Args)
			s.then = append(s.then, func() { replies[0] = j.runEverywhere(cmd, op) })
			j.stages = append(j.stages, stage{})
		case u.Crosses:
			j.scatter(s, u, &replies[0])
		default:
			home := u.home(here)
			if err := u.needsMoreThan(m.Shards[m.Owner(home)].Level()); err != nil {
				replies[0] = resp.Error(err.Error())
			} else {
				s.pieces = append(s.pieces, j.piece(home, u.writes, replies, u.ops...))
			}
		}
	}
	return j
}

// start sends what can go first.
func (j *job) start() *job {
	for range j.refused {
		j.node.State().CountCrossSlot()
	}
	j.round = j.sendRound(j.stages[0].pieces, j.request.Divisible)
	return j
}

func (j *job) piece(slot int, writes bool, replies []resp.Reply, ops ...fsm.Op) piece {
	from := len(j.encoded)
	for _, op := range ops {
		j.encoded = op.To(slot).By(j.rules).Append(j.encoded)
	}
	return piece{slot: slot, ops: j.encoded[from:], writes: writes, replies: replies}
}

func (j *job) finish() []resp.Reply {
	for i, s := range j.stages {
		if i > 0 {
			j.round = j.sendRound(s.pieces, j.request.Divisible)
		}
		if !j.complete(s.pieces, j.round, j.request.Divisible) {
			j.replan(s.pieces)
		}
		for _, f := range s.then {
			f()
		}
	}
	return j.replies
}

// A round is one request to each shard that has pieces to run.
type round struct {
	by       *cluster.Map
	requests []shardRequest // by the shard's position
}

type shardRequest struct {
	cluster.Request
	writes bool
	wait   func() ([]resp.Reply, error)
}

// A result is a request that is over.
type result struct {
	replies []resp.Reply
	err     error
}

func (r result) Wait() ([]resp.Reply, error) { return r.replies, r.err }

// sendRound begins a round with the pieces that are not done.
func (j *job) sendRound(pieces []piece, divisible bool) round {
	r := round{by: j.node.Map()}
	r.requests = make([]shardRequest, len(r.by.Shards))
	used := 0
	for i := range pieces {
		if p := &pieces[i]; !p.done {
			to := &r.requests[r.by.Owner(p.slot)]
			if to.Count == 0 {
				used, to.Ops = used+1, make([]byte, 0, 2*len(j.encoded)/len(r.requests))
			}
			to.Ops, to.Count, to.writes = wire.Append(to.Ops, p.ops), to.Count+len(p.replies), to.writes || p.writes
		}
	}
	for i := range r.requests {
		p, group := &r.requests[i], r.by.Shards[i].Group
		switch p.Divisible, p.Costly = divisible, j.request.Costly; {
		case p.Count == 0:
		case j.down.has(r.by.Shards[i].Slots.First):
			p.wait = func() ([]resp.Reply, error) { return nil, cluster.ErrUnavailable }
		case p.writes:
			p.wait = j.write(group, p.Request).Wait
		case used == 1:
			p.wait = func() ([]resp.Reply, error) { return j.send(group, p.Request, j.reading) }
		default:
			read := make(chan result, 1)
			go func() {
				replies, err := j.send(group, p.Request, j.reading)
				read <- result{replies, err}
			}()
			p.wait = func() ([]resp.Reply, error) { return (<-read).Wait() }
		}
	}
	return r
}

// complete sees the pieces through, from a round that has been sent. It reports false if some are
// left, because the rules are no longer those of the job.
func (j *job) complete(pieces []piece, r round, divisible bool) bool {
	for {
		moved, sentBack, left := j.collect(r, pieces)
		if len(moved)+len(sentBack)+left == 0 {
			return true
		}
		if len(moved) > 0 && !j.node.AwaitMap(r.by) {
			r.giveUp(moved)
		}
		if len(sentBack) > 0 && !j.awaitRules() {
			r.giveUp(sentBack)
		} else if len(sentBack) > 0 && j.outdated() {
			return false
		}
		r = j.sendRound(pieces, divisible)
	}
}

func (r round) giveUp(pieces []*piece) {
	for _, p := range pieces {
		p.fail(cluster.ErrUnavailable, r.by.Shards[r.by.Owner(p.slot)].Slots)
	}
}

func (j *job) outdated() bool { return j.node.State().Rules().Stamp() != j.rules.Stamp() }

// awaitRules gives this node, or the shard that has sent pieces back, a moment to learn how a change of
// the rules has ended. It reports whether the request may wait any longer.
func (j *job) awaitRules() bool {
	if j.stalled.IsZero() {
		j.stalled = time.Now()
	}
	waited := time.Since(j.stalled)
	if !j.outdated() {
		time.Sleep(min(time.Millisecond+waited/4, retryDelay))
		j.latestRules()
	}
	return waited < j.node.RequestTimeout()
}

// replan runs the pieces that are left as a request of their own, by the present rules.
func (j *job) replan(pieces []piece) {
	rest := cluster.Request{Divisible: j.request.Divisible, Costly: j.request.Costly}
	pieces = slices.DeleteFunc(slices.Clone(pieces), func(p piece) bool { return p.done })
	for _, p := range pieces {
		rest.Ops, rest.Count = wire.Append(rest.Ops, p.ops), rest.Count+len(p.replies)
	}
	again := j.plan(rest, j.reading, j.down)
	again.stalled = j.stalled
	replies := again.start().finish()
	for _, p := range pieces {
		replies = replies[copy(p.replies, replies):]
	}
}

// collect shares out the replies of a round. It returns the pieces that were refused for their slots
// and for their rules, and how many were left for a later turn.
func (j *job) collect(r round, pieces []piece) (moved, sentBack []*piece, left int) {
	replies, errs := make([][]resp.Reply, len(r.requests)), make([]error, len(r.requests))
	for i, p := range r.requests {
		if p.Count > 0 {
			replies[i], errs[i] = p.wait()
		}
	}
	for i := range pieces {
		p := &pieces[i]
		switch from := r.by.Owner(p.slot); {
		case p.done:
		case errs[from] != nil:
			p.fail(errs[from], r.by.Shards[from].Slots)
			j.down.add(j.node.Map(), p.slot)
		case len(replies[from]) < len(p.replies):
			left, replies[from] = left+1, nil
		default:
			replies[from] = replies[from][copy(p.replies, replies[from]):]
			switch {
			case fsm.Moved(p.replies[0]):
				moved = append(moved, p)
			case fsm.SentBack(p.replies[0]):
				sentBack = append(sentBack, p)
			default:
				p.done = true
			}
		}
	}
	return moved, sentBack, left
}

// Failed reports whether a reply is one of the two ways in which a shard can fail.
func Failed(reply resp.Reply) bool { return Unavailable(reply) || is(reply, cluster.ErrUncertain) }

// Unavailable reports whether a reply is cluster.ErrUnavailable.
func Unavailable(reply resp.Reply) bool { return is(reply, cluster.ErrUnavailable) }

func is(reply resp.Reply, err error) bool {
	return reply.IsError() && strings.HasPrefix(reply.Message(), err.Error())
}
