package members

import (
	"errors"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
)

var rangeCommands = []handler.Command{
	{Spec: command.Spec{Name: "zrange", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
		Summary: "Lists members in a range of ranks, scores or names."},
		Run: zrange(anyAxis, ascending), Cost: zrangeCost(anyAxis, ascending), Decimals: true},
	{Spec: command.Spec{Name: "zrevrange", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key start stop [WITHSCORES]",
		Summary: "Lists members in a range of ranks, highest score first."},
		Run: zrange(byRank, descending), Cost: zrangeCost(byRank, descending)},
	{Spec: command.Spec{Name: "zrangebyscore", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key min max [WITHSCORES] [LIMIT offset count]",
		Summary: "Lists members in a range of scores."},
		Run: zrange(byScore, ascending), Cost: zrangeCost(byScore, ascending), Decimals: true},
	{Spec: command.Spec{Name: "zrevrangebyscore", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key max min [WITHSCORES] [LIMIT offset count]",
		Summary: "Lists members in a range of scores, highest first."},
		Run: zrange(byScore, descending), Cost: zrangeCost(byScore, descending), Decimals: true},
	{Spec: command.Spec{Name: "zrangebylex", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key min max [LIMIT offset count]",
		Summary: "Lists the members in a range of names. All members should have the same score."},
		Run: zrange(byLex, ascending), Cost: zrangeCost(byLex, ascending)},
	{Spec: command.Spec{Name: "zrevrangebylex", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key max min [LIMIT offset count]",
		Summary: "Lists the members in a range of names, in reverse order. All members should have the same score."},
		Run: zrange(byLex, descending), Cost: zrangeCost(byLex, descending)},
	{Spec: command.Spec{Name: "zrangestore", Arity: -5, Flags: command.Write | command.Grows | command.Builds, Keys: command.TwoKeys,
		Syntax:  "destination source min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
		Summary: "Stores a range as a new sorted set."},
		Run: zrangestore, Cost: zrangestoreCost, Decimals: true},
	{Spec: command.Spec{Name: "zcount", Arity: 4, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key min max",
		Summary: "Counts members in a range of scores."},
		Run: zcount(byScore), Decimals: true},
	{Spec: command.Spec{Name: "zlexcount", Arity: 4, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key min max",
		Summary: "Counts the members in a range of names. All members should have the same score."},
		Run: zcount(byLex)},
	{Spec: command.Spec{Name: "zremrangebyrank", Arity: 4, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "key start stop",
		Summary: "Removes members in a range of ranks."},
		Run: zremrange(byRank), Cost: zremrangeCost(byRank)},
	{Spec: command.Spec{Name: "zremrangebyscore", Arity: 4, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "key min max",
		Summary: "Removes members in a range of scores."},
		Run: zremrange(byScore), Cost: zremrangeCost(byScore), Decimals: true},
	{Spec: command.Spec{Name: "zremrangebylex", Arity: 4, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "key min max",
		Summary: "Removes the members in a range of names. All members should have the same score."},
		Run: zremrange(byLex), Cost: zremrangeCost(byLex)},
}

// A rangeQuery is the options of the ZRANGE family. The older commands are
// ZRANGE with the axis and the direction fixed.
type rangeQuery struct {
	axis          axis
	reverse       bool
	storing       bool
	withScores    bool
	offset, count int64
}

