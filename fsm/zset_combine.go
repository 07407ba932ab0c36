package fsm

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

var combineCommands = []tableEntry{
	{spec{Name: "zunion", Arity: -3, Flags: read | bulky, Keys: keySpec{Counted: 1},
		Syntax:  "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]",
		Summary: "Lists the members that are in any of the sets."}, listCombined(union)},
	{spec{Name: "zinter", Arity: -3, Flags: read | bulky, Keys: keySpec{Counted: 1},
		Syntax:  "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]",
		Summary: "Lists the members that are in all of the sets."}, listCombined(intersection)},
	{spec{Name: "zdiff", Arity: -3, Flags: read | bulky, Keys: keySpec{Counted: 1},
		Syntax:  "numkeys key [key ...] [WITHSCORES]",
		Summary: "Lists the members that are only in the first set."}, listCombined(difference)},
	{spec{Name: "zunionstore", Arity: -4, Flags: write | grows, Keys: keySpec{First: 1, Last: 1, Step: 1, Counted: 2},
		Syntax:  "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]",
		Summary: "Stores the members that are in any of the sets."}, storeCombined(union)},
	{spec{Name: "zinterstore", Arity: -4, Flags: write | grows, Keys: keySpec{First: 1, Last: 1, Step: 1, Counted: 2},
		Syntax:  "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]",
		Summary: "Stores the members that are in all of the sets."}, storeCombined(intersection)},
	{spec{Name: "zdiffstore", Arity: -4, Flags: write | grows, Keys: keySpec{First: 1, Last: 1, Step: 1, Counted: 2},
		Syntax:  "destination numkeys key [key ...]",
		Summary: "Stores the members that are only in the first set."}, storeCombined(difference)},
	{spec{Name: "zintercard", Arity: -3, Flags: read, Keys: keySpec{Counted: 1},
		Syntax:  "numkeys key [key ...] [LIMIT limit]",
		Summary: "Counts the members that are in all of the sets."}, zintercard},
}

type setOperation uint8

const (
	union setOperation = iota
	intersection
	difference
)

// An input is a sorted set, or a plain set whose members all score 1.
type input struct {
	list   *skiplist.List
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
func (c *call) parseCombination(args [][]byte, takes int) (*combination, error) {
	n, err := command.Int(args[0])
	switch {
	case err != nil:
		return nil, err
	case n < 1:
		return nil, fmt.Errorf("ERR at least 1 input key is needed for '%s' command", c.name)
	case n >= int64(len(args)):
		return nil, command.ErrSyntax
	}
	m := &combination{inputs: make([]input, n), aggregate: aggregates["sum"]}
	for i := range m.inputs {
		m.inputs[i].weight = 1
		switch o := c.find(args[1+i]); {
		case o == nil:
		case o.kind == kindSortedSet || o.kind == kindSet:
			m.inputs[i].list, m.inputs[i].plain = o.list, o.kind == kindSet
		default:
			return nil, errWrongType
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
			if m.aggregate, ok = aggregates[string(appendName(nil, args[0]))]; !ok {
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

// smallestFirst puts the inputs in the order in which Redis adds up their
// scores. Floating-point sums depend on it.
func (m *combination) smallestFirst() []input {
	slices.SortStableFunc(m.inputs, func(a, b input) int { return cmp.Compare(a.list.Len(), b.list.Len()) })
	return m.inputs
}

func (m *combination) union() []skiplist.Entry {
	inputs := m.smallestFirst()
	atLeast := inputs[len(inputs)-1].list.Len()
	result, places := make([]skiplist.Entry, 0, atLeast), make(map[string]int, atLeast)
	for _, in := range inputs {
		for e := range in.list.All() {
			score := zeroIfNaN(in.score(e))
			if i, seen := places[string(e.Member)]; seen {
				result[i].Score = m.aggregate(result[i].Score, score)
				continue
			}
			places[string(e.Member)] = len(result)
			result = append(result, skiplist.Entry{Score: score, Member: e.Member})
		}
	}
	return result
}

func (m *combination) intersection(yield func(skiplist.Entry) bool) {
	inputs := m.smallestFirst()
members:
	for e := range inputs[0].list.All() {
		score := zeroIfNaN(inputs[0].score(e))
		for _, in := range inputs[1:] {
			p := in.list.Find(e.Member)
			if !p.Found {
				continue members
			}
			score = m.aggregate(score, in.score(p.Entry))
		}
		if !yield(skiplist.Entry{Score: score, Member: e.Member}) {
			return
		}
	}
}

func (m *combination) difference() []skiplist.Entry {
	// Each further input costs the smaller of its size and the first one's.
	first, dropped := m.inputs[0], map[string]bool{}
	var larger []*skiplist.List
	for _, in := range m.inputs[1:] {
		if in.list.Len() >= first.list.Len() {
			larger = append(larger, in.list)
			continue
		}
		for e := range in.list.All() {
			dropped[string(e.Member)] = true
		}
	}
	var result []skiplist.Entry
	for e := range first.list.All() {
		holds := func(list *skiplist.List) bool { return list.Find(e.Member).Found }
		if !dropped[string(e.Member)] && !slices.ContainsFunc(larger, holds) {
			result = append(result, skiplist.Entry{Score: first.score(e), Member: e.Member})
		}
	}
	return result
}

// evaluate returns the result of op, in order.
func (m *combination) evaluate(op setOperation) []skiplist.Entry {
	var result []skiplist.Entry
	switch op {
	case union:
		result = m.union()
	case intersection:
		result = slices.Collect(m.intersection)
	case difference:
		result = m.difference()
	}
	slices.SortFunc(result, skiplist.Entry.Compare)
	return result
}

func listCombined(op setOperation) func(*call) error {
	return func(c *call) error {
		m, err := c.parseCombination(c.args, op.options()|takesWithScores)
		if err != nil {
			return err
		}
		result, l := m.evaluate(op), scoresIf(m.withScores)
		l.begin(&c.out, len(result))
		l.write(&c.out, slices.Values(result))
		return nil
	}
}

func storeCombined(op setOperation) func(*call) error {
	return func(c *call) error {
		m, err := c.parseCombination(c.args[1:], op.options())
		if err != nil {
			return err
		}
		c.storeSortedSet(c.args[0], slices.Values(m.evaluate(op)))
		return nil
	}
}

func zintercard(c *call) error {
	m, err := c.parseCombination(c.args, takesLimit)
	if err != nil {
		return err
	}
	var n int64
	for range m.intersection {
		if n++; n == m.limit {
			break
		}
	}
	c.out.Int64(n)
	return nil
}

// storeSortedSet replaces key with the entries, and replies with their number.
func (c *call) storeSortedSet(key []byte, entries iter.Seq[skiplist.Entry]) {
	list := skiplist.New(c.seed)
	for e := range entries {
		list.Put(e)
	}
	c.put(key, &object{kind: kindSortedSet, list: list})
	c.out.Int(list.Len())
}
