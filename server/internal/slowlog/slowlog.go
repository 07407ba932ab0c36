// Package slowlog keeps the latest commands that took long, and answers SLOWLOG.
//
// A command's time includes the wait for the cluster, and the commands of a pipeline
// share it. An entry is a shortened copy of its command, so the log has a bounded size
// and keeps no request in memory. A command that is not slow takes no lock.
package slowlog

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
)

// An entry is shortened to these bounds, as in Redis.
const (
	maxArguments     = 32
	maxArgumentBytes = 128
)

// A Log is one node's slow log. It is safe for concurrent use.
type Log struct {
	ThresholdMicros atomic.Int64 // from which a command is slow; if negative, none is
	MaxEntries      atomic.Int64

	mu      sync.Mutex
	entries []entry // oldest first
	nextID  int64
}

type entry struct {
	id           int64
	when         time.Time
	took         time.Duration
	args         []string
	addr, client string
}

// New returns an empty log, with room for 128 entries.
func New(threshold time.Duration) *Log {
	l := new(Log)
	l.ThresholdMicros.Store(threshold.Microseconds())
	l.MaxEntries.Store(128)
	return l
}

// Record logs a command if it was slow. Addr and client are the address and name of its sender.
func (l *Log) Record(args [][]byte, took time.Duration, addr, client string) {
	if threshold := l.ThresholdMicros.Load(); threshold < 0 || took.Microseconds() < threshold {
		return
	}
	e := entry{when: time.Now(), took: took, args: shorten(args), addr: addr, client: client}
	l.mu.Lock()
	defer l.mu.Unlock()
	e.id = l.nextID
	l.nextID++
	l.entries = append(l.entries, e)
	l.entries = l.entries[max(len(l.entries)-int(l.MaxEntries.Load()), 0):]
}

func shorten(args [][]byte) (short []string) {
	for i, arg := range args[:min(len(args), maxArguments)] {
		switch {
		case i == maxArguments-1 && len(args) > maxArguments:
			short = append(short, fmt.Sprintf("... (%d more arguments)", len(args)-i))
		case len(arg) > maxArgumentBytes:
			short = append(short, fmt.Sprintf("%s... (%d more bytes)", arg[:maxArgumentBytes], len(arg)-maxArgumentBytes))
		default:
			short = append(short, string(arg))
		}
	}
	return short
}

func (l *Log) snapshot() []entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.entries)
}

// Get answers SLOWLOG GET.
func (l *Log) Get(w *resp.Writer, args [][]byte) error {
	count, ok := int64(10), true
	if len(args) > 2 {
		return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try SLOWLOG HELP.", command.Excerpt(args[0]))
	} else if len(args) == 2 {
		count, ok = number.ParseInt(args[1])
	}
	if !ok || count < -1 {
		return errors.New("ERR count should be greater than or equal to -1")
	}
	entries := l.snapshot()
	if count >= 0 {
		entries = entries[max(int64(len(entries))-count, 0):]
	}
	w.Array(len(entries))
	for _, e := range slices.Backward(entries) {
		w.Array(6)
		w.Int64(e.id)
		w.Int64(e.when.Unix())
		w.Int64(e.took.Microseconds())
		w.Array(len(e.args))
		w.Strings(e.args...)
		w.Strings(e.addr, e.client)
	}
	return nil
}

// Len answers SLOWLOG LEN.
func (l *Log) Len(w *resp.Writer, _ [][]byte) error {
	w.Int(len(l.snapshot()))
	return nil
}

// Reset answers SLOWLOG RESET.
func (l *Log) Reset(w *resp.Writer, _ [][]byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
	w.Status("OK")
	return nil
}