func (q *rangeQuery) parseOptions(args [][]byte) (err error) {
	open := q.axis == anyAxis
	q.count = -1
	for ; len(args) > 0; args = args[1:] {
		switch arg := args[0]; {
		case command.Is(arg, "withscores") && !q.storing:
			q.withScores = true
		case command.Is(arg, "limit") && len(args) > 2:
			if q.offset, err = command.Int(args[1]); err != nil {
				return err
			}
			if q.count, err = command.Int(args[2]); err != nil {
				return err
			}
			args = args[2:]
		case command.Is(arg, "rev") && open && !q.reverse:
			q.reverse = true
		case command.Is(arg, "byscore") && q.axis == anyAxis:
			q.axis = byScore
		case command.Is(arg, "bylex") && q.axis == anyAxis:
			q.axis = byLex
		default:
			return command.ErrSyntax
		}
	}
	if q.axis == anyAxis {
		q.axis = byRank
	}
	switch {
	case q.axis == byRank && q.count != -1:
		return errors.New("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX")
	case q.axis == byLex && q.withScores:
		return errors.New("ERR syntax error, WITHSCORES not supported in combination with BYLEX")
	}
	return nil
}

// selectRange evaluates "key from to [options]".
func selectRange(c *handler.Call, q *rangeQuery, args [][]byte) (*skiplist.Map, span, error) {
	if err := q.parseOptions(args[3:]); err != nil {
		return nil, span{}, err
	}
	lo, hi := args[1], args[2]
	if q.reverse && q.axis != byRank {
		lo, hi = hi, lo
	}
	iv, err := parseInterval(q.axis, lo, hi)
	if err != nil {
		return nil, span{}, err
	}
	set, err := read(c, args[0], SortedSet)
	s := iv.locate(set, q.reverse)
	if q.axis != byRank {
		s = s.limit(q.offset, q.count)
	}
	return set, s, err
}

func zrangeCost(a axis, reverse bool) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		if wholeKeyCost(c).Steps == 0 {
			return handler.Cost{}
		}
		set, s, _ := selectRange(c, &rangeQuery{axis: a, reverse: reverse}, c.Args)
		return handler.Streaming(set, s.len())
	}
}

func zrange(a axis, reverse bool) handler.Func {
	return func(c *handler.Call) error {
		q := rangeQuery{axis: a, reverse: reverse}
		set, s, err := selectRange(c, &q, c.Args)
		if err != nil {
			return err
		}
		emit(c, set, s, scoresIf(q.withScores))
		return nil
	}
}

func zrangestoreCost(c *handler.Call) handler.Cost {
	set, s, _ := selectRange(c, &rangeQuery{storing: true}, c.Args[1:])
	size := set.BytesIn(s.start, s.stop)
	return handler.Cost{Steps: s.len() + size/handler.BytesPerStep, Bytes: s.len()*keyspace.PerEntry + size}
}

func zrangestore(c *handler.Call) error {
	set, s, err := selectRange(c, &rangeQuery{storing: true}, c.Args[1:])
	if err != nil {
		return err
	}
	storeSortedSet(c, c.Args[0], set.Range(s.start, s.stop, ascending))
	return nil
}

func zcount(a axis) handler.Func {
	return func(c *handler.Call) error {
		_, s, err := selectRange(c, &rangeQuery{axis: a}, c.Args)
		if err != nil {
			return err
		}
		c.Out.Int(s.len())
		return nil
	}
}

func zremrangeCost(a axis) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		set, s, _ := selectRange(c, &rangeQuery{axis: a}, c.Args)
		if s.len() == set.Len() { // the key just goes
			return handler.Cost{}
		}
		return handler.Cost{Steps: s.len() + c.Rates.RemovedMembers.Of(s.len())}
	}
}

func zremrange(a axis) handler.Func {
	return func(c *handler.Call) error {
		_, s, err := selectRange(c, &rangeQuery{axis: a}, c.Args)
		if err != nil {
			return err
		}
		c.Out.Int(s.len())
		removeSpan(c, c.Args[0], s)
		return nil
	}
}

// removeSpan deletes ranks that were located in the sorted set under key.
func removeSpan(c *handler.Call, key []byte, s span) {
	if s.len() == 0 {
		return
	} else if o := c.Find(key); s.len() == Of(o).Len() {
		c.Delete(o)
	} else {
		c.Edit(o, func(v keyspace.Value) bool {
			mapOf(v).DeleteRange(s.start, s.stop)
			return true
		})
	}
}
