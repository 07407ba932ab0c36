package server

import (
	"errors"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
)

// sendBytes is how much of a connection's replies is gathered for one write.
const sendBytes = 32 << 10

// A pipeline is the commands that a session has taken but not answered. Their
// operations go to the cluster as one request: through the log if any of them
// writes, so that the reads among them cost no extra round.
type pipeline struct {
	request cluster.Request
	writes  bool
	slots   []slot
	// failed is set when a request fails, and makes the rest of the group fail
	// at once instead of each part waiting out a timeout.
	failed bool
}

// A slot is the place of one reply.
type slot struct {
	reply  resp.Reply   // if ops is zero, the reply is known already
	ops    int          // how many of the request's replies belong here
	writes bool         // whether any of those operations does
	tx     *transaction // if they are a transaction
	args   [][]byte     // if they are not
}

func (p *pipeline) add(op fsm.Op) {
	p.request.Ops = op.Append(p.request.Ops)
	p.request.Count++
}

func (p *pipeline) expect(s slot) {
	p.slots, p.writes = append(p.slots, s), p.writes || s.writes
}

// submit puts a command for the state machine in line.
func (c *session) submit(cmd *command.Spec, args [][]byte) {
	c.pipeline.add(c.op(args))
	c.pipeline.expect(slot{ops: 1, writes: cmd.Has(command.Write), args: args})
}

// errAnswered is returned by a handler that has seen to its own reply.
var errAnswered = errors.New("answered")

// answer puts in line what a handler wrote, or else its error.
func (c *session) answer(err error) {
	if !errors.Is(err, errAnswered) {
		c.pipeline.expect(slot{reply: c.cut(err)})
	}
}

func (c *session) cut(err error) resp.Reply {
	if err != nil {
		c.out.Error(err.Error())
	}
	return c.out.Cut()
}

// flush runs the pipeline and writes its replies.
func (c *session) flush() {
	p := &c.pipeline
	if len(p.slots) == 0 {
		return
	}
	began := time.Now()
	replies, err := c.execute(p.request, p.writes)
	if p.request.Count > 0 {
		c.timePipeline(time.Since(began))
	}
	for _, s := range p.slots {
		switch {
		case s.ops == 0:
			c.write(s.reply)
		case err != nil && s.writes:
			c.write(resp.Error(err.Error()))
		case err != nil:
			c.write(resp.Error(cluster.ErrUnavailable.Error()))
		case s.tx != nil:
			c.writeTransaction(s.tx, replies[:s.ops])
		default:
			c.write(replies[0])
		}
		replies = replies[min(s.ops, len(replies)):]
	}
	clear(p.slots)
	// A new buffer, since a late attempt may still be sending the old one.
	ops := make([]byte, 0, min(len(p.request.Ops), sendBytes))
	*p = pipeline{request: cluster.Request{Ops: ops}, slots: p.slots[:0], failed: p.failed}
	c.out = resp.Writer{RESP3: c.resp3}
}

func (c *session) timePipeline(took time.Duration) {
	if c.server.stats.timeRequest(c.pipeline.writes, took); !c.server.slowlog.wants(took) {
		return
	}
	for _, s := range c.pipeline.slots {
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

func (c *session) execute(r cluster.Request, writes bool) (replies []resp.Reply, err error) {
	switch node := c.server.node; {
	case r.Count == 0:
	case c.pipeline.failed && (writes || !c.stale):
		err = cluster.ErrUnavailable
	case writes:
		replies, err = node.Write(r).Wait()
	case c.stale:
		replies, err = node.ReadStale(r)
	default:
		replies, err = node.Read(r)
	}
	c.pipeline.failed = c.pipeline.failed || err != nil
	return replies, err
}

func (c *session) write(r resp.Reply) {
	if r.IsError() {
		c.server.stats.countError(r)
	}
	_ = r.Stream(func(p []byte) error {
		if len(c.unsent)+len(p) <= sendBytes {
			c.unsent = append(c.unsent, p...)
			return nil
		}
		return errors.Join(c.send(), c.transmit(p))
	}) // transmit has noted any failure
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
