package board

import (
	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
)

var moderateCommands = []handler.Command{
	{Spec: command.Spec{Name: "lb.remove", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "board member [member ...]",
		Summary: "Removes members from the current period."},
		Run: forMembers(func(b *board, member []byte, now int64) bool { return b.period(b.periodAt(now)).remove(member) }), Cost: removeCost},
	{Spec: command.Spec{Name: "lb.erase", Arity: -3, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "board member [member ...]",
		Summary: "Removes members from the current period and from all past ones. Replies with the number that were found."},
		Run: forMembers((*board).erase), Cost: eraseCost},
	// It may use a little more memory, but must work when there is none.
	{Spec: command.Spec{Name: "lb.ban", Arity: -3, Flags: command.Write, Keys: command.OneKey,
		Syntax: "board member [member ...]",
		Summary: "Removes members from every period, and ignores their submissions from now on. " +
			"Replies with the number that were not banned before."},
		Run: ban, Cost: eraseCost},
	{Spec: command.Spec{Name: "lb.unban", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "board member [member ...]",
		Summary: "Lets banned members submit again. Replies with the number that were banned."},
		Run: forMembers(func(b *board, member []byte, _ int64) bool { return b.banned.Delete(member) }), Cost: changeCost},
	{Spec: command.Spec{Name: "lb.banned", Arity: 2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board",
		Summary: "Lists the banned members."},
		Run: listBanned, Cost: bannedCost},
}

// forMembers replies with how many of the command's members a change applies to.
func forMembers(change func(b *board, member []byte, now int64) bool) handler.Func {
	return func(c *handler.Call) error {
		o, err := c.FindType(c.Args[0], Type)
		count := 0
		if err != nil {
			return err
		} else if o != nil {
			edit(c, o, func(b *board) bool {
				for _, member := range c.Args[1:] {
					if change(b, member, c.Now) {
						count++
					}
				}
				return count > 0
			})
		}
		c.Out.Int(count)
		return nil
	}
}

func (b *board) erase(member []byte, now int64) (found bool) {
	kept := b.kept(now)
	for i := range kept {
		found = kept[i].remove(member) || found
	}
	return found
}

func removeCost(c *handler.Call) handler.Cost { return costOfChanging(c, c.Args[0], len(c.Args)-1) }

func eraseCost(c *handler.Call) (cost handler.Cost) {
	for _, member := range c.Args[1:] {
		cost.Steps, cost.Bytes = cost.Steps+1+len(member)/handler.BytesPerStep, cost.Bytes+keyspace.PerEntry+len(member)
	}
	cost.Steps *= periodsCost(c).Steps
	if o, _ := existing(c); o != nil {
		for _, p := range boardOf(o).kept(c.Now) {
			cost.Steps += p.groupSteps(c.Rates, len(c.Args)-1)
		}
	}
	return cost
}

func ban(c *handler.Call) error {
	// A ban that came to nothing must not go unnoticed.
	if _, err := existing(c); err != nil {
		return err
	} else if err := c.Room(eraseCost(c).Bytes); err != nil {
		return err
	}
	return forMembers(func(b *board, member []byte, now int64) bool {
		already := b.banned.Len()
		b.erase(member, now)
		include(&b.banned, b.seed, 0, member)
		return b.banned.Len() > already
	})(c)
}

func bannedCost(c *handler.Call) handler.Cost {
	if o, _ := existing(c); o != nil {
		return handler.Streaming(boardOf(o).banned, boardOf(o).banned.Len())
	}
	return handler.Cost{}
}

func listBanned(c *handler.Call) error {
	o, err := c.FindType(c.Args[0], Type)
	if o != nil {
		members.Emit(c, boardOf(o).banned)
	} else if err == nil {
		c.Out.Array(0)
	}
	return err
}
