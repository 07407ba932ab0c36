// Package conn stands between a client's socket and redcon.
//
// Redcon trusts the lengths that it reads, parses a partial command again at
// every read, and buffers replies without limit. A Guard has it parse only whole,
// checked commands, in bounded groups, and a Spool bounds what goes back.
package conn

import (
	"bytes"
	"errors"
	"io"
	"iter"
	"math"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

const (
	minReadBytes          = 4 << 10
	maxReadBytes          = 64 << 10 // and so about the most that one group of small commands holds
	freeBytes             = 4 * maxReadBytes
	keptBytes             = 16 << 10 // in each buffer of an idle connection
	slowestBytesPerSecond = 256 << 10
	lingerTime            = 2 * time.Second
)

// The replies with which a Guard ends a connection.
var (
	ErrNoRoom  = errors.New("ERR the server holds too many large requests and unread replies (--max-buffer-bytes); try again later")
	ErrStalled = errors.New("ERR a large request or transaction was left unfinished for too long (--output-timeout)")
)

// standIn is what redcon's loop sees of a group. Its buffer would grow to the size of the
// group and never shrink, and it would copy each command.
const standIn = "*1\r\n$0\r\n\r\n"

// A Guard is a client's connection, from which a stand-in for each group of commands can be read.
// Apart from Interrupt, one goroutine uses it.
type Guard struct {
	net.Conn
	spool  *Spool // beneath Conn
	budget *Budget
	framer framer
	single bool // release one command at a time

	buf, unparsed []byte    // unparsed lies within buf
	released      string    // what redcon has yet to read of the stand-in
	filled        bool      // the last read filled buf
	reserved      int       // of the budget
	spare         int       // of the budget's room for ordinary pipelines
	kept          int       // of the budget, by Keep
	held          int       // of the budget too, by the session
	heldSince     time.Time // when it began to wait for the client with some of the budget
	ahead         readAhead
	atEnd         func()
	err           error // what ends the connection, once the commands before it are done

	interrupted atomic.Bool
}

// NewGuard wraps conn, which is the spool or TLS on top of it. SetLimits must come
// before the first Read.
func NewGuard(conn net.Conn, spool *Spool) *Guard {
	return &Guard{Conn: conn, spool: spool, budget: spool.budget, buf: make([]byte, minReadBytes)}
}

// Hold says how much of the budget the session holds until the client sends more.
func (g *Guard) Hold(bytes int) { g.held = bytes }

// Keep says how much the session keeps in memory for as long as the client likes. If the
// budget has no room for that, the connection ends.
func (g *Guard) Keep(bytes int) {
	if bytes = max(bytes-keptBytes, 0); bytes > g.kept {
		g.reserve(len(g.framer.out) - g.framer.whole) // the commands that brought it are done
	}
	switch {
	case bytes == g.kept:
	case bytes < g.kept:
		g.budget.Release(g.kept - bytes)
		g.kept = bytes
	case g.budget.Take(bytes - g.kept):
		g.kept = bytes
	case g.err == nil:
		g.err = ErrNoRoom
	}
}

// AtEnd has f called when no more commands will come, before the client is told why.
func (g *Guard) AtEnd(f func()) { g.atEnd = f }

// Commands yields the arguments of each command in the group that was read last. They
// never change, and any of them may keep the whole group in memory.
func (g *Guard) Commands() iter.Seq[[][]byte] {
	return func(yield func([][]byte) bool) {
		f := &g.framer
		rest, room := f.out[:f.whole], make([][]byte, f.arguments)
		if cap(f.out) <= keptBytes { // and so it will be used again
			rest = bytes.Clone(rest)
		}
		for range f.commands {
			_, args, _, after, _ := redcon.ReadNextCommand(rest, room) // which the framer has checked
			if rest, room = after, room[len(args):]; !yield(slices.Clip(args)) {
				return
			}
		}
	}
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
	if !g.single { // a client that has not signed in gets none of the budget
		defer g.unblock()()
	}
	return g.Conn.Write(p)
}

func (g *Guard) nextGroup() error {
	f := &g.framer
	if rest := f.out[f.whole:]; cap(f.out) > keptBytes {
		f.out = slices.Clone(rest)
	} else {
		f.out = append(f.out[:0], rest...)
	}
	f.whole, f.commands, f.arguments = 0, 0, 0
	if g.reserve(0); g.held == 0 {
		g.heldSince = time.Time{}
	}

	for g.err == nil {
		most := math.MaxInt
		if g.single {
			most = 1
		}
		f.out = wire.Grow(f.out, len(g.unparsed))
		if g.unparsed, g.err = f.feed(g.unparsed, most); g.err == nil && !g.reserve(len(f.out)) {
			g.err = ErrNoRoom
		}
		if f.commands > 0 {
			g.released = standIn
			return nil
		}
		if g.err == nil {
			g.err = g.fill()
		}
	}
	if g.atEnd != nil {
		g.atEnd()
	}
	if errors.Is(g.err, ErrNoRoom) || errors.Is(g.err, ErrStalled) || errors.As(g.err, new(ProtocolError)) {
		f.out = nil
		g.reserve(0)
		Refuse(g.Conn, g.err)
	}
	return g.err
}

// reserve has this connection hold as much of the budget as a group of this size needs.
func (g *Guard) reserve(size int) bool {
	n := max(size-keptBytes, 0)
	if spare := min(n, freeBytes-keptBytes); spare < g.spare {
		g.budget.spare.Add(int64(spare - g.spare))
		g.spare = spare
	} else if spare > g.spare && g.budget.takeSpare(spare-g.spare) {
		g.spare = spare
	}
	switch n -= g.spare; {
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
	switch size := len(g.buf); {
	case len(g.unparsed) == size, g.filled && size < maxReadBytes:
		g.buf = make([]byte, 2*size)
	case !g.filled && size > keptBytes && len(g.unparsed) == 0 && g.framer.argsLeft == 0:
		g.buf = make([]byte, keptBytes)
	}
	kept := copy(g.buf, g.unparsed)
	g.unparsed = g.buf[:kept]
	n, err := g.receive(g.buf[kept:])
	g.unparsed, g.filled = g.buf[:kept+n], kept+n == len(g.buf)
	if n > 0 {
		return nil // an error that came with data comes again without
	}
	return err
}

// receive waits for input. A client that has some of the budget may neither fall
// silent nor trickle, or it could keep that from the others for good.
func (g *Guard) receive(p []byte) (int, error) {
	if n, err := g.ahead.take(p, g.budget); n > 0 || err != nil {
		return n, err
	}
	held := g.reserved + g.held
	if held == 0 {
		return g.Conn.Read(p)
	}
	if g.heldSince.IsZero() {
		g.heldSince = time.Now()
	}
	overdue := time.Since(g.heldSince) - time.Duration(held)*(time.Second/slowestBytesPerSecond)
	g.readUntil(time.Now().Add(g.spool.timeout - max(overdue, 0)))
	defer g.readUntil(time.Time{})
	n, err := g.Conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) && !g.interrupted.Load() {
		err = ErrStalled
	}
	return n, err
}

// readUntil sets the deadline for reads, without undoing Interrupt.
func (g *Guard) readUntil(deadline time.Time) {
	if _ = g.SetReadDeadline(deadline); g.interrupted.Load() {
		g.Interrupt()
	}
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

// HungUp reports, after Watch has noticed an end, whether it was the client that made it.
func (g *Guard) HungUp() bool { return !g.interrupted.Load() && !errors.Is(g.err, ErrNoRoom) }

// Close implements net.Conn.
func (g *Guard) Close() error {
	g.reserve(0)
	g.Keep(0)
	g.ahead.drop(g.budget)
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
