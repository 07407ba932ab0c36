package list

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/deque"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

var middleCommands = []handler.Command{
	{Spec: command.Spec{Name: "llen", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Counts the elements."},
		Run: llen},
	{Spec: command.Spec{Name: "lindex", Arity: 3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key index",
		Summary: "Gives the element at an index."},
		Run: lindex},
	{Spec: command.Spec{Name: "lset", Arity: 4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key index element",
		Summary: "Replaces the element at an index."},
		Run: lset},
	{Spec: command.Spec{Name: "lrange", Arity: 4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key start stop",
		Summary: "Lists the elements between two indexes."},
		Run: lrange, Cost: lrangeCost},
	{Spec: command.Spec{Name: "ltrim", Arity: 4, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "key start stop",
		Summary: "Keeps only the elements between two indexes."},
		Run: ltrim, Cost: ltrimCost},
	{Spec: command.Spec{Name: "linsert", Arity: 5, Flags: command.Write | command.Grows, Keys: command.OneKey,
		Syntax:  "key <BEFORE|AFTER> pivot element",
		Summary: "Inserts an element before or after the first one that equals the pivot."},
		Run: linsert, Cost: searchCost(2)},
	{Spec: command.Spec{Name: "lrem", Arity: 4, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "key count element",
		Summary: "Removes elements by their value."},
		Run: lrem, Cost: searchCost(2)},
	{Spec: command.Spec{Name: "lpos", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.OneKey,
		Syntax:  "key element [RANK rank] [COUNT count] [MAXLEN len]",
		Summary: "Finds the indexes of an element."},
		Run: lpos, Cost: lposCost},
}

// elementsPerStep is how many are passed over in one step, as they lie side by side.
const elementsPerStep = 16

// searchCost is that of comparing an argument with every element.
func searchCost(argument int) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		items := Of(c.Find(c.Args[0]))
		compared := min(items.Bytes(), items.Len()*len(c.Args[argument]))
		return handler.Cost{Steps: items.Len()/elementsPerStep + compared/handler.BytesPerStep, Bytes: keyspace.PerEntry}
	}
}

func llen(c *handler.Call) error {
	_, items, err := find(c, c.Args[0])
	if err == nil {
		c.Out.Int(items.Len())
	}
	return err
}

// parseIndex returns -1 for an index that is out of range.
func parseIndex(arg []byte, length int) (int, error) {
	i, err := command.Int(arg)
	if i < 0 {
		i += int64(length)
	}
	if i < 0 || i >= int64(length) {
		return -1, err
	}
	return int(i), err
}

func lindex(c *handler.Call) error {
	_, items, err := find(c, c.Args[0])
	i := -1
	if items != nil {
		i, err = parseIndex(c.Args[1], items.Len())
	}
	switch {
	case err != nil:
		return err
	case i < 0:
		c.Out.Null()
	default:
		c.Out.Bulk(items.At(i))
	}
	return nil
}

func lset(c *handler.Call) error {
	o, items, err := find(c, c.Args[0])
	if err != nil {
		return err
	} else if o == nil {
		return errors.New("ERR no such key")
	}
	i, err := parseIndex(c.Args[1], items.Len())
	if err != nil {
		return err
	} else if i < 0 {
		return errors.New("ERR index out of range")
	}
	edit(c, o, func(items *deque.Deque) { items.Set(i, wire.Clone(c.Args[2])) })
	return c.OK()
}

// findRange reads "key start stop", and returns the places [start, stop).
func findRange(c *handler.Call) (o *keyspace.Object, start, stop int, err error) {
	first, okFirst := number.ParseInt(c.Args[1])
	last, okLast := number.ParseInt(c.Args[2])
	if !okFirst || !okLast {
		return nil, 0, 0, command.ErrNotInteger
	}
	o, items, err := find(c, c.Args[0])
	length := items.Len()
	if first < 0 {
		first += int64(length)
	}
	if last < 0 {
		last += int64(length)
	}
	start = handler.Clamp(first, length)
	return o, start, max(start, handler.Clamp(min(last, int64(length))+1, length)), err
}

func lrangeCost(c *handler.Call) handler.Cost {
	o, start, stop, _ := findRange(c)
	return handler.Items(Of(o), stop-start)
}

func lrange(c *handler.Call) error {
	o, start, stop, err := findRange(c)
	if err == nil {
		c.EmitItems(Of(o), start, stop, false, (*resp.Writer).Bulk)
	}
	return err
}

