package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/admin"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/shard"
)

// A session is one RESP connection. One goroutine runs it; others use only
// kill, Interrupt and describe. One for HTTP has a sink but no connection.
type session struct {
	*conn.Guard
	server     *Server
	sink       io.Writer // where replies go
	remoteAddr string
	socket     net.Conn
	spool      *conn.Spool
	id         int64
	created    time.Time

	access      access
	signInTimer *time.Timer // drops a client that never signs in
	noRoom      error       // the verdict on growing writes, in this group of commands
	down        shard.Down  // likewise
	level       fsm.Level   // of the cluster, when last looked at
	synced      bool        // the leader was asked about that, in this group of commands

	profile
	watches      watches
	tx           *transaction // nil outside MULTI
	pipeline     pipeline
	subscription *subscription // nil unless it has ever subscribed
	silence      silence
	out          resp.Writer // where handlers in this package write
	unsent       []byte
	operator     admin.Operator
	executing    bool  // the commands being run are from a transaction, and must not wait
	muted        bool  // the reply being written is to be dropped
	broken       error // why no more replies can be sent
	closing      bool  // no more commands are to run

	mu        sync.Mutex
	published profile // as of the last group of commands
}

// A profile is the part of a session that CLIENT LIST shows.
type profile struct {
	name, libName, libVersion string
	db                        int
	resp3, stale              bool
	blocked                   chan<- error // ends the wait in progress, if any
	subscriptions             [3]int       // by pubsub.Kind
	queued, watched           int          // queued is -1 outside MULTI
	lastCommand               string
	lastActive                time.Time
}

func newSession(s *Server, socket net.Conn) *session {
	c := &session{server: s, socket: socket, created: time.Now(), operator: admin.Operator{Config: &s.admin}}
	c.spool = conn.NewSpool(socket, &s.budget, s.cfg.OutputTimeout)
	if s.cfg.TLS == nil {
		c.Guard = conn.NewGuard(c.spool, c.spool)
	} else {
		c.Guard = conn.NewGuard(tls.Server(c.spool, s.tlsConfig()), c.spool)
	}
	c.sink, c.remoteAddr = c.Guard, socket.RemoteAddr().String()
	if c.grant(s.accessFor("")); c.access == noAccess {
		c.signInTimer = time.AfterFunc(signInTimeout, c.kill)
	}
	c.lastCommand = "NULL"
	c.publish()
	return c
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
	c.pipeline.failed, c.noRoom, c.down, c.synced = false, nil, nil, false
	c.publish()
	_ = c.send() // which notes a failure
}

func (c *session) dispatch(args [][]byte) {
	cmd, err := fsm.Lookup(args)
	if err == nil && c.access == readAccess {
		cmd, args = harmless(cmd, args)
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
	if err := c.access.permits(cmd); err != nil {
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

// sync waits until this node's replica has every write that was acknowledged before.
func (c *session) sync() error {
	if c.pipeline.failed {
		return cluster.ErrUnavailable
	}
	_, err := c.server.node.Sync(context.Background())
	c.pipeline.failed = err != nil
	return err
}

func (c *session) ok() error {
	c.out.Status("OK")
	return nil
}

func (c *session) setProtocol(resp3 bool) { c.resp3, c.out.RESP3 = resp3, resp3 }

func (c *session) publish() {
	c.lastActive, c.queued, c.watched = time.Now(), -1, c.watches.keys
	if c.tx != nil {
		c.queued = len(c.tx.commands)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.published = c.profile
}

// kill drops the connection at once.
func (c *session) kill() { _ = c.socket.Close() }

func (c *session) end(cause error) {
	switch log := c.server.log; {
	case errors.Is(cause, conn.ErrHTTP):
		log.Debug("dropped an HTTP request on the RESP port", "from", c.RemoteAddr())
	case errors.Is(cause, conn.ErrNoRoom), errors.Is(cause, conn.ErrStalled):
		log.Warn("closed a connection", "from", c.RemoteAddr(), "reason", cause)
	case c.spool.Evicted():
		log.Warn("closed a connection", "from", c.RemoteAddr(), "reason", "it was slow to read its replies while the node was short of memory")
	case c.spool.TimedOut():
		log.Warn("closed a connection", "from", c.RemoteAddr(), "reason", "it left its replies unread for too long (--output-timeout)")
	}
	c.stopSignInTimer()
	c.operator.Reset()
	c.endTransaction()
	c.endSubscription()
	c.server.clients.remove(c)
}

func (c *session) noteSlow(args [][]byte, took time.Duration) {
	if args != nil {
		c.server.slowlog.Record(args, took, c.remoteAddr, c.name)
	}
}
