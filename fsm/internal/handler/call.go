// Package handler is what the handlers of commands work with. The families of
// commands are built on it, and package fsm runs them.
package handler

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/rates"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
)

// A Command is one entry of the table.
type Command struct {
	command.Spec
	// Run writes exactly one reply, or returns an error, in which case it has
	// written and changed nothing. It is nil for a mere parent of subcommands.
	Run Func
	// Cost says what the command is about to take beyond reading its arguments. It
	// is nil if the worst input costs no more than a search for each of those.
	Cost CostFunc
	// Decimals is set if some of its arguments may be read as decimal numbers.
	Decimals bool
	// Warm is set for the busiest commands, which are about one member of a Ranked value.
	Warm Places
}

// A Func runs a command.
type Func func(*Call) error

// A CostFunc weighs a command, and changes nothing.
type CostFunc func(*Call) Cost

// Places are where a command has a member and a score, counting its name. Zero is nowhere.
type Places struct{ Member, Score int }

// A Ranked value keeps members in a map.
type Ranked interface {
	// Ranking returns the map that commands use now, and whether it holds scores negated.
	Ranking(now int64) (m *skiplist.Map, negated bool)
}

// A Divided value has many parts, which working out its size goes through.
type Divided interface {
	// MeasuringSteps returns the work in that, which must not depend on what has been freed.
	MeasuringSteps(r *rates.Table, now int64) int
}

// A Call is one command, the keyspace as that command may see it, and the reply.
// It is used again for each command of a batch or query.
type Call struct {
	keyspace.Access
	Meter
	Out resp.Writer

	Name string
	Args [][]byte // without the name; handlers copy what they keep

	readingSteps int // for the contents of Args
	built        builtBytes

	RunsTasks bool           // the level has the tasks of keyspace.Scheduled
	Draws     *atomic.Uint64 // varies what commands pick at random; for a write, it is replicated
}

// ErrNotFloat is the reply to a bad score or increment.
var ErrNotFloat = errors.New("ERR value is not a valid float")

// Random returns a generator that is the same on every replica if the command writes.
func (c *Call) Random() *rand.Rand {
	// The seed is secret, so it goes through the hash first.
	draw := c.Draws.Add(1)
	return rand.New(rand.NewPCG(uint64(skiplist.Hash(c.Seed(), fmt.Appendf(nil, "%d %d", c.Now, draw))), uint64(c.Now)+draw<<32))
}

// OK replies with that.
func (c *Call) OK() error {
	c.Out.Status("OK")
	return nil
}

// Remove deletes key, and reports whether it existed.
func (c *Call) Remove(key []byte) bool {
	o := c.Find(key)
	if o != nil {
		c.Delete(o)
	}
	return o != nil
}
