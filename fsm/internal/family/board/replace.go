package board

import (
	"bytes"
	"errors"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
)

// ReplaceCommands swap in members that were gathered on another board, over any number of steps.
var ReplaceCommands = []handler.Command{
	{Spec: command.Spec{Name: "lb.replace", Arity: 3, Flags: command.Write, Keys: command.TwoKeys,
		Syntax: "board source",
		Summary: "Replaces the members of a board's current period with those of the source board, and deletes the source. " +
			"Banned members are left out. Replies with the new number of members."},
		Run: replaceMembers, Cost: replaceCost},
}

// replacement returns the two boards of LB.REPLACE.
func replacement(c *handler.Call) (target, source *keyspace.Object, err error) {
	if target, err = existing(c); err != nil {
		return nil, nil, err
	}
	switch source, err = c.FindType(c.Args[1], Type); {
	case err != nil:
		return nil, nil, err
	case source == nil || bytes.Equal(c.Args[0], c.Args[1]):
		return nil, nil, errors.New("ERR the source must be another board")
	case !boardOf(target).ranksLike(&boardOf(source).rules):
		return nil, nil, errors.New("ERR the boards must have the same ORDER, KEEP, RANKS, CAP and LIFETIME")
	}
	return target, source, nil
}

// ranksLike reports whether a period under other rules would be a sound one under these.
func (r *rules) ranksLike(other *rules) bool {
	return r.order == other.order && r.keep == other.keep && r.ranks == other.ranks && r.cap == other.cap && r.lifetime == other.lifetime
}

// replaceCost allows for each banned member to be in the source, with all the groups that it can have.
func replaceCost(c *handler.Call) handler.Cost {
	target, source, err := replacement(c)
	if err != nil {
		return handler.Cost{}
	}
	b := boardOf(target)
	return handler.Cost{Steps: int(b.depth()+boardOf(source).depth()) + (2*maxGroups+1)*handler.Visiting(b.banned)}
}

func replaceMembers(c *handler.Call) error {
	target, source, err := replacement(c)
	if err != nil {
		return err
	}
	var (
		taken    period
		arrivals uint64
	)
	// The edit makes the maps safe to change, though a frozen copy may be reading them.
	c.Delete(c.Edit(source, func(v keyspace.Value) bool {
		b := v.(*board)
		p := b.open(b.periodAt(c.Now))
		taken, arrivals = *p, b.arrivals
		*p = period{number: p.number}
		return true
	}))
	edit(c, target, func(b *board) bool {
		for ban := range b.banned.All() {
			taken.remove(ban.Member)
		}
		taken.number, b.arrivals = b.periodAt(c.Now), max(b.arrivals, arrivals)
		*b.open(taken.number) = taken
		return true
	})
	c.Out.Int(taken.entries.Len())
	return nil
}
