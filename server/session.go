package server

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
)

// A session is one RESP connection. One goroutine runs it; others use only
// kill, Interrupt and describe.
type session struct {
	*conn.Guard
	server  *Server
	socket  net.Conn
	id      int64
	created time.Time

	profile
	watches   watches
	tx        *transaction // nil outside MULTI
	pipeline  pipeline
	out       resp.Writer // where handlers in this package write
	unsent    []byte
	executing bool // the commands being run are from a transaction, and must not wait
	closing   bool // no more commands are to run

	mu        sync.Mutex
	published profile // as of the last group of commands
}

// A profile is the part of a session that CLIENT LIST shows.
type profile struct {
	name, libName, libVersion string
	db                        int
	resp3, stale, blocked     bool
	queued, watched           int // queued is -1 outside MULTI
	lastCommand               string
	lastActive                time.Time
}

func newSession(s *Server, socket net.Conn) *session {
	c := &session{server: s, socket: socket, created: time.Now()}
	c.Guard = conn.NewGuard(conn.NewSpool(socket, &s.budget, s.cfg.MaxOutputBytes, s.cfg.OutputTimeout), &s.budget)
	c.SetLimits(conn.Limits{RequestBytes: s.cfg.MaxRequestBytes, Arguments: s.cfg.MaxArguments, InlineBytes: s.cfg.MaxInlineBytes}, false)
	c.lastCommand = "NULL"
	c.publish()
	return c
}

// handle takes the next command. Replies go out when its group is complete.
func (c *session) handle(args [][]byte) {
	if !c.closing {
		c.dispatch(args)
	}
	if !c.Handled() {
		return
	}
	c.flush()
	c.pipeline.failed = false
	c.publish()
	if c.send() != nil || c.closing {
		c.Abandon()
	}
}

func (c *session) dispatch(args [][]byte) {
	cmd, err := fsm.Lookup(args)
	if err == nil && c.tx != nil && cmd.Has(command.NoMulti) {
		err = errors.New("ERR Command not allowed inside a transaction")
	}
	if err != nil {
		c.reject(cmd, err)
		return
	}
	c.lastCommand = cmd.Name
	c.server.stats.commands.Add(1)

	handler, isLocal := handlers[cmd.Name]
	switch {
	case c.tx != nil && !handler.controlsTransaction:
		c.enqueue(cmd, args)
	case isLocal:
		if !handler.independent {
			c.flush()
		}
		c.answer(handler.run(c, args[1:]))
	case cmd.Has(command.Blocking):
		c.flush()
		c.block(cmd, args)
	default:
		c.submit(cmd, args)
		if cmd.Has(command.Bulky) {
			c.flush() // one such reply in memory at a time
		}
	}
}

// reject refuses a command before it runs, which dooms a transaction.
func (c *session) reject(cmd *command.Spec, err error) {
	if cmd != nil && cmd.Name == "exec" {
		c.endTransaction()
		err = fmt.Errorf("EXECABORT Transaction discarded because of: %s", strings.TrimPrefix(err.Error(), "ERR "))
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
	if errors.Is(cause, conn.ErrHTTP) {
		c.server.log.Debug("dropped an HTTP request on the RESP port", "from", c.RemoteAddr())
	}
	c.endTransaction()
	c.server.clients.remove(c)
}
