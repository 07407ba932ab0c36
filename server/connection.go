package server

import (
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/blocking"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/conn"
)

// maxRefusals is how many surplus clients may be in the course of being told so.
const maxRefusals = 256

var (
	errTooManyClients = errors.New("ERR max number of clients reached")
	errStopping       = errors.New("CLUSTERDOWN this node is stopping; no command was applied, and all are safe to retry")
)

// A listener gives redcon connections that each have a session.
type listener struct {
	net.Listener
	server   *Server
	refusing atomic.Int64 // surplus clients that are being told so now
}

type sessionConn struct {
	*conn.Guard
	session *session
}

func sessionOf(c redcon.Conn) *session { return c.NetConn().(sessionConn).session }

func (l *listener) Accept() (net.Conn, error) {
	for s := l.server; ; {
		socket, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) || err != nil && s.serving.Err() != nil {
			s.clients.Wait() // redcon would cut them all off on hearing this
			return nil, net.ErrClosed
		}
		if err != nil {
			s.log.Warn("cannot accept a client", "err", err)
			time.Sleep(100 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		guard := conn.NewGuard(socket, s.connConfig)
		if client := s.clients.Add(guard); client != nil {
			s.stats.Accepted.Add(1)
			return sessionConn{guard, s.connect(guard, client)}, nil
		}
		if s.serving.Err() != nil {
			go l.refuse(guard, errStopping)
			continue
		}
		s.stats.Rejected.Add(1)
		go l.refuse(guard, errTooManyClients)
	}
}

func (l *listener) refuse(guard *conn.Guard, reason error) {
	defer l.refusing.Add(-1)
	if l.refusing.Add(1) <= maxRefusals {
		conn.Refuse(guard.Conn, reason)
	}
	_ = guard.Close()
}

// connect begins the session of a RESP client.
func (s *Server) connect(guard *conn.Guard, client *clients.Client) *session {
	c := s.newSession(guard, client, guard.RemoteAddr().String(), guard)
	c.grant(s.passwords.Grants(""))
	return c
}

// grant sets the session's access, and the limits that go with it.
func (c *session) grant(level access.Level) {
	c.access = level
	c.conn.SetSignedIn(level != access.None)
}

// serveGroup runs the commands that have arrived together, and answers them.
func (c *session) serveGroup() {
	c.subscriptions.TakeTurn()
	for args := range c.conn.Commands() {
		c.dispatch(args)
		c.pipeline.EndCommand()
	}
	c.endGroup()
	c.subscriptions.GiveTurn()
	size := c.multi.Size()
	c.conn.Keep(size.KeyBytes)
	c.conn.Hold(size.ReservedBytes)
}

// pause prepares for a long wait. The client gets its earlier replies now, and may get messages meanwhile.
func (c *session) pause() blocking.Pause {
	c.pipeline.Send() // if the client is lost, Watch finds that out too
	c.publish()
	unblocked, done := c.client.Block()
	c.subscriptions.GiveTurn()
	gone, stop := c.conn.Watch()
	return blocking.Pause{
		Gone: gone, Unblocked: unblocked,
		Close: func() bool {
			c.conn.Abandon()
			return c.conn.HungUp()
		},
		Resume: func() {
			stop()
			c.subscriptions.TakeTurn()
			done()
			c.publish()
		},
	}
}

// disconnect frees what the session holds, once its connection has ended.
func (c *session) disconnect(cause error) {
	if errors.Is(cause, conn.ErrHTTP) {
		c.server.log.Debug("dropped an HTTP request on the RESP port", "from", c.remoteAddr)
	} else if reason := c.conn.CutOffFor(cause); reason != nil {
		c.server.log.Warn("closed a connection", "from", c.remoteAddr, "reason", reason)
	}
	c.operator.Reset()
	c.multi.End()
	c.subscriptions.Close()
	c.server.clients.Remove(c.client)
}
