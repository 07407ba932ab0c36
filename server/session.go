package server

import (
	"errors"
	"io"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/admin"
	"github.com/zraft/zraft/server/internal/admission"
	"github.com/zraft/zraft/server/internal/blocking"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/pipeline"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/shard"
	"github.com/zraft/zraft/server/internal/transaction"
)

// A session runs one client's commands, by handing each to the part that it concerns.
// One goroutine uses it.
type session struct {
	server     *Server
	conn       *conn.Guard // nil for an HTTP client, whose commands never need it
	client     *clients.Client
	remoteAddr string

	access      access.Level
	db          int
	stale       bool // READONLY is in force
	inExec      bool // the command that is running was queued by MULTI, and must not wait
	lastCommand string

	gate          *admission.Gate
	pipeline      *pipeline.Pipeline
	out           *resp.Writer // the pipeline's, where handlers write their replies
	cluster       *shard.Client
	multi         *transaction.State
	subscriptions *pubsub.Client
	operator      admin.Operator
}

// newSession returns a session without access. Guard is nil for an HTTP client.
func (s *Server) newSession(guard *conn.Guard, client *clients.Client, remoteAddr string, replies io.Writer) *session {
	c := &session{
		server: s, conn: guard, client: client, remoteAddr: remoteAddr, cluster: s.router.NewClient(),
		multi: transaction.NewState(s.connConfig.Limits, &s.budget), operator: admin.Operator{Config: &s.admin},
	}
	c.pipeline = pipeline.New(pipeline.Config{Run: c.run, Timed: c.logIfSlow, Stats: s.stats, Budget: &s.budget}, replies)
	c.out = &c.pipeline.Out
	c.subscriptions = s.hub.NewClient(guard, c.pipeline, c.out)
	c.gate = admission.NewGate(admission.Config{
		Limits: s.cfg.limits(), Replica: s.node.State(), Pipeline: c.pipeline, Level: s.node.Level, Sharded: s.router.Sharded, Sync: c.cluster.Sync,
	})
	return c
}

// dispatch takes one command. Its reply has a slot in the pipeline afterwards, but may not be known yet.
func (c *session) dispatch(args [][]byte) {
	cmd, err := fsm.Lookup(args)
	if err == nil && c.access == access.ReadOnly {
		cmd, args = access.ReadOnlyForm(cmd, args)
	}
	if err == nil {
		err = c.admit(cmd, args)
	}
	if err != nil {
		if c.subscriptions.AwaitChanges(nil) {
			c.answer(c.multi.Reject(cmd, err))
		}
		return
	}
	if !c.subscriptions.AwaitChanges(cmd) {
		return
	}
	c.lastCommand = cmd.Name
	c.server.stats.CountCommand(cmd)

	switch h := &handlers[cmd.ID]; {
	case c.multi.Open() != nil && !h.controlsTransaction:
		c.answer(c.multi.Queue(c.out, cmd, args))
	case h.run != nil:
		if !h.independent {
			c.pipeline.Flush()
		}
		began := time.Now()
		c.answer(h.run(c, args[1:]))
		if !cmd.Has(command.NoAuth | command.Admin) { // whose arguments may hold a password
			c.logIfSlow(args, time.Since(began))
		}
	case cmd.Has(command.Blocking):
		c.block(cmd, args)
	case cmd.Has(command.Admin) && c.operator.ChosenSlot() != nil && c.server.router.Sharded():
		c.pipeline.Flush()
		c.pipeline.AddReply(c.server.router.WriteTo(*c.operator.ChosenSlot(), c.op(args)))
	default:
		c.submit(cmd, args)
	}
}

// admit says why a well-formed command may not run.
func (c *session) admit(cmd *command.Spec, args [][]byte) error {
	tx := c.multi.Open()
	if err := c.access.Permits(cmd); err != nil {
		return err
	}
	if tx != nil && cmd.Has(command.NoMulti) {
		return errors.New("ERR Command not allowed inside a transaction")
	}
	if err := c.subscriptions.Permits(cmd); err != nil {
		return err
	}
	if err := c.gate.CheckLevel(cmd, args); err != nil {
		return err
	}
	if cmd.Has(command.Grows) || tx != nil && tx.Has(command.Grows) && cmd.Name == "exec" {
		return c.gate.CheckRoom()
	}
	return nil
}

