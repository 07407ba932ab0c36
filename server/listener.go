package server

import (
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/conn"
)

// maxRefusals is how many surplus clients may be in the course of being told so.
const maxRefusals = 256

var errTooManyClients = errors.New("ERR max number of clients reached")

// A listener gives redcon sessions instead of bare connections.
type listener struct {
	net.Listener
	server *Server
}

func sessionOf(c redcon.Conn) *session { return c.NetConn().(*session) }

func (l listener) Accept() (net.Conn, error) {
	s := l.server
	for {
		socket, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			s.clients.live.Wait() // redcon would cut them all off on hearing this
			return nil, err
		}
		if err != nil {
			s.log.Warn("cannot accept a client", "err", err)
			time.Sleep(100 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		c := newSession(s, socket)
		if s.clients.add(c, s.cfg.MaxClients) {
			s.stats.Accepted.Add(1)
			return c, nil
		}
		s.stats.Rejected.Add(1)
		if s.refusing.Add(1) > maxRefusals {
			s.refusing.Add(-1)
			c.stopSignInTimer()
			c.kill()
			continue
		}
		go func() {
			defer s.refusing.Add(-1)
			conn.Refuse(c.Conn, errTooManyClients)
			c.stopSignInTimer()
			_ = c.Close()
		}()
	}
}

// clients is the register of a server's RESP connections.
type clients struct {
	live sync.WaitGroup

	mu     sync.Mutex
	byID   map[int64]*session
	lastID int64
	closed bool
}

func (r *clients) add(c *session, limit int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed || len(r.byID) >= limit {
		return false
	}
	if r.byID == nil {
		r.byID = map[int64]*session{}
	}
	r.lastID++
	c.id, r.byID[r.lastID] = r.lastID, c
	r.live.Add(1)
	return true
}

func (r *clients) remove(c *session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.byID, c.id)
	r.live.Done()
}

func (r *clients) len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.byID)
}

// all returns the sessions, oldest first.
func (r *clients) all() []*session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Values(r.byID), func(a, b *session) int { return int(a.id - b.id) })
}

// close admits no more sessions, and ends each of the present ones.
func (r *clients) close(end func(*session)) {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	for _, c := range r.all() {
		end(c)
	}
}
