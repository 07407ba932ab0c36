package list

import (
	"slices"

	"github.com/zraft/zraft/fsm/internal/deque"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// Commands are those on lists.
var Commands = slices.Concat(endCommands, middleCommands)

// The ends of a list.
const left, right = false, true

const (
	pushing = command.Write | command.Grows | command.Fast
	moving  = command.Write | command.Grows
)

var beforeTimeout = command.Keys{First: 1, Last: -2, Step: 1}

var endCommands = []handler.Command{
	{Spec: command.Spec{Name: "lpush", Arity: -3, Flags: pushing, Keys: command.OneKey,
		Syntax:  "key element [element ...]",
		Summary: "Adds elements at the head."},
		Run: push(left, true), Cost: handler.AddsPer(1)},
	{Spec: command.Spec{Name: "rpush", Arity: -3, Flags: pushing, Keys: command.OneKey,
		Syntax:  "key element [element ...]",
		Summary: "Adds elements at the tail."},
		Run: push(right, true), Cost: handler.AddsPer(1)},
	{Spec: command.Spec{Name: "lpushx", Arity: -3, Flags: pushing, Keys: command.OneKey,
		Syntax:  "key element [element ...]",
		Summary: "Adds elements at the head of a list that exists."},
		Run: push(left, false), Cost: handler.AddsPer(1)},
	{Spec: command.Spec{Name: "rpushx", Arity: -3, Flags: pushing, Keys: command.OneKey,
		Syntax:  "key element [element ...]",
		Summary: "Adds elements at the tail of a list that exists."},
		Run: push(right, false), Cost: handler.AddsPer(1)},
	{Spec: command.Spec{Name: "lpop", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Removes and returns the first elements of a list."},
		Run: pop(left), Cost: popCost},
	{Spec: command.Spec{Name: "rpop", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Removes and returns the last elements of a list."},
		Run: pop(right), Cost: popCost},
	{Spec: command.Spec{Name: "lmpop", Arity: -4, Flags: command.Write, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
		Summary: "Removes and returns elements from the first list that is not empty."},
		Run: popFirst, Cost: popFirstCost},
	{Spec: command.Spec{Name: "blpop", Arity: -3, Flags: command.Write | command.Blocking, Keys: beforeTimeout,
		Syntax:  "key [key ...] timeout",
		Summary: "Removes and returns the first element of a list. If there is none, it waits."},
		Run: popFirst, Decimals: true},
	{Spec: command.Spec{Name: "brpop", Arity: -3, Flags: command.Write | command.Blocking, Keys: beforeTimeout,
		Syntax:  "key [key ...] timeout",
		Summary: "Removes and returns the last element of a list. If there is none, it waits."},
		Run: popFirst, Decimals: true},
	{Spec: command.Spec{Name: "blmpop", Arity: -5, Flags: command.Write | command.Blocking, Keys: command.Keys{Counted: 2},
		Syntax:  "timeout numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
		Summary: "Removes and returns elements from the first list that is not empty. If all are empty, it waits."},
		Run: popFirst, Cost: popFirstCost, Decimals: true},
	{Spec: command.Spec{Name: "lmove", Arity: 5, Flags: moving, Keys: command.TwoKeys,
		Syntax:  "source destination <LEFT|RIGHT> <LEFT|RIGHT>",
		Summary: "Moves an element from an end of one list to an end of another."},
		Run: move},
	{Spec: command.Spec{Name: "rpoplpush", Arity: 3, Flags: moving, Keys: command.TwoKeys,
		Syntax:  "source destination",
		Summary: "Moves the last element of one list to the head of another."},
		Run: move},
	{Spec: command.Spec{Name: "blmove", Arity: 6, Flags: moving | command.Blocking, Keys: command.TwoKeys,
		Syntax:  "source destination <LEFT|RIGHT> <LEFT|RIGHT> timeout",
		Summary: "Moves an element like LMOVE. If the source is empty, it waits."},
		Run: move, Decimals: true},
	{Spec: command.Spec{Name: "brpoplpush", Arity: 4, Flags: moving | command.Blocking, Keys: command.TwoKeys,
		Syntax:  "source destination timeout",
		Summary: "Moves an element like RPOPLPUSH. If the source is empty, it waits."},
		Run: move, Decimals: true},
}

func pushAt(items *deque.Deque, atRight bool, item []byte) {
	if atRight {
		items.PushBack(item)
	} else {
		items.PushFront(item)
	}
}

func dropAt(items *deque.Deque, atRight bool, n int) {
	if atRight {
		items.DropBack(n)
	} else {
		items.DropFront(n)
	}
}

func itemAt(items *deque.Deque, atRight bool) []byte {
	if atRight {
		return items.At(items.Len() - 1)
	}
	return items.At(0)
}

// fill adds to the list o, or if that is nil, to a new one under key.
func fill(c *handler.Call, o *keyspace.Object, key []byte, add func(*deque.Deque)) {
	if o != nil {
		edit(c, o, add)
		return
	}
	items := new(deque.Deque)
	add(items)
	c.Put(key, Type, (*value)(items), 0)
}

func push(end, create bool) handler.Func {
	return func(c *handler.Call) error {
		o, _, err := find(c, c.Args[0])
		if err != nil {
			return err
		}
		length := 0
		if o != nil || create {
			fill(c, o, c.Args[0], func(items *deque.Deque) {
				for _, element := range c.Args[1:] {
					pushAt(items, end, wire.Clone(element))
				}
				length = items.Len()
			})
		}
		c.Out.Int(length)
		return nil
	}
}

// take replies with an array of up to count elements from one end, and removes them.
func take(c *handler.Call, o *keyspace.Object, atRight bool, count int64) {
	length := Of(o).Len()
	n, start := handler.Clamp(count, length), 0
	if atRight {
		start = length - n
	}
	if c.EmitItems(Of(o), start, start+n, atRight, (*resp.Writer).Bulk); n > 0 {
		edit(c, o, func(items *deque.Deque) { dropAt(items, atRight, n) })
	}
}

func takeOne(c *handler.Call, o *keyspace.Object, atRight bool) {
	c.Out.Bulk(itemAt(Of(o), atRight))
	edit(c, o, func(items *deque.Deque) { dropAt(items, atRight, 1) })
}

func popCost(c *handler.Call) handler.Cost {
	if len(c.Args) < 2 {
		return handler.Cost{}
	}
	count, _ := number.ParseInt(c.Args[1])
	return handler.Cost{Steps: handler.Clamp(count, Of(c.Find(c.Args[0])).Len())}
}

func pop(atRight bool) handler.Func {
	return func(c *handler.Call) (err error) {
		count, counted := int64(0), len(c.Args) == 2
		if len(c.Args) > 2 {
			return command.ArityError(c.Name)
		} else if counted {
			if count, err = handler.ParseCount(c.Args[1]); err != nil {
				return err
			}
		}
		switch o, _, err := find(c, c.Args[0]); {
		case err != nil:
			return err
		case o == nil && counted:
			c.Out.NullArray()
		case o == nil:
			c.Out.Null()
		case counted:
			take(c, o, atRight, count)
		default:
			takeOne(c, o, atRight)
		}
		return nil
	}
}

// ParsePop reads the arguments of a command that may wait, or of LMPOP.
func ParsePop(name string, args [][]byte) (handler.Pop, error) {
	switch name {
	case "lmpop", "blmpop":
		return handler.ParseMultiPop(args, name == "blmpop", "left", "right")
	case "blpop", "brpop":
		return handler.ParsePop(args, name == "brpop")
	}
	p, _, err := parseMove(args)
	return p, err
}

var popFirstCost = handler.PopCost(ParsePop, func(o *keyspace.Object) int { return Of(o).Len() })

func popFirst(c *handler.Call) error {
	p, err := ParsePop(c.Name, c.Args)
	if err != nil {
		return err
	}
	for _, key := range p.Keys {
		o, _, err := find(c, key)
		if err != nil {
			return err
		} else if o == nil {
			continue
		}
		c.Out.Array(2)
		if c.Out.Bulk(key); p.Count > 0 {
			take(c, o, p.Last, p.Count)
		} else {
			takeOne(c, o, p.Last)
		}
		return nil
	}
	c.Out.NullArray()
	return nil
}

// parseMove reads "source destination [from to] [timeout]".
func parseMove(args [][]byte) (from handler.Pop, to bool, err error) {
	from = handler.Pop{Keys: args[:1], Last: right}
	if args = args[2:]; len(args) >= 2 {
		from.Last, to = command.Is(args[0], "right"), command.Is(args[1], "right")
		if !from.Last && !command.Is(args[0], "left") || !to && !command.Is(args[1], "left") {
			return from, to, command.ErrSyntax
		}
		args = args[2:]
	}
	if len(args) > 0 {
		from.Timeout, err = handler.ParseTimeout(args[0])
	}
	return from, to, err
}

func move(c *handler.Call) error {
	from, to, err := parseMove(c.Args)
	if err != nil {
		return err
	}
	_, items, err := find(c, c.Args[0])
	if err != nil {
		return err
	} else if items == nil {
		c.Out.Null()
		return nil
	}
	destination, _, err := find(c, c.Args[1])
	if err != nil {
		return err
	}
	// The push comes first, so that a list of one that is turned keeps its deadline.
	item := deque.Detach(itemAt(items, from.Last))
	fill(c, destination, c.Args[1], func(items *deque.Deque) { pushAt(items, to, item) })
	takeOne(c, c.Find(c.Args[0]), from.Last)
	return nil
}
