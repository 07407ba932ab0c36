package network

import (
	"bytes"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"
)

// window is how many bytes may be unread before a write waits.
const window = 4 << 20

// A conn is one end of a connection. The network's mutex guards it.
type conn struct {
	process *Process
	number  uint64
	addr    address
	peer    *conn

	incoming []segment
	unread   int
	closed   bool
	changed  chan struct{} // is closed at the next change of either end, if anyone waits

	readDeadline, writeDeadline time.Time
}

// A segment is bytes on their way, or with an error, the end of the connection.
type segment struct {
	data    []byte
	err     error
	arrives time.Time
}

func (c *conn) wake() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// await releases the mutex until a change, or the earliest of some times that is not zero.
func (c *conn) await(times ...time.Time) {
	var expired <-chan time.Time
	if times = slices.DeleteFunc(times, time.Time.IsZero); len(times) > 0 {
		timer := time.NewTimer(time.Until(slices.MinFunc(times, time.Time.Compare)))
		defer timer.Stop()
		expired = timer.C
	}
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	changed, mu := c.changed, &c.process.network.mu
	mu.Unlock()
	defer mu.Lock()
	select {
	case <-changed:
	case <-expired:
	}
}

func passed(t time.Time) bool { return !t.IsZero() && !time.Now().Before(t) }

// send puts a segment on its way to the peer, behind all earlier ones.
func (c *conn) send(s segment, delay time.Duration) {
	p := c.peer
	s.arrives = c.process.network.arrival(c.process.machine, p.process.machine).Add(delay)
	if n := len(p.incoming); n > 0 {
		s.arrives = latest(s.arrives, p.incoming[n-1].arrives)
	}
	if !p.closed {
		p.incoming, p.unread = append(p.incoming, s), p.unread+len(s.data)
		p.wake()
	}
}

func (c *conn) Read(p []byte) (int, error) {
	c.process.network.mu.Lock()
	defer c.process.network.mu.Unlock()
	for {
		var next time.Time
		if len(c.incoming) > 0 {
			next = c.incoming[0].arrives
		}
		switch {
		case c.closed:
			return 0, net.ErrClosed
		case passed(c.readDeadline):
			return 0, os.ErrDeadlineExceeded
		case !passed(next):
			c.await(next, c.readDeadline)
		case c.incoming[0].err != nil:
			return 0, c.incoming[0].err
		default:
			return c.take(p), nil
		}
	}
}

func (c *conn) take(p []byte) int {
	s := &c.incoming[0]
	n := copy(p, s.data)
	if s.data = s.data[n:]; len(s.data) == 0 {
		c.incoming = c.incoming[1:]
	}
	if c.unread -= n; c.unread+n >= window {
		c.peer.wake()
	}
	return n
}

func (c *conn) Write(p []byte) (int, error) {
	n := c.process.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for {
		ended := slices.IndexFunc(c.incoming, func(s segment) bool { return s.err != nil && passed(s.arrives) }) >= 0
		switch {
		case c.closed:
			return 0, net.ErrClosed
		case passed(c.writeDeadline):
			return 0, os.ErrDeadlineExceeded
		case ended:
			return 0, syscall.EPIPE
		case c.peer.unread >= window:
			c.await(c.writeDeadline)
		default:
			if len(p) > 0 {
				n.record(c.number, p)
				c.process.sent += len(p)
				c.send(segment{data: bytes.Clone(p)}, 0)
			}
			return len(p), nil
		}
	}
}

func (c *conn) Close() error {
	c.process.network.mu.Lock()
	defer c.process.network.mu.Unlock()
	c.close(0)
	return nil
}

func (c *conn) close(delay time.Duration) {
	if c.closed {
		return
	}
	c.closed, c.incoming, c.unread = true, nil, 0
	c.process.conns = slices.DeleteFunc(c.process.conns, func(other *conn) bool { return other == c })
	c.send(segment{err: io.EOF}, delay)
	c.wake()
}

func (c *conn) reset() {
	c.incoming, c.unread = []segment{{err: syscall.ECONNRESET, arrives: time.Now()}}, 0
	c.wake()
}

func (c *conn) LocalAddr() net.Addr  { return c.addr }
func (c *conn) RemoteAddr() net.Addr { return c.peer.addr }

func (c *conn) SetDeadline(t time.Time) error {
	return c.setDeadlines(t, &c.readDeadline, &c.writeDeadline)
}
func (c *conn) SetReadDeadline(t time.Time) error  { return c.setDeadlines(t, &c.readDeadline) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.setDeadlines(t, &c.writeDeadline) }

func (c *conn) setDeadlines(t time.Time, deadlines ...*time.Time) error {
	c.process.network.mu.Lock()
	defer c.process.network.mu.Unlock()
	for _, d := range deadlines {
		*d = t
	}
	c.wake()
	return nil
}
