// Package conn stands between a client's socket and redcon.
//
// Redcon trusts the lengths that it reads, parses a partial command again at
// every read, and buffers replies without limit. A Guard has it parse only whole,
// checked commands, in bounded groups, and a spool bounds what goes back.
//
// Beyond small buffers of its own, whatever a connection holds is charged to the Budget
// that all share. A client may keep part of the budget only while it makes progress, and
// one that is not signed in gets little room. It has a minute to sign in for the first time.
package conn

import (
	"bytes"
	"crypto/tls"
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
	signInTimeout         = time.Minute
	lingerTime            = 2 * time.Second
)

var unauthenticatedLimits = Limits{RequestBytes: 16 << 10, Arguments: 10, InlineBytes: 16 << 10, OutputBytes: 16 << 10}

// The replies with which a Guard ends a connection.
var (
	ErrNoRoom  = errors.New("ERR the server holds too many large requests and unread replies (--max-buffer-bytes); try again later")
	ErrStalled = errors.New("ERR a large request or transaction was left unfinished for too long (--output-timeout)")
)

// standIn is what redcon's loop sees of a group. Its buffer would grow to the size of the
// group and never shrink, and it would copy each command.
const standIn = "*1\r\n$0\r\n\r\n"

// A Guard is a client's connection, from which a stand-in for each group of commands can be read.
// Apart from Interrupt, Kill and Push, one goroutine uses it.
type Guard struct {
	net.Conn
	spool  *spool // beneath Conn
	budget *Budget
	limits Limits // for a client that has signed in
	framer framer

	signedIn    bool
	signInTimer *time.Timer // kills a client that never does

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

	abandoned   bool
	interrupted atomic.Bool
}

// Config is what all connections of a server share.
type Config struct {
	Budget  *Budget
	Limits  Limits
	Timeout time.Duration // for which a client may leave replies unread, or a large request unfinished
	TLS     *tls.Config   // or nil
}

// NewGuard wraps the socket of a client that has yet to sign in.
func NewGuard(socket net.Conn, cfg Config) *Guard {
	s := newSpool(socket, cfg.Budget, cfg.Timeout)
	g := &Guard{Conn: s, spool: s, budget: cfg.Budget, limits: cfg.Limits, buf: make([]byte, minReadBytes)}
	if cfg.TLS != nil {
		g.Conn = tls.Server(s, cfg.TLS.Clone()) // with ticket keys of its own, so that no session outlasts a certificate
	}
	g.signInTimer = time.AfterFunc(signInTimeout, g.Kill)
	g.SetSignedIn(false)
	return g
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

// Commands yields the arguments of each command in the group that was read last, until
// Abandon is called. They never change, and any of them may keep the whole group in memory.
func (g *Guard) Commands() iter.Seq[[][]byte] {
	return func(yield func([][]byte) bool) {
		f := &g.framer
		rest, room := f.out[:f.whole], make([][]byte, f.arguments)
		if cap(f.out) <= keptBytes { // and so it will be used again
			rest = bytes.Clone(rest)
		}
		for range f.commands {
			_, args, _, after, _ := redcon.ReadNextCommand(rest, room) // which the framer has checked
			if rest, room = after, room[len(args):]; g.abandoned || !yield(slices.Clip(args)) {
				return
			}
		}
	}
}

// SetSignedIn chooses the limits on requests that are not yet parsed, and on replies.
func (g *Guard) SetSignedIn(signedIn bool) {
	if g.signedIn, g.framer.limits = signedIn, unauthenticatedLimits; signedIn {
		g.framer.limits = g.limits
		g.signInTimer.Stop()
	}
	g.CapOutput(math.MaxInt)
}

// CapOutput has at most this many bytes of replies queued, if that is below the client's limit.
func (g *Guard) CapOutput(bytes int) { g.spool.setLimit(min(bytes, g.framer.limits.OutputBytes)) }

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

// Write implements net.Conn. It drops redcon's empty flushes. If it fails, the connection is abandoned.
func (g *Guard) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	if g.signedIn { // others get none of the budget to read ahead with
		defer g.readAheadIfStuck()()
	}
	n, err := g.Conn.Write(p)
	if err != nil {
		g.Abandon()
	}
	return n, err
}

// Push is like Write, for another goroutine, which sends while this one waits for commands.
func (g *Guard) Push(p []byte) (int, error) { return g.Conn.Write(p) }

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
		if !g.signedIn {
			most = 1 // since that command may lift the limits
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

// Abandon makes the connection end after the current command.
func (g *Guard) Abandon() {
	if g.abandoned = true; g.err == nil {
		g.err = io.EOF
	}
}

// Kill closes the socket at once, and drops any replies that are queued.
func (g *Guard) Kill() { _ = g.spool.Conn.Close() }

// CutOffFor returns why the client was cut off, given the error that ended its reads. It
// returns nil if the connection ended for no reason that an operator should hear of.
func (g *Guard) CutOffFor(cause error) error {
	switch {
	case errors.Is(cause, ErrNoRoom), errors.Is(cause, ErrStalled):
		return cause
	case g.spool.evicted.Load():
		return errors.New("it was slow to read its replies while the node was short of memory")
	case g.spool.timedOut():
		return errors.New("it left its replies unread for too long (--output-timeout)")
	}
	return nil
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
	defer g.signInTimer.Stop()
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
	if err == nil && CloseWrite(conn) == nil {
		_, _ = io.Copy(io.Discard, conn)
	}
}
