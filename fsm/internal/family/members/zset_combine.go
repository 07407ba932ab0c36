package members

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
)

var combineCommands = []handler.Command{
	{Spec: command.Spec{Name: "zunion", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]",
		Summary: "Lists the members that are in any of the sets."},
		Run: listCombined(union), Cost: combineCost(union), Decimals: true},
	{Spec: command.Spec{Name: "zinter", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]",
		Summary: "Lists the members that are in all of the sets."},
		Run: listCombined(intersection), Cost: combineCost(intersection), Decimals: true},
	{Spec: command.Spec{Name: "zdiff", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] [WITHSCORES]",
		Summary: "Lists the members that are only in the first set."},
		Run: listCombined(difference), Cost: combineCost(difference)},
	{Spec: command.Spec{Name: "zunionstore", Arity: -4, Flags: command.Write | command.Grows | command.Builds, Keys: command.Keys{First: 1, Last: 1, Step: 1, Counted: 2},
		Syntax:  "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]",
		Summary: "Stores the members that are in any of the sets."},
		Run: storeCombined(union), Cost: combineStoreCost(union), Decimals: true},
	{Spec: command.Spec{Name: "zinterstore", Arity: -4, Flags: command.Write | command.Grows | command.Builds, Keys: command.Keys{First: 1, Last: 1, Step: 1, Counted: 2},
		Syntax:  "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]",
		Summary: "Stores the members that are in all of the sets."},
		Run: storeCombined(intersection), Cost: combineStoreCost(intersection), Decimals: true},
	{Spec: command.Spec{Name: "zdiffstore", Arity: -4, Flags: command.Write | command.Grows | command.Builds, Keys: command.Keys{First: 1, Last: 1, Step: 1, Counted: 2},
		Syntax:  "destination numkeys key [key ...]",
		Summary: "Stores the members that are only in the first set."},
		Run: storeCombined(difference), Cost: combineStoreCost(difference)},
	{Spec: command.Spec{Name: "zintercard", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] [LIMIT limit]",
		Summary: "Counts the members that are in all of the sets."},
		Run: zintercard, Cost: combineCost(intersection)},
}

type setOperation uint8

const (
	union setOperation = iota
	intersection
	difference
)

// An input is a sorted set, or a plain set whose members all score 1.
type input struct {
	set    *skiplist.Map
	plain  bool
	weight float64
}

func (in input) score(e skiplist.Entry) float64 {
	if in.plain {
		return in.weight
	}
	return float64(e.Score * in.weight) // the conversion forbids a fused multiply-add
}

// A combination is a parsed set operation.
type combination struct {
	inputs     []input
	aggregate  func(total, score float64) float64
	withScores bool
	limit      int64
}

// The options that a command accepts.
const (
	takesWeights = 1 << iota
	takesWithScores
	takesLimit
)

func (op setOperation) options() int {
	if op == difference {
		return 0
	}
	return takesWeights
}

// These differ from Go's min and max in what they make of NaN and -0.
var aggregates = map[string]func(total, score float64) float64{
	"sum": func(total, score float64) float64 { return zeroIfNaN(total + score) },
	"min": func(total, score float64) float64 {
		if score < total {
			return score
		}
		return total
	},
	"max": func(total, score float64) float64 {
		if score > total {
			return score
		}
		return total
	},
}

func zeroIfNaN(f float64) float64 {
	if math.IsNaN(f) {
		return 0
	}
	return f
}

// parseCombination reads "numkeys key... [options]".
func parseCombination(c *handler.Call, args [][]byte, takes int) (*combination, error) {
	n, err := command.Int(args[0])
	switch {
	case err != nil:
		return nil, err
	case n < 1:
		return nil, fmt.Errorf("ERR at least 1 input key is needed for '%s' command", c.Name)
	case n >= int64(len(args)):
		return nil, command.ErrSyntax
	}
	m := &combination{inputs: make([]input, n), aggregate: aggregates["sum"]}
	for i := range m.inputs {
		m.inputs[i].weight = 1
		switch o := c.Find(args[1+i]); {
		case o == nil:
		case o.Type() == SortedSet || o.Type() == Set:
			m.inputs[i].set, m.inputs[i].plain = Of(o), o.Type() == Set
		default:
			return nil, keyspace.ErrWrongType
		}
	}
	return m, m.parseOptions(args[1+n:], takes)
}

