package members

import (
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

var popCommands = []handler.Command{
	{Spec: command.Spec{Name: "zpopmin", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Removes and returns the members with the lowest scores."},
		Run: zpop(ascending), Cost: zpopCost},
	{Spec: command.Spec{Name: "zpopmax", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Removes and returns the members with the highest scores."},
		Run: zpop(descending), Cost: zpopCost},
	{Spec: command.Spec{Name: "zmpop", Arity: -4, Flags: command.Write, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] <MIN|MAX> [COUNT count]",
		Summary: "Removes and returns members from the first sorted set that is not empty."},
		Run: popFirst, Cost: popFirstCost},
	{Spec: command.Spec{Name: "bzpopmin", Arity: -3, Flags: command.Write | command.Fast | command.Blocking, Keys: command.Keys{First: 1, Last: -2, Step: 1},
		Syntax:  "key [key ...] timeout",
		Summary: "Removes and returns the member with the lowest score. If there is none, it waits."},
		Run: popFirst, Decimals: true},
	{Spec: command.Spec{Name: "bzpopmax", Arity: -3, Flags: command.Write | command.Fast | command.Blocking, Keys: command.Keys{First: 1, Last: -2, Step: 1},
		Syntax:  "key [key ...] timeout",
		Summary: "Removes and returns the member with the highest score. If there is none, it waits."},
		Run: popFirst, Decimals: true},
	{Spec: command.Spec{Name: "bzmpop", Arity: -5, Flags: command.Write | command.Blocking, Keys: command.Keys{Counted: 2},
		Syntax:  "timeout numkeys key [key ...] <MIN|MAX> [COUNT count]",
		Summary: "Removes and returns members from the first sorted set that is not empty. If all are empty, it waits."},
		Run: popFirst, Cost: popFirstCost, Decimals: true},
}

// pop replies with up to count members from one end of a sorted set, and removes them.
func pop(c *handler.Call, key []byte, set *skiplist.Map, highest bool, count int64, l layout) {
	s := span{0, set.Len(), highest}.limit(0, count)
	emit(c, set, s, l)
	removeSpan(c, key, s)
}

// Members that are popped or removed were paid for when they came, so their
// length does not count again.
func zpopCost(c *handler.Call) handler.Cost {
	if len(c.Args) < 2 {
		return handler.Cost{}
	}
	count, _ := number.ParseInt(c.Args[1])
	return handler.Cost{Steps: handler.Clamp(count, Of(c.Find(c.Args[0])).Len())}
}

func zpop(highest bool) handler.Func {
	return func(c *handler.Call) error {
		count, l := int64(1), flatScores
		if len(c.Args) > 2 {
			return command.ErrSyntax
		}
		if len(c.Args) == 2 {
			var err error
			if count, err = handler.ParseCount(c.Args[1]); err != nil {
				return err
			}
			l = withScores
		}
		set, err := read(c, c.Args[0], SortedSet)
		if err != nil {
			return err
		}
		pop(c, c.Args[0], set, highest, count, l)
		return nil
	}
}

var popFirstCost = handler.PopCost(ParsePop, func(o *keyspace.Object) int { return Of(o).Len() })

func popFirst(c *handler.Call) error {
	r, err := ParsePop(c.Name, c.Args)
	if err != nil {
		return err
	}
	for _, key := range r.Keys {
		set, err := read(c, key, SortedSet)
		switch {
		case err != nil:
			return err
		case set == nil:
			continue
		case r.Count > 0:
			c.Out.Array(2)
			c.Out.Bulk(key)
			pop(c, key, set, r.Last, r.Count, pairedScores)
		default:
			s := span{0, set.Len(), r.Last}.limit(0, 1)
			c.Out.Array(3)
			c.Out.Bulk(key)
			flatScores.write(&c.Out, set.Range(s.start, s.stop, s.reverse))
			removeSpan(c, key, s)
		}
		return nil
	}
	c.Out.NullArray()
	return nil
}

// ParsePop reads the arguments of a command that may wait, or of ZMPOP.
func ParsePop(name string, args [][]byte) (handler.Pop, error) {
	if name == "zmpop" || name == "bzmpop" {
		return handler.ParseMultiPop(args, name == "bzmpop", "min", "max")
	}
	return handler.ParsePop(args, name == "bzpopmax")
}
