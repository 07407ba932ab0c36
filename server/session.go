package server

import (
	"errors"
	"io"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/admin"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/shard"
)

// A session is one RESP connection. One goroutine runs it; others use only
// kill, Interrupt and describe. One for HTTP has a sink but no connection.
type session struct {
	*conn.Guard
	server     *Server
	sink       io.Writer // where replies go
	remoteAddr string

	access  access.Level
	noRoom  error // the verdict on growing writes, in this group of commands
	cluster *shard.Client
	level   fsm.Level // of the cluster, when last looked at
	synced  bool      // the leader was asked about that, in this group of commands

	*clients.Client
	db            int
	resp3, stale  bool
	subscriptions pubsub.Counts
	lastCommand   string
	watches       watches
	tx            *transaction // nil outside MULTI
	pipeline      pipeline
	subscription  *subscription // nil unless it has ever subscribed
	silence       silence
	out           resp.Writer // where handlers in this package write
	unsent        []byte
	operator      admin.Operator
	executing     bool  // the commands being run are from a transaction, and must not wait
	muted         bool  // the reply being written is to be dropped
	broken        error // why no more replies can be sent
	closing       bool  // no more commands are to run

}

func newSession(s *Server, guard *conn.Guard, client *clients.Client) *session {
	c := &session{Guard: guard, Client: client, server: s, cluster: s.router.NewClient(), sink: guard, remoteAddr: guard.RemoteAddr().String(), operator: admin.Operator{Config: &s.admin}}
	c.grant(s.passwords.Grants(""))
	return c
}

// grant sets the session's access, and the limits that go with it.
func (c *session) grant(level access.Level) {
	c.access = level
	c.SetSignedIn(level != access.None)
}

// handle runs the commands that have arrived together, and answers them.
func (c *session) handle() {
	c.takeTurn()
	for args := range c.Commands() {
		if c.closing {
			break
		}
		c.dispatch(args)
		c.silence.pass()
	}
	if c.endGroup(); c.closing {
		c.Abandon()
	}
	c.giveTurn()
	c.Keep(len(c.watches.tokens))
	if c.Hold(0); c.tx != nil {
		c.Hold(c.tx.reserved)
	}
}

// endGroup answers the commands that have arrived together.
func (c *session) endGroup() {
	c.flush()
	c.noRoom, c.synced = nil, false
	c.cluster.Reset()
	c.publish()
	_ = c.send() // which notes a failure
}

func (c *session) dispatch(args [][]byte) {
	cmd, err := fsm.Lookup(args)
	if err == nil && c.access == access.ReadOnly {
		cmd, args = access.ReadOnlyForm(cmd, args)
	}
	if err == nil {
		err = c.admit(cmd, args)
	}
	if c.subscription != nil && (err != nil || !changesSubscriptions(cmd)) {
		if c.awaitChanges(); c.closing {
			return
		}
	}
	if err != nil {
		c.reject(cmd, err)
		return
	}
	c.lastCommand = cmd.Name
	c.server.stats.CountCommand(cmd)

	handler := &handlers[cmd.ID]
	switch {
	case c.tx != nil && !handler.controlsTransaction:
		c.enqueue(cmd, args)
	case handler.run != nil:
		if !handler.independent {
			c.flush()
		}
		began := time.Now()
		c.answer(handler.run(c, args[1:]))
		if !cmd.Has(command.NoAuth | command.Admin) { // which may hold a password
			c.noteSlow(args, time.Since(began))
		}
	case cmd.Has(command.Blocking):
		c.block(cmd, args)
	case c.operator.ChosenSlot() != nil && cmd.Has(command.Admin) && c.server.router.Sharded():
		c.flush()
		c.reply(c.server.router.WriteTo(*c.operator.ChosenSlot(), c.op(args)))
	default:
		c.remember(cmd, args)
		c.submit(cmd, args)
	}
}

// admit says why a well-formed command may not run.
func (c *session) admit(cmd *command.Spec, args [][]byte) error {
	if err := c.access.Permits(cmd); err != nil {
		return err
	}
	if c.tx != nil && cmd.Has(command.NoMulti) {
		return errors.New("ERR Command not allowed inside a transaction")
	}
	if err := c.checkSubscribed(cmd); err != nil {
		return err
	}
	if err := c.checkLevel(cmd, args); err != nil {
		return err
	}
	if c.tx != nil && c.tx.growing != nil && cmd.Name == "exec" {
		cmd = c.tx.growing
	}
	return c.checkRoom(cmd)
}

// reject refuses a command before it runs, which dooms a transaction.
func (c *session) reject(cmd *command.Spec, err error) {
	if cmd != nil && cmd.Name == "exec" {
		c.endTransaction()
		err = aborted(err.Error())
	} else if c.tx != nil {
		c.tx.doomed = true
	}
	c.answer(err)
}

func (c *session) op(args [][]byte) fsm.Op { return fsm.Op{DB: c.db, RESP3: c.resp3, Args: args} }

func (c *session) ok() error {
	c.out.Status("OK")
	return nil
}

func (c *session) setProtocol(resp3 bool) { c.resp3, c.out.RESP3 = resp3, resp3 }

func (c *session) publish() {
	status := clients.Status{DB: c.db, RESP3: c.resp3, Stale: c.stale, Subscriptions: c.subscriptions, Queued: -1, Watched: c.watches.keys, LastCommand: c.lastCommand}
	if c.tx != nil {
		status.Queued = len(c.tx.commands)
	}
	c.Publish(status)
}

func (c *session) end(cause error) {
	if errors.Is(cause, conn.ErrHTTP) {
		c.server.log.Debug("dropped an HTTP request on the RESP port", "from", c.remoteAddr)
	} else if reason := c.CutOffFor(cause); reason != nil {
		c.server.log.Warn("closed a connection", "from", c.remoteAddr, "reason", reason)
	}
	c.operator.Reset()
	c.endTransaction()
	c.endSubscription()
	c.server.clients.Remove(c.Client)
}

func (c *session) noteSlow(args [][]byte, took time.Duration) {
	if args != nil {
		c.server.slowlog.Record(args, took, c.remoteAddr, c.Name)
	}
}