func ltrimCost(c *handler.Call) handler.Cost {
	o, start, stop, _ := findRange(c)
	return handler.Cost{Steps: (Of(o).Len() - (stop - start)) / elementsPerStep}
}

func ltrim(c *handler.Call) error {
	o, start, stop, err := findRange(c)
	if err != nil {
		return err
	} else if o != nil {
		edit(c, o, func(items *deque.Deque) {
			items.DropBack(items.Len() - stop)
			items.DropFront(start)
		})
	}
	return c.OK()
}

// A search is for the places of an element.
type search struct {
	reverse            bool
	skip, most, within int64 // matches to pass over, matches to give, and elements to look at; zero is all
}

func (s search) run(items *deque.Deque, element []byte) (places []int) {
	looked := int64(0)
	for i, item := range items.Range(0, items.Len(), s.reverse) {
		if looked++; s.within > 0 && looked > s.within {
			break
		} else if !bytes.Equal(item, element) {
			continue
		} else if s.skip > 0 {
			s.skip--
		} else if places = append(places, i); int64(len(places)) == s.most {
			break
		}
	}
	return places
}

func linsert(c *handler.Call) error {
	after := command.Is(c.Args[1], "after")
	if !after && !command.Is(c.Args[1], "before") {
		return command.ErrSyntax
	}
	o, items, err := find(c, c.Args[0])
	if err != nil {
		return err
	}
	switch places := (search{most: 1}).run(items, c.Args[2]); {
	case o == nil:
		c.Out.Int(0)
	case places == nil:
		c.Out.Int(-1)
	default:
		if c.Out.Int(items.Len() + 1); after {
			places[0]++
		}
		edit(c, o, func(items *deque.Deque) { items.Insert(places[0], wire.Clone(c.Args[3])) })
	}
	return nil
}

func lrem(c *handler.Call) error {
	count, err := command.Int(c.Args[1])
	if err != nil {
		return err
	}
	count = max(count, -math.MaxInt64) // so that it can be negated
	o, items, err := find(c, c.Args[0])
	if err != nil {
		return err
	}
	places := search{reverse: count < 0, most: max(count, -count)}.run(items, c.Args[2])
	if count < 0 {
		slices.Reverse(places)
	}
	if c.Out.Int(len(places)); len(places) > 0 {
		edit(c, o, func(items *deque.Deque) { items.Delete(places) })
	}
	return nil
}

func parseSearch(args [][]byte) (s search, counted bool, err error) {
	for s.most = 1; len(args) > 1; args = args[2:] {
		n, ok := number.ParseInt(args[1])
		switch command.Keyword(args[0]) {
		case "rank":
			if n, err = command.IntBetween(args[1], -math.MaxInt64, math.MaxInt64); err != nil {
				return s, false, err
			} else if n == 0 {
				return s, false, errors.New("ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... " +
					"or use negative to start from the end of the list")
			}
			s.reverse, s.skip = n < 0, max(n, -n)-1
		case "count":
			if s.most, counted = n, true; !ok || n < 0 {
				return s, false, errors.New("ERR COUNT can't be negative")
			}
		case "maxlen":
			if s.within = n; !ok || n < 0 {
				return s, false, errors.New("ERR MAXLEN can't be negative")
			}
		default:
			return s, false, command.ErrSyntax
		}
	}
	if len(args) > 0 {
		return s, false, command.ErrSyntax
	}
	return s, counted, nil
}

func lposCost(c *handler.Call) handler.Cost {
	s, _, _ := parseSearch(c.Args[2:])
	places := handler.Clamp(cmp.Or(s.most, math.MaxInt64), Of(c.Find(c.Args[0])).Len())
	return searchCost(1)(c).Plus(handler.Cost{Steps: c.Rates.ListPlaces.Of(places)})
}

func lpos(c *handler.Call) error {
	s, counted, err := parseSearch(c.Args[2:])
	if err != nil {
		return err
	}
	_, items, err := find(c, c.Args[0])
	if err != nil {
		return err
	}
	places := s.run(items, c.Args[1])
	if counted {
		c.Out.Array(len(places))
	} else if places == nil {
		c.Out.Null()
	}
	for _, i := range places {
		if c.Out.Int(i); c.Out.Stopped() {
			break
		}
	}
	return nil
}
