package fsm

import (
	"errors"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
)

var rangeCommands = []tableEntry{
	{spec{Name: "zrange", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
		Summary: "Lists members in a range of ranks, scores or names."}, zrange(anyAxis, ascending), zrangeCost(anyAxis, ascending)},
	{spec{Name: "zrevrange", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "key start stop [WITHSCORES]",
		Summary: "Lists members in a range of ranks, highest score first."}, zrange(byRank, descending), zrangeCost(byRank, descending)},
	{spec{Name: "zrangebyscore", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "key min max [WITHSCORES] [LIMIT offset count]",
		Summary: "Lists members in a range of scores."}, zrange(byScore, ascending), zrangeCost(byScore, ascending)},
	{spec{Name: "zrevrangebyscore", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "key max min [WITHSCORES] [LIMIT offset count]",
		Summary: "Lists members in a range of scores, highest first."}, zrange(byScore, descending), zrangeCost(byScore, descending)},
	{spec{Name: "zrangebylex", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "key min max [LIMIT offset count]",
		Summary: "Lists members of equal score in a range of names."}, zrange(byLex, ascending), zrangeCost(byLex, ascending)},
	{spec{Name: "zrevrangebylex", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "key max min [LIMIT offset count]",
		Summary: "Lists members of equal score in a range of names, last first."}, zrange(byLex, descending), zrangeCost(byLex, descending)},
	{spec{Name: "zrangestore", Arity: -5, Flags: write | grows | builds, Keys: twoKeys,
		Syntax:  "destination source min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
		Summary: "Stores a range as a new sorted set."}, zrangestore, zrangestoreCost},
	{spec{Name: "zcount", Arity: 4, Flags: read | fast, Keys: oneKey,
		Syntax:  "key min max",
		Summary: "Counts members in a range of scores."}, zcount(byScore), nil},
	{spec{Name: "zlexcount", Arity: 4, Flags: read | fast, Keys: oneKey,
		Syntax:  "key min max",
		Summary: "Counts members of equal score in a range of names."}, zcount(byLex), nil},
	{spec{Name: "zremrangebyrank", Arity: 4, Flags: write, Keys: oneKey,
		Syntax:  "key start stop",
		Summary: "Removes members in a range of ranks."}, zremrange(byRank), zremrangeCost(byRank)},
	{spec{Name: "zremrangebyscore", Arity: 4, Flags: write, Keys: oneKey,
		Syntax:  "key min max",
		Summary: "Removes members in a range of scores."}, zremrange(byScore), zremrangeCost(byScore)},
	{spec{Name: "zremrangebylex", Arity: 4, Flags: write, Keys: oneKey,
		Syntax:  "key min max",
		Summary: "Removes members of equal score in a range of names."}, zremrange(byLex), zremrangeCost(byLex)},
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
func (c *call) selectRange(q *rangeQuery, args [][]byte) (*skiplist.Map, span, error) {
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
	list, err := c.list(args[0], kindSortedSet)
	s := iv.locate(list, q.reverse)
	if q.axis != byRank {
		s = s.limit(q.offset, q.count)
	}
	return list, s, err
}

func zrangeCost(a axis, reverse bool) func(*call) cost {
	return func(c *call) cost {
		if c.entries(c.args[0]).Len() < streamedPerStep {
			return cost{}
		}
		_, s, _ := c.selectRange(&rangeQuery{axis: a, reverse: reverse}, c.args)
		return streaming(s.len())
	}
}

func zrange(a axis, reverse bool) func(*call) error {
	return func(c *call) error {
		q := rangeQuery{axis: a, reverse: reverse}
		list, s, err := c.selectRange(&q, c.args)
		if err != nil {
			return err
		}
		c.emit(list, s, scoresIf(q.withScores))
		return nil
	}
}

func zrangestoreCost(c *call) cost {
	list, s, _ := c.selectRange(&rangeQuery{storing: true}, c.args[1:])
	size := list.BytesIn(s.start, s.stop)
	return cost{s.len() + size/bytesPerStep, s.len()*perEntry + size}
}

func zrangestore(c *call) error {
	list, s, err := c.selectRange(&rangeQuery{storing: true}, c.args[1:])
	if err != nil {
		return err
	}
	c.storeSortedSet(c.args[0], list.Range(s.start, s.stop, ascending))
	return nil
}

func zcount(a axis) func(*call) error {
	return func(c *call) error {
		_, s, err := c.selectRange(&rangeQuery{axis: a}, c.args)
		if err != nil {
			return err
		}
		c.out.Int(s.len())
		return nil
	}
}

func zremrangeCost(a axis) func(*call) cost {
	return func(c *call) cost {
		list, s, _ := c.selectRange(&rangeQuery{axis: a}, c.args)
		if s.len() == list.Len() { // the key just goes
			return cost{}
		}
		return cost{steps: s.len()}
	}
}

func zremrange(a axis) func(*call) error {
	return func(c *call) error {
		_, s, err := c.selectRange(&rangeQuery{axis: a}, c.args)
		if err != nil {
			return err
		}
		c.out.Int(s.len())
		c.removeSpan(c.args[0], s)
		return nil
	}
}

// removeSpan deletes ranks that were located in the sorted set under key.
func (c *call) removeSpan(key []byte, s span) {
	switch o := c.find(key); {
	case s.len() == 0:
	case s.len() == o.list.Len():
		c.unlink(c.db, o)
	default:
		c.edit(o, func(list *skiplist.Map) bool {
			list.DeleteRange(s.start, s.stop)
			return true
		})
	}
}
