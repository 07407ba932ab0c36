package members

import (
	"errors"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

var setCombineCommands = []handler.Command{
	listing("sunion", union, "Lists the members that are in any of the sets."),
	listing("sinter", intersection, "Lists the members that are in all of the sets."),
	listing("sdiff", difference, "Lists the members that are only in the first set."),
	storing("sunionstore", union, "Stores the members that are in any of the sets."),
	storing("sinterstore", intersection, "Stores the members that are in all of the sets."),
	storing("sdiffstore", difference, "Stores the members that are only in the first set."),
	{Spec: command.Spec{Name: "sintercard", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] [LIMIT limit]",
		Summary: "Counts the members that are in all of the sets."},
		Run: sintercard, Cost: combineCost(intersection)},
}

// plainSets returns the sets under the keys, as inputs.
func plainSets(c *handler.Call, keys [][]byte) (*combination, error) {
	m := &combination{inputs: make([]input, len(keys)), aggregate: aggregates["min"]}
	for i, key := range keys {
		set, err := read(c, key, Set)
		if err != nil {
			return nil, err
		}
		m.inputs[i] = input{set: set, plain: true}
	}
	return m, nil
}

func plainCost(op setOperation, firstInput int) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		m, err := plainSets(c, c.Args[firstInput:])
		if err != nil {
			return handler.Cost{}
		}
		return handler.Cost{Steps: m.steps(op)}
	}
}

func listing(name string, op setOperation, summary string) handler.Command {
	run := func(c *handler.Call) error {
		m, err := plainSets(c, c.Args)
		if err != nil {
			return err
		}
		if result, ok := m.forReply(c, op); ok {
			memberSet.begin(&c.Out, len(result.members))
			memberSet.write(&c.Out, result.asFound())
		}
		return nil
	}
	return handler.Command{Spec: command.Spec{Name: name, Arity: -2, Flags: command.Read | command.Bulky, Keys: command.AllKeys,
		Syntax: "key [key ...]", Summary: summary}, Run: run, Cost: plainCost(op, 0)}
}

func storing(name string, op setOperation, summary string) handler.Command {
	run := func(c *handler.Call) error {
		m, err := plainSets(c, c.Args[1:])
		if err != nil {
			return err
		}
		result, err := m.evaluate(op, func(t *tally) error { return c.Room(t.size) })
		if err != nil {
			return err
		}
		set := skiplist.New(c.Seed())
		for e := range result.asFound() {
			include(set, e.Member)
		}
		c.Put(c.Args[0], Set, (*value)(set), 0)
		c.Out.Int(set.Len())
		return nil
	}
	return handler.Command{Spec: command.Spec{Name: name, Arity: -3, Flags: command.Write | command.Grows | command.Builds, Keys: command.AllKeys,
		Syntax: "destination key [key ...]", Summary: summary}, Run: run, Cost: plainCost(op, 1)}
}

func sintercard(c *handler.Call) error {
	n, ok := number.ParseInt(c.Args[0])
	if !ok || n < 1 {
		return errors.New("ERR numkeys should be greater than 0")
	} else if n >= int64(len(c.Args)) {
		return errors.New("ERR Number of keys can't be greater than number of args")
	}
	if err := new(combination).parseOptions(c.Args[1+n:], takesLimit); err != nil {
		return err
	}
	if _, err := plainSets(c, c.Args[1:1+n]); err != nil {
		return err
	}
	return zintercard(c)
}
