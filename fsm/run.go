package fsm

import (
	"fmt"
	"math"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// A unit is operations that nothing may come between: a single one, a
// transaction, or those that were joined. Limits apply to it as a whole.
type unit struct {
	steps   int    // of the commands that were let run
	extra   int    // steps that its reads turned out to take, on this replica
	grown   bool   // a growing command was let run
	pending uint64 // operations still to come, of a transaction
	skip    uint64 // of those, how many are to be passed over
}

// runAll runs encoded operations in order, and returns a reply for each that ran.
// It stops between units, once the call has had its share.
func (c *call) runAll(ops []byte) ([]resp.Reply, error) {
	var (
		replies  []resp.Reply
		op       Op
		complete int // replies to whole units
	)
	c.rest = wire.NewDecoder(ops)
	for i := 0; c.rest.More(); i++ {
		if i%skiplist.WarmSize == 0 {
			c.warm(c.rest, &op)
		}
		cmd, err := op.decode(&c.rest, c.level)
		if err != nil {
			return nil, err
		}
		if cmd.Has(command.Write) && !c.writable {
			return nil, fmt.Errorf("%s is not a read", cmd.Name)
		}
		switch {
		case c.unit.pending > 0:
			c.unit.pending--
		case op.joined:
		case c.share > 0 && c.steps >= c.share:
			return replies, nil
		default:
			c.unit, complete = unit{}, i
			c.out.Renew()
		}
		if c.unit.skip > 0 {
			c.unit.skip--
		} else {
			c.unit.skip = guarded(cmd, &op) // unless its handler lets them run
			c.unit.pending = max(c.unit.pending, c.unit.skip)
			c.run(cmd, &op)
		}
		switch {
		case c.strained() && !c.writable:
			return replies[:complete], nil
		case c.strained(), c.out.Discard:
			c.out.Discard, replies = true, nil
			continue
		case i == 0: // the others are likely to be of this one's size
			replies = make([]resp.Reply, 0, min(len(ops)/(len(ops)-c.rest.Len()), 4096))
		}
		replies = append(replies, c.out.Cut())
	}
	return replies, nil
}

func (c *call) run(cmd *tableEntry, op *Op) {
	c.out.RESP3 = op.RESP3
	err := c.admit(cmd, op)
	if err == nil && (!cmd.Has(command.Read) || !c.out.Discard && !c.strained()) {
		err = cmd.run(c)
	}
	if err != nil {
		c.out.Error(err.Error())
	}
	if !c.out.Overflowed() {
		return
	}
	outcome := "ERR the reply"
	if cmd.Has(command.Write) {
		outcome = "UNCERTAIN the command ran, but its reply"
	}
	c.out.Error(fmt.Sprintf("%s is larger than %d MiB", outcome, resp.MaxReplyBytes>>20))
}

// admit counts a command's cost, or says why it may not run. It does so on every
// replica, even for a read whose reply nobody wants.
func (c *call) admit(cmd *tableEntry, op *Op) error {
	if err := c.level.Allows(&cmd.Spec, op.Args); err != nil {
		return err
	}
	total, growing := c.weigh(cmd, op), cmd.Has(command.Grows)
	if err := c.affords(total, growing); err != nil {
		c.steps += len(op.Args)
		return err
	}
	c.charge(total.steps)
	if c.unit.grown = c.unit.grown || growing; cmd.Has(command.Read) {
		c.strain += total.steps
	}
	return nil
}

func (c *call) charge(steps int) { c.steps, c.unit.steps = c.steps+steps, c.unit.steps+steps }

// foresee says why the next n operations could not all run, if each met the data
// as it is now. It changes nothing that a command can see.
func (c *call) foresee(n uint64) error {
	var (
		op      Op
		total   cost
		growing bool
	)
	for d := c.rest; n > 0 && d.More(); n-- {
		cmd, err := op.decode(&d, c.level)
		if err != nil {
			break // and running them will report it
		}
		total, growing = total.plus(c.weigh(cmd, &op)), growing || cmd.Has(command.Grows)
		if c.steps += len(op.Args); !c.writable {
			c.strain += len(op.Args)
		}
		if c.limits.checkWork(total.steps) != nil || !c.writable && c.strained() {
			break
		}
	}
	return c.affords(total, growing)
}

// Reads change nothing, so what a replica spends on them need not be replicated.
// It puts up with only so much of that while it keeps others waiting.

// LightSteps is the most that reads take while they hold up writes: some milliseconds.
const LightSteps = 50_000

// strained reports whether reads have asked for more than the call puts up with.
func (c *call) strained() bool { return c.tolerance > 0 && c.strain > c.tolerance }

// exert counts steps that a read could not have known of beforehand, and says
// why it must give up.
func (c *call) exert(steps int) error {
	c.strain, c.unit.extra = c.strain+steps, c.unit.extra+steps
	if c.strained() {
		return ErrCostly
	}
	return c.limits.checkWork(c.unit.steps + c.unit.extra)
}

// stamina returns how many steps exert would still accept.
func (c *call) stamina() int {
	left := math.MaxInt32
	if c.limits.Work > 0 {
		left = min(left, int(c.limits.Work)-c.unit.steps-c.unit.extra)
	}
	if c.tolerance > 0 {
		left = min(left, c.tolerance-c.strain)
	}
	return max(left, 0)
}
