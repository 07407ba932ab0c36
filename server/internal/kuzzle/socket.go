package kuzzle

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/coder/websocket"

	"github.com/zraft/zraft/server/internal/web"
)

const (
	maxQueued      = 128 // queries on one socket, after which it is not read
	messageTimeout = 30 * time.Second

	// A token comes inside a message, so the first has to be read on trust.
	unauthenticatedBytes = 256 << 10
	signInTimeout        = time.Minute
)

// A socket runs its queries in order. Reading goes on meanwhile, since the SDK
// hangs up if a ping waits behind a failover.
type socket struct {
	*API
	conn        *websocket.Conn
	remoteAddr  string
	queue       chan message
	signInTimer *time.Timer // nil once a good token has been seen
}

type message struct {
	*query
	release func()
}

// ServeSocket upgrades a request, whose origin the caller has checked.
func (a *API) ServeSocket(w http.ResponseWriter, r *http.Request) {
	a.sockets.Add(1)
	defer a.sockets.Done()
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true})
	if err != nil {
		return // Accept has answered
	}
	conn.SetReadLimit(-1) // read has its own
	s := &socket{API: a, conn: conn, remoteAddr: r.RemoteAddr, queue: make(chan message, maxQueued)}
	s.signInTimer = time.AfterFunc(signInTimeout, s.drop)
	defer s.signInTimer.Stop()
	s.trySignIn("")

	go func() {
		defer close(s.queue)
		for s.read() {
		}
	}()
	s.work()
	_ = conn.Close(websocket.StatusGoingAway, "")
	for m := range s.queue { // never run, and so never applied
		m.release()
	}
}

func (s *socket) drop() { _ = s.conn.CloseNow() }

func (s *socket) trySignIn(token string) {
	if s.signInTimer == nil {
		return
	}
	if session, err := s.open(token, s.remoteAddr); err == nil {
		session.Close()
		s.signInTimer.Stop()
		s.signInTimer = nil
	}
}

func (s *socket) write(data []byte) {
	ctx, cancel := context.WithTimeout(context.Background(), messageTimeout)
	defer cancel()
	_ = s.conn.Write(ctx, websocket.MessageText, data) // a failure closes the socket
}

// read takes one message, and reports whether there can be more.
func (s *socket) read() bool {
	_, r, err := s.conn.Reader(context.Background())
	if err != nil {
		return false
	}
	limit := s.backend.MaxRequestBytes()
	if s.signInTimer != nil {
		limit = min(limit, unauthenticatedBytes)
	}
	slow := time.AfterFunc(messageTimeout, s.drop)
	data, release, err := web.Read(s.backend, r, limit)
	if slow.Stop(); err != nil {
		release()
		_ = s.conn.Close(websocket.StatusMessageTooBig, err.Error()[:min(len(err.Error()), 120)])
		return false
	}
	if q := s.parse(data); q != nil {
		s.queue <- message{q, release}
	} else {
		release()
		s.write([]byte(`{"p":2}`))
	}
	return true
}

// parse returns a prepared query, or nil for a ping.
func (s *socket) parse(data []byte) *query {
	var top object
	err := web.CheckJSON(data)
	if json.Unmarshal(data, &top) != nil && err == nil {
		err = web.Invalid("a query must be a JSON object")
	}
	if len(top) == 1 && string(top["p"]) == "1" {
		return nil
	}
	b := &builder{top: top}
	id, _ := scalar(top.get("requestId"))
	q := s.newQuery(id)
	if q.Room = q.RequestID; err != nil {
		q.fail(invalidMessage.with(err.Error()))
		return q
	}
	controller, action := b.text("controller"), b.text("action")
	q.Controller, q.Action, q.top, q.body, q.Volatile = &controller, &action, top, top.get("body"), top.get("volatile")
	q.token, _ = scalar(top.get("jwt"))
	if s.trySignIn(q.token); b.err != nil {
		q.fail(b.err)
	} else {
		s.prepare(q)
	}
	return q
}

// work answers whatever has queued up, together, until the socket or the node closes.
func (s *socket) work() {
	for {
		var batch []message
		select {
		case m, ok := <-s.queue:
			if !ok {
				return
			}
			batch = append(batch, m)
		case <-s.ctx.Done():
			return
		}
		for range len(s.queue) {
			batch = append(batch, <-s.queue)
		}
		for len(batch) > 0 {
			var queries []*query
			for _, m := range batch {
				if m.token != batch[0].token {
					break
				}
				queries = append(queries, m.query)
			}
			s.run(queries, s.remoteAddr)
			for _, m := range batch[:len(queries)] {
				s.write(toJSON(m.envelope))
				m.release()
			}
			batch = batch[len(queries):]
		}
	}
}
