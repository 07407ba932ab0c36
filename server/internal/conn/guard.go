// Package conn stands between a client's socket and redcon.
//
// Redcon trusts the lengths that it reads, parses a partial command again at
// every read, and buffers replies without limit. A Guard shows it only whole,
// checked commands, in bounded groups, and a Spool bounds what goes back.
package conn

import (
	"errors"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/internal/resp"
)

const (
	minReadBytes = 4 << 10
	maxReadBytes = 64 << 10 // and so about the most that one group of small commands holds
	freeBytes    = 4 * maxReadBytes
	lingerTime   = 2 * time.Second
)

// ErrNoRoom is the reply when the Budget is spent.
var ErrNoRoom = errors.New("ERR the server holds too many large requests and unread replies; try again later")

// A Guard is a client's connection, from which only whole commands can be read.
// Apart from Interrupt, one goroutine uses it.
type Guard struct {
	net.Conn
	budget *Budget
	framer framer
	single bool // release one command at a time

	buf, unparsed []byte // unparsed lies within buf
	released      []byte // what redcon has yet to read of the current group
	unhandled     int    // commands in the group that are yet to be handled
	reserved      int    // of the budget
	err           error  // what ends the connection, once the commands before it are done

	interrupted atomic.Bool
}

// NewGuard wraps conn. SetLimits must come before the first Read.
func NewGuard(conn net.Conn, budget *Budget) *Guard {
	return &Guard{Conn: conn, budget: budget, buf: make([]byte, minReadBytes)}
}

// SetLimits bounds the requests that are not yet parsed. If provisional is set,
// the Guard parses no command until the one before it has been handled, since
// that one may lift the limits.
func (g *Guard) SetLimits(limits Limits, provisional bool) {
	g.framer.limits, g.single = limits, provisional
}

// Read implements net.Conn. At a protocol error it first releases the commands
// that came before, then tells the client, and then fails.
func (g *Guard) Read(p []byte) (int, error) {
	if len(g.released) == 0 {
		if err := g.nextGroup(); err != nil {
			return 0, err
		}
	}
	n := copy(p, g.released)
	g.released = g.released[n:]
	return n, nil
}

// Write implements net.Conn. It drops redcon's empty flushes.
func (g *Guard) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	return g.Conn.Write(p)
}

// Handled counts off one command, and reports whether it ends its group.
func (g *Guard) Handled() bool {
	g.unhandled--
	return g.unhandled == 0
}

func (g *Guard) nextGroup() error {
	f := &g.framer
	if rest := f.out[f.whole:]; cap(f.out) > freeBytes {
		f.out = slices.Clone(rest)
	} else {
		f.out = append(f.out[:0], rest...)
	}
	f.whole, f.commands = 0, 0
	g.reserve(0)

	for g.err == nil {
		most := math.MaxInt
		if g.single {
			most = 1
		}
		if g.unparsed, g.err = f.feed(g.unparsed, most); g.err == nil && !g.reserve(len(f.out)-freeBytes) {
			g.err = ErrNoRoom
		}
		if f.commands > 0 {
			g.released, g.unhandled = f.out[:f.whole], f.commands
			return nil
		}
		if g.err == nil {
			g.err = g.fill()
		}
	}
	if errors.Is(g.err, ErrNoRoom) || errors.As(g.err, new(ProtocolError)) {
		f.out = nil
		g.reserve(0)
		Refuse(g.Conn, g.err)
	}
	return g.err
}

// reserve sets how much of the budget this connection holds.
func (g *Guard) reserve(n int) bool {
	switch n = max(n, 0); {
	case n < g.reserved:
		g.budget.Release(g.reserved - n)
	case n > g.reserved && !g.budget.Take(n-g.reserved):
		return false
	}
	g.reserved = n
	return true
}

// fill reads more input. The buffer grows while reads fill it.
func (g *Guard) fill() error {
	if g.interrupted.Load() {
		return io.EOF
	}
	if len(g.unparsed) == len(g.buf) {
		g.buf = make([]byte, 2*len(g.buf))
	}
	kept := copy(g.buf, g.unparsed)
	n, err := g.Conn.Read(g.buf[kept:])
	g.unparsed = g.buf[:kept+n]
	if len(g.unparsed) == len(g.buf) && len(g.buf) < maxReadBytes {
		g.buf = make([]byte, 2*len(g.buf))
	}
	if n > 0 {
		return nil // an error that came with data comes again without
	}
	return err
}

// Abandon makes the connection end after the current group.
func (g *Guard) Abandon() {
	if g.err == nil {
		g.err = io.EOF
	}
}

// Interrupt makes the connection end once the commands that it has are handled.
func (g *Guard) Interrupt() {
	g.interrupted.Store(true)
	_ = g.SetReadDeadline(time.Unix(1, 0))
}

// Watch reads ahead while a command blocks, to notice if the client leaves or
// the connection is interrupted. Stop must be called before the next Read.
func (g *Guard) Watch() (gone <-chan struct{}, stop func()) {
	left, finished := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(finished)
		var err error
		for err == nil {
			// Without reading there is no telling whether the client is there.
			if err = ErrNoRoom; len(g.unparsed) < maxBlockedBytes {
				err = g.fill()
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || g.interrupted.Load() {
			g.err = err
			close(left)
		}
	}()
	return left, func() {
		_ = g.SetReadDeadline(time.Unix(1, 0))
		<-finished
		if _ = g.SetReadDeadline(time.Time{}); g.interrupted.Load() {
			g.Interrupt()
		}
	}
}

// maxBlockedBytes is how much a client may send behind a blocked command.
const maxBlockedBytes = 1 << 20

// Close implements net.Conn.
func (g *Guard) Close() error {
	g.reserve(0)
	return g.Conn.Close()
}

// Refuse sends a last error. It then discards input for a moment, because
// closing a socket with unread input can destroy what was just written to it.
func Refuse(conn net.Conn, reason error) {
	_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
	err := resp.Error(reason.Error()).Stream(func(p []byte) error {
		_, err := conn.Write(p)
		return err
	})
	if half, ok := conn.(interface{ CloseWrite() error }); ok && err == nil && half.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, conn)
	}
}
