package handler

import (
	"errors"
	"fmt"
	"math"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// A step is the unit of work: handling one argument, visiting one member or key,
// or going through so many bytes. Steps decide which commands run, so they are
// part of the format. They depend only on a command and the logical state.
const (
	BytesPerStep         = 128
	StreamedPerStep      = 256
	streamedBytesPerStep = 128 << 10
)

// A Cost is known before its command runs.
type Cost struct {
	Steps int
	Bytes int // by which the data grows, as far as that can be told beforehand
}

// Plus returns the sum.
func (a Cost) Plus(b Cost) Cost { return Cost{a.Steps + b.Steps, a.Bytes + b.Bytes} }

// Visiting returns the steps in going through all of a map.
func Visiting(m *skiplist.Map) int { return m.Len() + m.Bytes()/BytesPerStep }

// Streaming returns the cost of so many of a map's members in a reply. They are
// frozen, which goes by the block, and sent as the client reads them.
func Streaming(m *skiplist.Map, members int) Cost {
	return Cost{Steps: members/StreamedPerStep + min(members, m.Bytes()/streamedBytesPerStep)}
}

// Clamp returns a client's count, within what is possible.
func Clamp(count int64, most int) int { return int(min(max(count, 0), int64(most))) }

// Picking is the cost of picking at random at all.
func Picking(c *Call) Cost { return Cost{Steps: c.Rates.RandomCommands.Of(1)} }

// AddsPer is the cost of a command that adds a member for every n arguments.
func AddsPer(n int) CostFunc {
	return func(c *Call) Cost { return Cost{Bytes: len(c.Args) / n * keyspace.PerEntry} }
}

// Weigh makes a command the current one, and returns what it would cost now.
func (c *Call) Weigh(cmd *Command, db int, args [][]byte) Cost {
	c.Name, c.DB, c.Args = cmd.Name, db, args[1:]
	size := 0
	for _, arg := range c.Args {
		size += len(arg)
	}
	if c.readingSteps = size / BytesPerStep; cmd.Decimals {
		c.readingSteps += c.hardNumberSteps()
	}
	total := Cost{Steps: len(args) + c.readingSteps}
	if cmd.Has(command.Grows) {
		total.Bytes = size
	} else if cmd.Has(command.Admin) {
		total.Steps += c.Rates.AdminCommands.Of(1)
	}
	if cmd.Cost != nil {
		total = total.Plus(cmd.Cost(c))
	}
	return total
}

// hardNumberSteps allows for every argument that would be slow to read as a number, whether or not it is one.
func (c *Call) hardNumberSteps() (steps int) {
	for _, arg := range c.Args {
		if number.Hard(arg) {
			steps += c.Rates.HardNumbers.Of(1) + c.Rates.HardNumberBytes.Of(len(arg))
		}
	}
	return steps
}

// Measuring returns the cost of working out a key's size, which may be nil.
func (c *Call) Measuring(o *keyspace.Object) Cost {
	if o == nil {
		return Cost{}
	}
	v, ok := o.Value().(Divided)
	if !ok {
		return Cost{}
	}
	return Cost{Steps: v.MeasuringSteps(c.Rates, c.Clock())}
}

// A Meter counts what a batch or query takes. Its limits apply to each unit: a
// command, or a transaction. A limit of zero is none.
type Meter struct {
	MaxMemory, MaxWork int64
	Steps              int // so far

	// Reads change nothing, so what a replica spends on them need not be replicated.
	// It tolerates only so much of that strain while it keeps others waiting.
	Strain, Tolerance int

	unitSteps int  // of the commands that were let run
	unitExtra int  // that its reads turned out to take, on this replica
	unitGrown bool // a growing command was let run
}

// The errors of a Meter.
var (
	ErrOutOfMemory = errors.New("OOM command not allowed when used memory > 'maxmemory'.")
	ErrStrained    = errors.New("the reads are costly")
)

// BeginUnit gives the next commands the whole of the limits.
func (c *Call) BeginUnit() {
	c.unitSteps, c.unitExtra, c.unitGrown, c.built = 0, 0, false, builtBytes{}
	c.Out.Renew()
}

// Admit counts a command's cost, or says why it may not run. Every replica must
// ask, even about a read whose reply nobody wants.
func (c *Call) Admit(cmd *Command, db int, args [][]byte) error {
	return c.Accept(cmd, args, c.Weigh(cmd, db, args))
}

// Accept is Admit for a command that has been weighed.
func (c *Call) Accept(cmd *Command, args [][]byte, total Cost) error {
	growing := cmd.Has(command.Grows)
	if err := c.Affords(total, growing); err != nil {
		c.Weighed(args, total)
		return err
	}
	c.Steps, c.unitSteps = c.Steps+total.Steps, c.unitSteps+total.Steps
	if c.unitGrown = c.unitGrown || growing; cmd.Has(command.Read) {
		c.Strain += total.Steps
	}
	return nil
}

// Commit lets the unit in progress go on though the data is over its limit, as if it
// had grown already.
func (m *Meter) Commit() { m.unitGrown = true }

// Aside runs commands that a script calls, whose steps the script accounts for. They
// count towards no limit here, but memory.
func (m *Meter) Aside(f func()) {
	outer := *m
	*m = Meter{MaxMemory: m.MaxMemory, unitGrown: m.unitGrown}
	f()
	outer.unitGrown = m.unitGrown
	*m = outer
}

// Charge counts the steps that a write turned out to take.
func (m *Meter) Charge(steps int) { m.Steps, m.unitSteps = m.Steps+steps, m.unitSteps+steps }

// Weighed counts the work of weighing the current command, which is not run.
func (c *Call) Weighed(args [][]byte, cost Cost) (steps int) {
	steps = len(args) + c.Rates.WeighedArguments.Of(c.readingSteps) + cost.Steps/StreamedPerStep
	c.Steps += steps
	return steps
}

// Affords says why the unit in progress cannot take on a cost.
func (c *Call) Affords(total Cost, growing bool) error {
	if err := c.CheckWork(total.Steps); err != nil || !growing || c.MaxMemory == 0 {
		return err
	}
	// As in Redis, a transaction that begins under the limit may end above it.
	if !c.unitGrown && !c.Fits(0, c.MaxMemory) {
		return ErrOutOfMemory
	}
	return c.Room(total.Bytes)
}

// CheckWork says why the unit in progress cannot take so many more steps.
func (m *Meter) CheckWork(steps int) error {
	if steps += m.unitSteps; m.MaxWork > 0 && int64(steps) > m.MaxWork {
		return fmt.Errorf("ERR this would take %d steps of work, and the limit is %d (--max-work)", steps, m.MaxWork)
	}
	return nil
}

// Room says why the data cannot grow by so many bytes. One unit may take it only
// a little past the limit.
func (c *Call) Room(bytes int) error {
	if c.MaxMemory == 0 || c.Fits(bytes, c.MaxMemory+max(c.MaxMemory/4, 1<<20)) {
		return nil
	}
	return fmt.Errorf("OOM command not allowed when it would take used memory far past 'maxmemory' (--max-memory is %d bytes)", c.MaxMemory)
}

// RoomForAny is Room for a command that must work while the data is over its limit, unless it grows the data.
func (c *Call) RoomForAny(bytes int) error {
	if bytes <= 0 {
		return nil
	}
	return c.Room(bytes)
}

// NewKeyBytes returns the growth of the data from a key's name and so many more bytes, or fewer,
// unless the key exists. It is for commands that only move data, and so are not refused as growing.
func (c *Call) NewKeyBytes(key []byte, more int) int {
	if c.Find(key) != nil {
		return 0
	}
	return c.Rates.NewKeyBytes.Of(max(len(key)+more, 0))
}

// Strained reports whether reads have asked for more than is tolerated.
func (m *Meter) Strained() bool { return m.Tolerance > 0 && m.Strain > m.Tolerance }

// Exert counts steps that a read could not have known of beforehand, and says
// why it must give up.
func (m *Meter) Exert(steps int) error {
	if m.Strain, m.unitExtra = m.Strain+steps, m.unitExtra+steps; m.Strained() {
		return ErrStrained
	}
	return m.CheckWork(m.unitExtra)
}

// stamina returns how many steps Exert would still accept.
func (m *Meter) stamina() int {
	left := math.MaxInt32
	if m.MaxWork > 0 {
		left = min(left, int(m.MaxWork)-m.unitSteps-m.unitExtra)
	}
	if m.Tolerance > 0 {
		left = min(left, m.Tolerance-m.Strain)
	}
	return max(left, 0)
}