func (m *combination) parseOptions(args [][]byte, takes int) error {
	for len(args) > 0 {
		var ok bool
		option := args[0]
		switch args = args[1:]; {
		case takes&takesWeights != 0 && command.Is(option, "weights") && len(args) >= len(m.inputs):
			for i := range m.inputs {
				if m.inputs[i].weight, ok = number.ParseFloat(args[i]); !ok {
					return errors.New("ERR weight value is not a float")
				}
			}
			args = args[len(m.inputs):]
		case takes&takesWeights != 0 && command.Is(option, "aggregate") && len(args) > 0:
			if m.aggregate, ok = aggregates[command.Keyword(args[0])]; !ok {
				return command.ErrSyntax
			}
			args = args[1:]
		case takes&takesWithScores != 0 && command.Is(option, "withscores"):
			m.withScores = true
		case takes&takesLimit != 0 && command.Is(option, "limit") && len(args) > 0:
			if m.limit, ok = number.ParseInt(args[0]); !ok || m.limit < 0 {
				return errors.New("ERR LIMIT can't be negative")
			}
			args = args[1:]
		default:
			return command.ErrSyntax
		}
	}
	return nil
}

func combineCost(op setOperation) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		m, err := parseCombination(c, c.Args, op.options()|takesWithScores|takesLimit)
		if err != nil {
			return handler.Cost{}
		}
		return handler.Cost{Steps: m.steps(op)}
	}
}

func combineStoreCost(op setOperation) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		m, err := parseCombination(c, c.Args[1:], op.options())
		if err != nil {
			return handler.Cost{}
		}
		total := handler.Cost{Steps: m.steps(op)}
		if op == union { // which is at least as large as any input
			total.Bytes = keyspace.MapSize(slices.MaxFunc(m.inputs, bySize).set)
		}
		return total
	}
}

// minReplyBytes is about the least that one of very many members takes in a reply.
const minReplyBytes = 10

// forReply evaluates op, unless the result is too large to be a reply.
func (m *combination) forReply(c *handler.Call, op setOperation) (*tally, bool) {
	result, err := m.evaluate(op, func(t *tally) error {
		if len(t.members)*minReplyBytes > c.Out.Room() {
			return resp.ErrTooLarge
		}
		return nil
	})
	if err != nil {
		c.Out.Overflow()
	}
	return result, err == nil
}

func listCombined(op setOperation) handler.Func {
	return func(c *handler.Call) error {
		m, err := parseCombination(c, c.Args, op.options()|takesWithScores)
		if err != nil {
			return err
		}
		if result, ok := m.forReply(c, op); ok {
			l := scoresIf(m.withScores)
			l.begin(&c.Out, len(result.members))
			l.write(&c.Out, result.inOrder())
		}
		return nil
	}
}

func storeCombined(op setOperation) handler.Func {
	return func(c *handler.Call) error {
		m, err := parseCombination(c, c.Args[1:], op.options())
		if err != nil {
			return err
		}
		result, err := m.evaluate(op, func(t *tally) error { return c.Room(t.size) })
		if err != nil {
			return err
		}
		storeSortedSet(c, c.Args[0], result.inOrder())
		return nil
	}
}

func zintercard(c *handler.Call) error {
	m, err := parseCombination(c, c.Args, takesLimit)
	if err != nil {
		return err
	}
	_ = fault.At("zintercard")
	var n int64
	for range m.intersection {
		if n++; n == m.limit {
			break
		}
	}
	c.Out.Int64(n)
	return nil
}

// storeSortedSet replaces key with the entries, and replies with their number.
func storeSortedSet(c *handler.Call, key []byte, entries iter.Seq[skiplist.Entry]) {
	set := skiplist.New(c.Seed())
	for e := range entries {
		set.Put(e)
	}
	c.Put(key, SortedSet, (*value)(set), 0)
	c.Out.Int(set.Len())
}
