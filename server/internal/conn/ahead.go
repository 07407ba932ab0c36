package conn

import (
	"bytes"
	"errors"
	"io"
	"math"
	"os"
	"time"
)

const (
	maxBlockedBytes = 1 << 20                // that a client may send behind a blocked command
	stuckWrite      = 100 * time.Millisecond // after which the client may be stuck in a write too
	perChunk        = 64                     // bytes of the budget, beside its own
)

// readAhead is input that was read while the session was busy with something else.
type readAhead struct {
	chunks [][]byte
	size   int   // of the budget
	err    error // what follows the chunks

	stuck   *time.Timer // fires during a write
	started chan func() // gets what stops the reading that it began
}

func (a *readAhead) take(p []byte, budget *Budget) (int, error) {
	if len(a.chunks) == 0 {
		return 0, a.err
	}
	n := copy(p, a.chunks[0])
	freed := n
	if a.chunks[0] = a.chunks[0][n:]; len(a.chunks[0]) == 0 {
		a.chunks[0], a.chunks, freed = nil, a.chunks[1:], n+perChunk
	}
	a.size -= freed
	budget.Release(freed)
	return n, nil
}

func (a *readAhead) drop(budget *Budget) {
	budget.Release(a.size)
	a.chunks, a.size = nil, 0
}

// readOn keeps up to limit bytes of input, until stop is called. At the end of the
// input or of its room, it calls ended, which may wait until halt is closed.
func (g *Guard) readOn(limit int, ended func(halt <-chan struct{})) (stop func()) {
	a, halt, finished := &g.ahead, make(chan struct{}), make(chan struct{})
	go func() {
		defer close(finished)
		for buf := make([]byte, minReadBytes); a.err == nil; {
			if n, err := g.Conn.Read(buf); n > 0 {
				a.chunks, a.size = append(a.chunks, bytes.Clone(buf[:n])), a.size+n+perChunk
				g.spool.extend(time.Duration(n) * (time.Second / slowestBytesPerSecond))
				if !g.budget.Overdraw(n+perChunk) && a.size > freeBytes || a.size > limit {
					break
				}
			} else if !errors.Is(err, os.ErrDeadlineExceeded) || g.interrupted.Load() {
				a.err = err
			} else {
				return
			}
		}
		ended(halt)
	}()
	return func() {
		close(halt)
		_ = g.SetReadDeadline(time.Unix(1, 0))
		<-finished
		g.readUntil(time.Time{})
	}
}

// Watch reads ahead while a command blocks, to notice if the client leaves or
// the connection is interrupted. Stop must be called before the next Read or Write.
func (g *Guard) Watch() (gone <-chan struct{}, stop func()) {
	left := make(chan struct{})
	return left, g.readOn(maxBlockedBytes, func(<-chan struct{}) {
		// Without reading there is no telling whether the client is there.
		if g.err = g.ahead.err; g.err == nil {
			g.err = ErrNoRoom
		}
		close(left)
	})
}

// readAheadIfStuck reads ahead during a write that is stuck, until done is called. Many
// clients send a whole pipeline before they read, and would wait for ever too.
func (g *Guard) readAheadIfStuck() (done func()) {
	a := &g.ahead
	if a.stuck == nil {
		a.started = make(chan func(), 1)
		a.stuck = time.AfterFunc(stuckWrite, func() { a.started <- g.readOn(math.MaxInt, g.giveUpInput) })
	} else {
		a.stuck.Reset(stuckWrite)
	}
	return func() {
		if !a.stuck.Stop() {
			(<-a.started)()
		}
	}
}

// giveUpInput deals with a client that has sent more than there is room for. If it still
// reads nothing, the rest is dropped, so that it can get its replies and then the reason.
func (g *Guard) giveUpInput(halt <-chan struct{}) {
	if g.ahead.err == nil {
		select {
		case <-halt:
			return
		case <-time.After(min(g.spool.timeout/2, lingerTime)):
			g.ahead.err = ErrNoRoom
		}
	}
	if errors.Is(g.ahead.err, ErrNoRoom) {
		_, _ = io.Copy(io.Discard, g.Conn)
	}
}