// manyArguments make a read costly, whatever its kind.
const manyArguments = 10_000

// submit puts a command for the state machine in line.
func (c *session) submit(cmd *command.Spec, args [][]byte) {
	var render pipeline.Render
	switch {
	case cmd.Name == "eval_ro":
		c.storeScript(args[1])
	case cmd.Group == "pubsub":
		render = func(replies []resp.Reply) { c.pipeline.Write(c.withReceivers(cmd, args, replies[0])) }
	case cmd.Has(command.Builds):
		if err := c.gate.Vet(c.op(args)); err != nil {
			c.answer(err)
			return
		}
	}
	costly := cmd.Has(command.Read) && (cmd.Has(command.Bulky) || len(args) > manyArguments)
	if costly {
		c.pipeline.ExpectCostlyReads()
	}
	c.pipeline.Add(c.op(args), cmd.Has(command.Write), render)
	if costly {
		c.pipeline.Flush()
	}
}

// block runs a command that may wait for a key.
func (c *session) block(cmd *command.Spec, args [][]byte) {
	keys, timeout, err := fsm.Awaits(cmd, args)
	if err == nil && len(keys) == 0 {
		c.submit(cmd, args)
		return
	}
	c.pipeline.Flush()
	if err != nil {
		c.answer(err)
		return
	} else if c.pipeline.Broken() { // what it popped would be lost
		return
	}
	c.pipeline.AddReply(c.server.waiters.Run(blocking.Command{
		Spec: cmd, Op: c.op(args), Keys: keys, Timeout: timeout, Cluster: c.cluster, Stale: c.stale, Pause: c.pause,
	}))
}

// storeScript stores the script of an EVAL_RO, which being a read cannot do that itself. If that fails, or
// the database spreads over several shards, EVALSHA_RO gets NOSCRIPT, which clients expect at any time.
func (c *session) storeScript(body []byte) {
	state := c.server.node.State()
	if c.access != access.Full || c.stale || c.server.router.Sharded() && state.Rules().Of(c.db) == nil || state.KnowsScript(body) {
		return
	}
	c.pipeline.Flush()
	load := c.op([][]byte{[]byte("script"), []byte("load"), body})
	_, _ = c.run(cluster.Request{Ops: load.Append(nil), Count: 1}, true)
}

// withReceivers puts this node's count of subscribers into the reply to a PUBLISH.
func (c *session) withReceivers(cmd *command.Spec, args [][]byte, reply resp.Reply) resp.Reply {
	if cmd.Group != "pubsub" || reply.IsError() {
		return reply
	}
	c.out.Int(c.server.hub.Receivers(fsm.Message{Channel: args[1], Sharded: cmd.Name == "spublish"}))
	return c.out.Cut()
}

// run sends a request to the cluster, and waits for its replies.
func (c *session) run(r cluster.Request, writes bool) ([]resp.Reply, error) {
	switch {
	case writes:
		return c.server.waiters.Write(c.cluster, r)
	case c.stale:
		return c.cluster.Do(r, shard.ReadStale)
	}
	return c.cluster.Do(r, shard.Read)
}

// endGroup answers the commands that have arrived together.
func (c *session) endGroup() {
	c.pipeline.Flush()
	c.cluster.Reset()
	c.gate.Reset()
	c.publish()
	c.pipeline.Send()
}

// errAnswered is returned by a handler that has seen to its own reply.
var errAnswered = errors.New("answered")

// answer puts in line what a handler wrote, or else its error.
func (c *session) answer(err error) {
	if !errors.Is(err, errAnswered) {
		c.pipeline.AddReply(c.pipeline.Cut(err))
	}
}

func (c *session) op(args [][]byte) fsm.Op { return fsm.Op{DB: c.db, RESP3: c.out.RESP3, Args: args} }

func (c *session) logIfSlow(args [][]byte, took time.Duration) {
	c.server.slowlog.Record(args, took, c.remoteAddr, c.client.Name)
}

// publish lets CLIENT LIST see the session as it is now.
func (c *session) publish() {
	size := c.multi.Size()
	c.client.Publish(clients.Status{
		DB: c.db, RESP3: c.out.RESP3, Stale: c.stale, Subscriptions: c.subscriptions.Counts(),
		Queued: size.Commands, Watched: size.Keys, LastCommand: c.lastCommand,
	})
}
