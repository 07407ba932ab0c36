package conn

import (
	"bytes"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// directWait is how long a write waits for the socket before it is queued.
const directWait = 20 * time.Millisecond

// A spool is a connection whose writes are queued, up to a limit, when the
// client is not reading. Many clients send a whole pipeline before they read,
// and would deadlock with a server that waited. Past the limit, writes do wait,
// and a client that reads nothing for the timeout is cut off.
type spool struct {
	net.Conn
	budget  *Budget
	limit   int
	timeout time.Duration

	opened   time.Time
	deadline atomic.Int64 // of the latest write, as a time.Duration since then
	evicted  atomic.Bool  // see Stalls

	mu      Lock // is held during a direct write
	changed sync.Cond
	queue   [][]byte // a goroutine is draining it unless it is empty
	queued  int
	err     error
}

// newSpool wraps conn. It queues nothing until setLimit.
func newSpool(conn net.Conn, budget *Budget, timeout time.Duration) *spool {
	s := &spool{Conn: conn, budget: budget, timeout: timeout, opened: time.Now(), mu: NewLock()}
	s.changed.L = s.mu
	return s
}

// setLimit says how many bytes may be queued.
func (s *spool) setLimit(limit int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limit = limit
	s.changed.Broadcast()
}

// Write implements net.Conn.
func (s *spool) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := p
	if s.err == nil && len(s.queue) == 0 {
		n, err := s.writeWithin(directWait, rest)
		if rest = rest[n:]; !errors.Is(err, os.ErrDeadlineExceeded) {
			s.err = err
		}
	}
	if s.err == nil && len(rest) > 0 {
		s.budget.Stalls.add(s)
		defer s.budget.Stalls.remove(s)
	}
	for s.err == nil && len(rest) > 0 {
		chunk := rest[:min(len(rest), maxReadBytes)]
		switch {
		case s.queued+len(chunk) <= s.limit && s.budget.takeIfIdle(len(chunk)):
			s.queue, s.queued = append(s.queue, bytes.Clone(chunk)), s.queued+len(chunk)
			if len(s.queue) == 1 {
				go s.drain(s.queue[0])
			}
		case len(s.queue) > 0:
			s.changed.Wait()
			continue
		default:
			_, s.err = s.writeWithin(s.timeout, chunk)
		}
		rest = rest[len(chunk):]
	}
	return len(p) - len(rest), s.err
}

func (s *spool) writeWithin(d time.Duration, p []byte) (int, error) {
	s.writeBy(time.Now().Add(d))
	return s.Conn.Write(p)
}

func (s *spool) writeBy(deadline time.Time) {
	s.deadline.Store(int64(deadline.Sub(s.opened)))
	_ = s.Conn.SetWriteDeadline(deadline)
}

// extend gives a write in progress longer, as the client is still sending.
func (s *spool) extend(by time.Duration) {
	s.writeBy(s.opened.Add(min(time.Duration(s.deadline.Load())+by, time.Since(s.opened)+s.timeout)))
}

func (s *spool) drain(chunk []byte) {
	for chunk != nil {
		_, err := s.writeWithin(s.timeout, chunk)
		s.mu.Lock()
		freed := len(chunk)
		if s.queue[0], s.queue = nil, s.queue[1:]; err != nil {
			s.err, s.queue, freed = err, nil, s.queued
			_ = s.Conn.Close() // which also ends a read in progress
		}
		s.queued -= freed
		s.budget.Release(freed)
		if chunk = nil; len(s.queue) > 0 {
			chunk = s.queue[0]
		}
		s.changed.Broadcast()
		s.mu.Unlock()
	}
}

func (s *spool) flush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.queue) > 0 {
		s.changed.Wait()
	}
}

// timedOut reports whether the client was cut off for reading nothing.
func (s *spool) timedOut() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return errors.Is(s.err, os.ErrDeadlineExceeded)
}

// SetWriteDeadline implements net.Conn. A spool keeps its own deadlines.
func (s *spool) SetWriteDeadline(time.Time) error { return nil }

// CloseWrite sends what is queued, and then the end of the stream.
func (s *spool) CloseWrite() error {
	s.flush()
	return CloseWrite(s.Conn)
}

// CloseWrite ends what is sent on a connection, if that can be done without ending what is received.
func CloseWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Close sends what is queued, and closes the connection.
func (s *spool) Close() error {
	s.flush()
	return s.Conn.Close()
}
