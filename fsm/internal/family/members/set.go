package members

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// SetCommands are those on sets.
var SetCommands = slices.Concat(setCommands, setCombineCommands)

var setCommands = []handler.Command{
	{Spec: command.Spec{Name: "sadd", Arity: -3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Adds members."},
		Run: sadd, Cost: saddCost},
	{Spec: command.Spec{Name: "srem", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Removes members."},
		Run: removeMembers(Set), Cost: furtherMembersCost},
	{Spec: command.Spec{Name: "smembers", Arity: 2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Lists all members."},
		Run: listMembers(Set, memberSet), Cost: wholeKeyCost},
	{Spec: command.Spec{Name: "sismember", Arity: 3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member",
		Summary: "Tells whether a member is in the set."},
		Run: lookUpOne(Set, presence)},
	{Spec: command.Spec{Name: "smismember", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Tells which of several members are in the set."},
		Run: lookUpMany(Set, presence)},
	{Spec: command.Spec{Name: "scard", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Counts the members."},
		Run: countMembers(Set)},
	{Spec: command.Spec{Name: "srandmember", Arity: -2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Picks members at random."},
		Run: randomMembers(Set, "", members), Cost: sampleCost},
	{Spec: command.Spec{Name: "spop", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Removes and returns members at random."},
		Run: spop, Cost: spopCost},
	{Spec: command.Spec{Name: "smove", Arity: 4, Flags: command.Write | command.Fast, Keys: command.TwoKeys,
		Syntax:  "source destination member",
		Summary: "Moves a member from one set to another."},
		Run: smove, Cost: smoveCost},
	{Spec: command.Spec{Name: "sscan", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.OneKey,
		Syntax:  "key cursor [MATCH pattern] [COUNT count]",
		Summary: "Goes through members a page at a time."},
		Run: scanMembers(Set), Cost: scanMembersCost},
}

// A set is a map scored to have the order that Redis gives a small set: by
// value while all members are integers, and from then on by arrival. Scores by
// arrival start above every integer.
const firstArrival = 1e19

func onlyIntegers(set *skiplist.Map) bool { return lastScore(set) < firstArrival }

// include adds a member, and reports whether it is new.
func include(set *skiplist.Map, member []byte) bool {
	p := set.Find(member)
	if p.Found {
		return false
	}
	if n, ok := number.ParseInt(member); ok && onlyIntegers(set) {
		p.Set(float64(n), nil)
	} else {
		p.Set(max(firstArrival, math.Nextafter(lastScore(set), math.Inf(1))), nil)
	}
	return true
}

func saddCost(c *handler.Call) handler.Cost {
	return furtherMembersCost(c).Plus(handler.Cost{Bytes: len(c.Args) * keyspace.PerEntry})
}

func sadd(c *handler.Call) error {
	added := 0
	err := update(c, c.Args[0], Set, func(set *skiplist.Map) bool {
		for _, member := range c.Args[1:] {
			if include(set, member) {
				added++
			}
		}
		return added > 0
	})
	if err != nil {
		return err
	}
	c.Out.Int(added)
	return nil
}

func spopCost(c *handler.Call) handler.Cost {
	cost := zpopCost(c)
	return cost.Plus(handler.Picking(c)).Plus(handler.Cost{Steps: c.Rates.RandomPicks.Of(cost.Steps)})
}

func spop(c *handler.Call) (err error) {
	count, counted := int64(1), len(c.Args) == 2
	if len(c.Args) > 2 {
		return command.ErrSyntax
	} else if counted {
		if count, err = handler.ParseCount(c.Args[1]); err != nil {
			return err
		}
	}
	set, err := read(c, c.Args[0], Set)
	n := handler.Clamp(count, set.Len())
	switch {
	case err != nil:
		return err
	case counted && n == set.Len():
		emit(c, set, whole(set), memberSet)
		c.Remove(c.Args[0])
		return nil
	case counted:
		c.Out.Set(n)
	case n == 0:
		c.Out.Null()
	}
	rng := c.Random()
	return update(c, c.Args[0], Set, func(set *skiplist.Map) bool {
		for range n {
			rank := rng.IntN(set.Len())
			c.Out.Bulk(set.At(rank).Member)
			set.DeleteRange(rank, rank+1)
		}
		return n > 0
	})
}

// smoveCost allows for a new set.
func smoveCost(c *handler.Call) handler.Cost {
	return handler.Cost{Bytes: c.NewKeyBytes(c.Args[1], keyspace.PerKey+keyspace.PerMap)}
}

func smove(c *handler.Call) error {
	source, err := read(c, c.Args[0], Set)
	if source != nil {
		_, err = read(c, c.Args[1], Set)
	}
	if err != nil {
		return err
	}
	member := c.Args[2]
	found := source.Find(member).Found
	if found {
		if err := c.RoomForAny(smoveCost(c).Bytes); err != nil {
			return err
		}
	}
	if c.Out.Bool(found); !found || bytes.Equal(c.Args[0], c.Args[1]) {
		return nil
	}
	return cmp.Or( // both are nil, as the types are right
		update(c, c.Args[0], Set, func(set *skiplist.Map) bool { return set.Delete(member) }),
		update(c, c.Args[1], Set, func(set *skiplist.Map) bool { return include(set, member) }))
}
