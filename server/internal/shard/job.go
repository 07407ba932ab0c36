package shard

import (
	"fmt"
	"slices"
	"strings"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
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
	reading Mode // for the pieces that do not write
	replies []resp.Reply
	stages  []stage
	encoded []byte // holds the operations of the pieces
	round   round  // the first
}

// start plans a request and sends what can go first.
func (r Router) start(request cluster.Request, mode Mode, down *downShards) *job {
	j := &job{
		Router: r, down: down, request: request, replies: make([]resp.Reply, request.Count),
		stages: []stage{{pieces: make([]piece, 0, request.Count)}}, encoded: make([]byte, 0, len(request.Ops)+2*request.Count),
	}
	if mode == ReadStale {
		j.reading = ReadStale
	}
	rest, here, m := j.replies, r.node.State().Slots().First, r.node.Map()
	for u := range units(request.Ops) {
		replies, s := rest[:len(u.ops)], &j.stages[len(j.stages)-1]
		switch rest = rest[len(u.ops):]; {
		case u.refused():
			r.node.State().CountCrossSlot()
			replies[0] = resp.Error(command.ErrCrossSlot.Error())
		case !u.crosses:
			home := u.home(here)
			if err := u.needsMoreThan(m.Shards[m.Owner(home)].Level()); err != nil {
				replies[0] = resp.Error(err.Error())
			} else {
				s.pieces = append(s.pieces, j.piece(home, u.writes, replies, u.ops...))
			}
		case u.cmd.Global():
			cmd, op := u.cmd, u.ops[0]
			op.Args = slices.Clone(op.Args)
			s.then = append(s.then, func() { replies[0] = j.runEverywhere(cmd, op) })
			j.stages = append(j.stages, stage{})
		default:
			j.scatter(s, u, &replies[0])
		}
	}
	j.round = j.sendRound(j.stages[0].pieces, request.Divisible)
	return j
}

func (j *job) piece(slot int, writes bool, replies []resp.Reply, ops ...fsm.Op) piece {
	from := len(j.encoded)
	for _, op := range ops {
		j.encoded = op.To(slot).Append(j.encoded)
	}
	return piece{slot: slot, ops: j.encoded[from:], writes: writes, replies: replies}
}

func (j *job) finish() []resp.Reply {
	for i, s := range j.stages {
		if i > 0 {
			j.round = j.sendRound(s.pieces, j.request.Divisible)
		}
		j.complete(s.pieces, j.round, j.request.Divisible)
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

// complete sees the pieces through, from a round that has been sent.
func (j *job) complete(pieces []piece, r round, divisible bool) {
	for {
		refused, left := j.collect(r, pieces)
		if len(refused) > 0 && !j.node.AwaitMap(r.by) {
			for _, p := range refused {
				p.fail(cluster.ErrUnavailable, r.by.Shards[r.by.Owner(p.slot)].Slots)
			}
		} else if len(refused)+left == 0 {
			return
		}
		r = j.sendRound(pieces, divisible)
	}
}

// collect shares out the replies of a round. It returns the pieces that were refused, and
// how many were left for a later turn.
func (j *job) collect(r round, pieces []piece) (refused []*piece, left int) {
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
			if p.done = !fsm.Moved(p.replies[0]); !p.done {
				refused = append(refused, p)
			}
		}
	}
	return refused, left
}

// Failed reports whether a reply is one of the two ways in which a shard can fail.
func Failed(reply resp.Reply) bool { return Unavailable(reply) || is(reply, cluster.ErrUncertain) }

// Unavailable reports whether a reply is cluster.ErrUnavailable.
func Unavailable(reply resp.Reply) bool { return is(reply, cluster.ErrUnavailable) }

func is(reply resp.Reply, err error) bool {
	return reply.IsError() && strings.HasPrefix(reply.Message(), err.Error())
}
