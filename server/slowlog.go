package server

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

const (
	slowlogMaxArguments = 32
	slowlogMaxBytes     = 128 // of one argument
	slowlogMaxEntries   = 10_000
)

// A slowlog keeps the latest commands that took long. Their time includes the
// wait for the cluster, and the commands of a pipeline share it.
type slowlog struct {
	threshold atomic.Int64 // in microseconds; negative for none
	capacity  atomic.Int64

	mu      sync.Mutex
	entries []slowEntry // oldest first
	nextID  int64
}

type slowEntry struct {
	id           int64
	when         time.Time
	took         time.Duration
	args         []string
	addr, client string
}

func (l *slowlog) wants(took time.Duration) bool {
	threshold := l.threshold.Load()
	return threshold >= 0 && took.Microseconds() >= threshold
}

func (l *slowlog) add(args [][]byte, took time.Duration, addr, client string) {
	e := slowEntry{when: time.Now(), took: took, addr: addr, client: client}
	for i, arg := range args[:min(len(args), slowlogMaxArguments)] {
		switch {
		case i == slowlogMaxArguments-1 && len(args) > slowlogMaxArguments:
			e.args = append(e.args, fmt.Sprintf("... (%d more arguments)", len(args)-i))
		case len(arg) > slowlogMaxBytes:
			e.args = append(e.args, fmt.Sprintf("%s... (%d more bytes)", arg[:slowlogMaxBytes], len(arg)-slowlogMaxBytes))
		default:
			e.args = append(e.args, string(arg))
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e.id = l.nextID
	l.nextID++
	l.entries = append(l.entries, e)
	l.entries = l.entries[max(len(l.entries)-int(l.capacity.Load()), 0):]
}

// noteSlow logs a command of this session's, if it took long enough.
func (c *session) noteSlow(args [][]byte, took time.Duration) {
	if l := &c.server.slowlog; l.wants(took) && args != nil {
		l.add(args, took, c.remoteAddr, c.name)
	}
}

func (l *slowlog) newestFirst() []slowEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	entries := slices.Clone(l.entries)
	slices.Reverse(entries)
	return entries
}

func slowlogGet(c *session, args [][]byte) error {
	count, ok := int64(10), true
	if len(args) > 2 {
		return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try SLOWLOG HELP.", command.Excerpt(args[0]))
	} else if len(args) == 2 {
		count, ok = number.ParseInt(args[1])
	}
	if !ok || count < -1 {
		return errors.New("ERR count should be greater than or equal to -1")
	}
	entries := c.server.slowlog.newestFirst()
	if count >= 0 {
		entries = entries[:min(count, int64(len(entries)))]
	}
	c.out.Array(len(entries))
	for _, e := range entries {
		c.out.Array(6)
		c.out.Int64(e.id)
		c.out.Int64(e.when.Unix())
		c.out.Int64(e.took.Microseconds())
		c.out.Array(len(e.args))
		c.out.Strings(e.args...)
		c.out.Strings(e.addr, e.client)
	}
	return nil
}

func slowlogLen(c *session, _ [][]byte) error {
	c.out.Int(len(c.server.slowlog.newestFirst()))
	return nil
}

func slowlogReset(c *session, _ [][]byte) error {
	l := &c.server.slowlog
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
	return c.ok()
}
