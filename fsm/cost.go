package fsm

import (
	"errors"
	"fmt"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
)

// Limits bound what a command, or a transaction, may cost. They travel with the
// operations, so every replica decides alike. Zero is no limit.
type Limits struct {
	Memory int64 // in bytes of data, as Bytes estimates them
	Work   int64 // in steps
}

// A step is the unit of work: handling one argument, visiting one member or key,
// or going through so many bytes. Steps decide which commands run, so they are
// part of the format. They depend only on a command and the logical state.
const (
	bytesPerStep = 128
	// A range in a reply is frozen, and sent as the client reads it.
	streamedPerStep = 256
)

// A cost is known before its command runs.
type cost struct {
	steps int
	bytes int // by which the data grows, as far as that can be told beforehand
}

func (a cost) plus(b cost) cost { return cost{a.steps + b.steps, a.bytes + b.bytes} }

// visiting returns the steps in going through all of a list.
func visiting(list *skiplist.Map) int { return list.Len() + list.Bytes()/bytesPerStep }

func streaming(members int) cost { return cost{steps: members / streamedPerStep} }

// clamp returns a client's count, within what is possible.
func clamp(count int64, most int) int { return int(min(max(count, 0), int64(most))) }

// entries returns the list under key, for weighing. It is nil if there is none.
func (c *call) entries(key []byte) *skiplist.Map {
	if o := c.find(key); o != nil {
		return o.list
	}
	return nil
}

// wholeKeyCost is the cost of replying with all of the command's key.
func wholeKeyCost(c *call) cost { return streaming(c.entries(c.args[0]).Len()) }

// addsPer is the cost of a command that adds a member for every n arguments.
func addsPer(n int) func(*call) cost {
	return func(c *call) cost { return cost{bytes: len(c.args) / n * perEntry} }
}

// weigh makes op the current command, and returns what it would cost now.
func (c *call) weigh(cmd *tableEntry, op *Op) cost {
	c.name, c.db, c.args = cmd.Name, op.DB, op.Args[1:]
	size := 0
	for _, arg := range c.args {
		size += len(arg)
	}
	total := cost{steps: len(op.Args) + size/bytesPerStep}
	if cmd.Has(command.Grows) {
		total.bytes = size
	}
	if cmd.cost != nil {
		total = total.plus(cmd.cost(c))
	}
	return total
}

// ErrOutOfMemory is the reply to a command that the data has no room for.
var ErrOutOfMemory = errors.New("OOM command not allowed when used memory > 'maxmemory'.")

// affords says why the unit in progress cannot take on a cost.
func (c *call) affords(total cost, growing bool) error {
	if err := c.limits.checkWork(c.unit.steps + total.steps); err != nil || !growing {
		return err
	}
	// As in Redis, a transaction that begins under the limit may end above it.
	if !c.unit.grown && !c.fits(0, c.limits.Memory) {
		return ErrOutOfMemory
	}
	return c.room(total.bytes)
}

func (l Limits) checkWork(steps int) error {
	if l.Work > 0 && int64(steps) > l.Work {
		return fmt.Errorf("ERR this would take %d steps of work, and the limit is %d (--max-work)", steps, l.Work)
	}
	return nil
}

// ceiling returns how far one command or transaction may take the data.
func (l Limits) ceiling() int64 { return l.Memory + max(l.Memory/4, 1<<20) }

// room says why the data cannot grow by so many bytes.
func (c *call) room(bytes int) error {
	if c.fits(bytes, c.limits.ceiling()) {
		return nil
	}
	return fmt.Errorf("OOM command not allowed when it would take used memory far past 'maxmemory' (--max-memory is %d bytes)", c.limits.Memory)
}

// fits reports whether the data and so many more bytes are within a bound.
//
// Replicas free what has expired at different times, so they hold different
// amounts. But each frees all of it before it says no, and then they are equal.
func (c *call) fits(bytes int, bound int64) bool {
	for c.limits.Memory > 0 && int64(c.size()+bytes) > bound {
		if !c.writable || !c.reap(c.clock) {
			return false
		}
	}
	return true
}
