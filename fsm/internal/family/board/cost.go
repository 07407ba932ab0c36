package board

import (
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/rates"
)

// These are the costs that many commands share. Like any, they must not depend on what has been freed.

// MeasuringSteps implements handler.Divided.
func (b *board) MeasuringSteps(r *rates.Table, now int64) int {
	return b.changingSteps(r, now) + r.SubmissionIDs.Of(b.tokens.Len()-b.tokens.CountThrough(float64(now)))
}

// changingSteps is the work in keeping the board's size up to date through a change.
func (b *board) changingSteps(r *rates.Table, now int64) int {
	if r.Periods.Of(int(b.depth())) == 0 { // as for most, which spares them the calendar
		return 0
	}
	return r.Periods.Of(int(b.periodAt(now) - b.firstKept(now)))
}

// groupSteps is the work in taking so many members out of their groups, which may be all that they can have.
func (p *period) groupSteps(r *rates.Table, members int) int {
	return r.GroupEntries.Of(min(members*maxGroups, p.grouped.Len()))
}

// costOfChanging is that of moving or removing so many entries of a board's current period.
func costOfChanging(c *handler.Call, key []byte, entries int) handler.Cost {
	o, _ := c.FindType(key, Type)
	if o == nil {
		return handler.Cost{}
	}
	b := boardOf(o)
	steps := b.changingSteps(c.Rates, c.Now)
	if i, ok := b.findPeriod(b.periodAt(c.Now)); ok {
		steps += b.periods[i].groupSteps(c.Rates, entries)
	}
	return handler.Cost{Steps: steps}
}

// changeCost is that of a change to the command's board which moves no entry.
func changeCost(c *handler.Call) handler.Cost { return costOfChanging(c, c.Args[0], 0) }
