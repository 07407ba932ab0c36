package server

import (
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/conn"
)

// maxRefusals is how many surplus clients may be in the course of being told so.
const maxRefusals = 256

var errTooManyClients = errors.New("ERR max number of clients reached")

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
		if errors.Is(err, net.ErrClosed) {
			s.clients.Wait() // redcon would cut them all off on hearing this
			return nil, err
		}
		if err != nil {
			s.log.Warn("cannot accept a client", "err", err)
			time.Sleep(100 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		guard := conn.NewGuard(socket, s.connConfig)
		if client := s.clients.Add(guard); client != nil {
			s.stats.Accepted.Add(1)
			return sessionConn{guard, newSession(s, guard, client)}, nil
		}
		s.stats.Rejected.Add(1)
		go l.refuse(guard)
	}
}

func (l *listener) refuse(guard *conn.Guard) {
	defer l.refusing.Add(-1)
	if l.refusing.Add(1) <= maxRefusals {
		conn.Refuse(guard.Conn, errTooManyClients)
	}
	_ = guard.Close()
}
