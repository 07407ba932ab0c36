package server

import (
	"errors"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/shard"
)

// sendBytes is how much of a connection's replies is gathered for one write.
const sendBytes = 32 << 10

// A pipeline is the commands that a session has taken but not answered. Their
// operations go to the cluster as one request: through the log if any of them
// writes, so that the reads among them cost no extra round.
type pipeline struct {
	request cluster.Request
	writes  bool
	seats   []seat
}

// A seat is the place of one reply.
type seat struct {
	reply  resp.Reply   // if ops is zero, the reply is known already
	ops    int          // how many of the request's replies belong here
	end    int          // where its operations end in the request
	writes bool         // whether any of those operations does
	tx     *transaction // if they are a transaction
	queued              // if they are not
	silent bool         // the client does not want it
}

func (p *pipeline) add(op fsm.Op) {
	p.request.Ops = op.Append(p.request.Ops)
	p.request.Count++
}

// expect adds the seat for the operations that were added last.
func (c *session) expect(s seat) {
	p := &c.pipeline
	s.end, s.silent = len(p.request.Ops), c.silence.now()
	p.seats, p.writes = append(p.seats, s), p.writes || s.writes
}

// manyArguments make a read costly, whatever its kind.
const manyArguments = 10_000

// submit puts a command for the state machine in line.
func (c *session) submit(cmd *command.Spec, args [][]byte) {
	if cmd.Has(command.Builds) && c.level == fsm.FirstLevel {
		if err := c.vet(c.op(args).Append(nil)); err != nil {
			c.answer(err)
			return
		}
	}
	costly := cmd.Has(command.Read) && (cmd.Has(command.Bulky) || len(args) > manyArguments)
	if costly {
		c.isolate()
	}
	from := len(c.pipeline.request.Ops)
	if c.pipeline.add(c.op(args)); cmd.Keys != command.OneKey {
		c.audit(c.pipeline.request.Ops[from:])
	}
	if c.expect(seat{ops: 1, writes: cmd.Has(command.Write), queued: queued{cmd, args}}); costly {
		c.flush() // one such reply in memory at a time
	}
}

// audit counts a command or transaction that this cluster runs only because it has one shard.
func (c *session) audit(ops []byte) {
	if router := c.server.router; !router.Sharded() {
		router.Crosses(ops)
	}
}

// isolate keeps the reads that are about to be added out of the log, and on this node.
func (c *session) isolate() {
	if c.pipeline.writes {
		c.flush()
	}
	c.pipeline.request.Costly = true
}

// errAnswered is returned by a handler that has seen to its own reply.
var errAnswered = errors.New("answered")

// answer puts in line what a handler wrote, or else its error.
func (c *session) answer(err error) {
	if !errors.Is(err, errAnswered) {
		c.reply(c.cut(err))
	}
}

func (c *session) reply(r resp.Reply) { c.expect(seat{reply: r}) }

func (c *session) cut(err error) resp.Reply {
	if c.out.Overflowed() {
		err = resp.ErrOverflow
	}
	if err != nil {
		c.out.Error(err.Error())
	}
	return c.out.Cut()
}

const maxKeptSeats = 256 // by an idle session

// slowTurn is how long a request may take before the client gets its replies at
// once. If it has gone, that is how the session finds out.
const slowTurn = 20 * time.Millisecond

// flush runs the pipeline and writes its replies. Heavy commands take several
// turns, and other clients go in between.
func (c *session) flush() {
	p := &c.pipeline
	if len(p.seats) == 0 {
		return
	}
	rest := p.request
	rest.Divisible = true
	for seats := p.seats; len(seats) > 0 && c.broken == nil; {
		began, writes := time.Now(), slices.ContainsFunc(seats, func(s seat) bool { return s.writes })
		replies, err := c.execute(rest, writes)
		took, answered := time.Since(began), 0
		for left := len(replies); answered < len(seats) && (err != nil || seats[answered].ops <= left); answered++ {
			left -= seats[answered].ops
		}
		if rest.Count > 0 {
			c.timeTurn(seats[:answered], took)
		}
		held := c.holdReplies(replies, writes)
		c.writeSeats(seats[:answered], replies, err)
		if held > 0 {
			c.server.budget.Release(held)
		}
		rest.Ops, rest.Count = p.request.Ops[seats[answered-1].end:], rest.Count-len(replies)
		if seats = seats[answered:]; len(seats) > 0 || took > slowTurn {
			_ = c.send() // which notes a failure
		}
	}
	if clear(p.seats); cap(p.seats) > maxKeptSeats {
		p.seats = nil
	}
	// A new buffer, since a late attempt may still be sending the old one.
	ops := make([]byte, 0, min(len(p.request.Ops), sendBytes))
	*p = pipeline{request: cluster.Request{Ops: ops}, seats: p.seats[:0]}
	c.out = resp.Writer{RESP3: c.resp3}
}

func (c *session) writeSeats(seats []seat, replies []resp.Reply, err error) {
	for _, s := range seats {
		switch c.muted = s.silent; {
		case s.ops == 0:
			c.write(s.reply)
		case err != nil && s.writes:
			c.write(resp.Error(err.Error()))
		case err != nil:
			c.write(resp.Error(cluster.ErrUnavailable.Error()))
		case s.tx != nil:
			c.writeTransaction(s.tx, replies[:s.ops])
		default:
			c.write(c.withReceivers(s.cmd, s.args, replies[0]))
		}
		replies = replies[min(s.ops, len(replies)):]
	}
	c.muted = false
}

func (c *session) timeTurn(seats []seat, took time.Duration) {
	c.server.stats.TimeRequest(c.pipeline.writes, took)
	for _, s := range seats {
		if c.noteSlow(s.args, took); s.tx == nil {
			continue
		}
		for _, q := range s.tx.commands {
			if !q.local() {
				c.noteSlow(q.args, took)
			}
		}
	}
}

func (c *session) execute(r cluster.Request, writes bool) ([]resp.Reply, error) {
	switch {
	case r.Count == 0:
		return nil, nil
	case writes:
		return c.commit(r)
	case c.stale:
		return c.cluster.Do(r, shard.ReadStale)
	}
	return c.cluster.Do(r, shard.Read)
}

// commit runs a request that writes, with the blocked pops that it may serve.
func (c *session) commit(r cluster.Request) ([]resp.Reply, error) {
	if p := c.server.invite(r.Ops); p != nil {
		return p.run(c.cluster, r)
	}
	return c.cluster.Do(r, shard.Write)
}

func (c *session) write(r resp.Reply) {
	if r.IsError() {
		c.server.stats.CountError(r)
	}
	if c.muted {
		return
	}
	// Transmit notes any failure. Most replies do without Stream, whose sink is an allocation.
	if data, ok := r.Rendered(); ok {
		_ = c.gather(data)
	} else {
		_ = r.Stream(c.gather)
	}
}

func (c *session) gather(p []byte) error {
	if len(c.unsent)+len(p) <= sendBytes {
		c.unsent = append(c.unsent, p...)
		return nil
	}
	return errors.Join(c.send(), c.transmit(p))
}

// send passes the gathered replies to the client.
func (c *session) send() error {
	err := c.transmit(c.unsent)
	c.unsent = c.unsent[:0]
	return err
}

func (c *session) transmit(p []byte) error {
	if c.broken == nil {
		_, c.broken = c.sink.Write(p)
	}
	c.closing = c.closing || c.broken != nil
	return c.broken
}
