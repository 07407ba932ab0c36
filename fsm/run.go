package fsm

import (
	"cmp"
	"fmt"
	"math"

	"github.com/zraft/zraft/fsm/internal/script"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/rates"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// A call runs the operations of one batch or query. They fall into units, which
// nothing may come between: a single one, a transaction, or those that were joined.
type call struct {
	handler.Call
	state *State
	level Level
	share int // see Batch

	published []Message
	crossed   uint64          // units that were answered here, and that shards refuse or would
	held      placement.DBSet // in which a unit has been sent back

	maxScript                      int // steps that the scripts of one unit may take
	scriptMemory                   int // bytes that a script may take
	writingScripts, readingScripts scriptUsage
	scratch                        [128]byte // for the reply to a script's call

	rest    wire.Decoder // the operations after the current one
	pending uint64       // those that belong to the current transaction
	skip    uint64       // of those, how many are to be passed over
}

func (s *State) newCall(access keyspace.Access, level Level, limits Limits) *call {
	c := &call{state: s, level: level, maxScript: int(min(cmp.Or(limits.Script, DefaultScriptWork), math.MaxInt64/script.FuelPerStep))}
	c.Access, c.MaxMemory, c.MaxWork = access, limits.Memory, limits.Work
	c.scriptMemory = scriptMemory(limits.Memory)
	c.RunsTasks, c.Rates = level > FirstLevel, rates.Of(uint8(level))
	c.Out.Lenient, c.writingScripts.replicated = !c.Rates.WholeReplies, true
	return c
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
		if cmd.Has(command.Write) && !c.Writable() {
			return nil, fmt.Errorf("%s is not a read", cmd.Name)
		}
		alone := c.pending == 0 // or else it belongs to a transaction
		switch {
		case !alone:
			c.pending--
		case op.joined:
		case c.share > 0 && c.Steps >= c.share:
			return replies, nil
		default:
			complete = i
			c.beginUnit()
		}
		if c.skip > 0 {
			c.skip--
		} else {
			c.skip = guarded(cmd, &op) // unless its handler lets them run
			c.pending = max(c.pending, c.skip)
			switch {
			case !c.owns(&op):
				c.Out.Reply(moved)
			case alone && !c.place(cmd, &op):
				c.Out.Reply(sentBack)
			default:
				c.run(cmd, &op)
			}
		}
		switch {
		case c.Strained() && !c.Writable():
			return replies[:complete], nil
		case c.Strained(), c.Out.Discard:
			c.Out.Discard, replies = true, nil
			continue
		case i == 0: // the others are likely to be of this one's size
			replies = make([]resp.Reply, 0, min(len(ops)/(len(ops)-c.rest.Len()), 4096))
		}
		replies = append(replies, c.Out.Cut())
	}
	return replies, nil
}

func (c *call) beginUnit() {
	c.BeginUnit()
	c.writingScripts.beginUnit()
	c.readingScripts.beginUnit()
}

func (c *call) run(cmd *tableEntry, op *Op) {
	if c.Out.RESP3, c.Draws = op.RESP3, &c.state.draws; cmd.Has(command.Write) {
		c.Draws = &c.state.writeDraws
	}
	err, before := cmp.Or(c.level.Allows(&cmd.Spec, op.Args), c.keepAgreement(cmd)), c.Strain
	if err == nil {
		err = c.Admit(&cmd.Command, op.DB, op.Args)
	}
	switch {
	case err != nil, cmd.Has(command.Read) && (c.Out.Discard || c.Strained()):
	case cmd.Has(command.Bulky) && !cmd.Has(command.Scripted) && c.Writable() && c.Strain-before > LightSteps:
		c.Strain = before
		c.readLater(op)
	default:
		err = c.handle(cmd)
	}
	if err != nil {
		c.Out.Error(err.Error())
	}
	// Only a replica that wants a reply spends time or memory on it.
	if c.Strain += c.Out.Len() / handler.BytesPerStep; c.Out.Deferring() {
		c.HoldBuilt()
	}
	if c.Strain > LightSteps && before <= LightSteps && c.Writable() && c.Tolerance == 0 && !c.Out.Discard {
		c.state.straining.Store(true)
	}
	if overflowed := c.Out.Overflowed(); overflowed && cmd.Has(command.Write) {
		c.Out.Error(resp.ErrWriteOverflow.Error())
	} else if overflowed {
		c.Out.Error(resp.ErrOverflow.Error())
	}
}

func (c *call) handle(cmd *tableEntry) error {
	if cmd.own != nil {
		return cmd.own(c)
	}
	err := cmd.Run(&c.Call)
	if err == nil && cmd.Has(command.Builds) {
		if o := c.Find(c.Args[0]); o != nil {
			c.Built(c.SizeOf(o))
		}
	}
	return err
}
