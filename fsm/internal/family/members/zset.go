package members

import (
	"errors"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// SortedSetCommands are those on sorted sets.
var SortedSetCommands = slices.Concat(memberCommands, rangeCommands, popCommands, combineCommands)

var memberCommands = []handler.Command{
	{Spec: command.Spec{Name: "zadd", Arity: -4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
		Summary: "Adds members or changes their scores."},
		Run: zadd, Cost: handler.AddsPer(2), Decimals: true, Warm: handler.Places{Member: 3, Score: 2}},
	{Spec: command.Spec{Name: "zincrby", Arity: 4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key increment member",
		Summary: "Adds to a member's score."},
		Run: zincrby, Cost: handler.AddsPer(2), Decimals: true, Warm: handler.Places{Member: 3}},
	{Spec: command.Spec{Name: "zrem", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Removes members."},
		Run: removeMembers(SortedSet), Cost: furtherMembersCost, Warm: handler.Places{Member: 2}},
	{Spec: command.Spec{Name: "zcard", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Counts the members."},
		Run: countMembers(SortedSet)},
	{Spec: command.Spec{Name: "zscore", Arity: 3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member",
		Summary: "Gives a member's score."},
		Run: lookUpOne(SortedSet, scoreOrNull), Warm: handler.Places{Member: 2}},
	{Spec: command.Spec{Name: "zmscore", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Gives the scores of several members."},
		Run: lookUpMany(SortedSet, scoreOrNull)},
	{Spec: command.Spec{Name: "zrank", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [WITHSCORE]",
		Summary: "Gives a member's rank, from 0 for the lowest score."},
		Run: zrank(ascending), Warm: handler.Places{Member: 2}},
	{Spec: command.Spec{Name: "zrevrank", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [WITHSCORE]",
		Summary: "Gives a member's rank, from 0 for the highest score."},
		Run: zrank(descending), Warm: handler.Places{Member: 2}},
	{Spec: command.Spec{Name: "zrandmember", Arity: -2, Flags: command.Read | command.Bulky, Keys: command.OneKey,
		Syntax:  "key [count [WITHSCORES]]",
		Summary: "Picks members at random. A negative count allows repeats."},
		Run: randomMembers(SortedSet, "withscores", withScores), Cost: sampleCost},
	{Spec: command.Spec{Name: "zscan", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.OneKey,
		Syntax:  "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
		Summary: "Goes through members and scores a page at a time."},
		Run: scanMembers(SortedSet), Cost: scanMembersCost},
}

const (
	ascending  = false
	descending = true
)

// ErrNaNScore is the reply to a sum of opposite infinities.
var ErrNaNScore = errors.New("ERR resulting score is not a number (NaN)")

type zaddOptions struct{ nx, xx, gt, lt, ch, incr bool }

func zadd(c *handler.Call) error { return addScores(c, zaddOptions{}) }

// zincrby shares ZADD's parser, as it does in Redis.
func zincrby(c *handler.Call) error { return addScores(c, zaddOptions{incr: true}) }

// parse reads the options and returns the pairs that follow them.
func (o *zaddOptions) parse(args [][]byte) ([][]byte, error) {
	for len(args) > 0 && o.set(args[0]) {
		args = args[1:]
	}
	switch {
	case len(args) == 0 || len(args)%2 != 0:
		return nil, command.ErrSyntax
	case o.nx && o.xx:
		return nil, errors.New("ERR XX and NX options at the same time are not compatible")
	case o.nx && (o.gt || o.lt) || o.gt && o.lt:
		return nil, errors.New("ERR GT, LT, and/or NX options at the same time are not compatible")
	case o.incr && len(args) > 2:
		return nil, errors.New("ERR INCR option supports a single increment-element pair")
	}
	return args, nil
}

func (o *zaddOptions) set(arg []byte) bool {
	switch {
	case command.Is(arg, "nx"):
		o.nx = true
	case command.Is(arg, "xx"):
		o.xx = true
	case command.Is(arg, "gt"):
		o.gt = true
	case command.Is(arg, "lt"):
		o.lt = true
	case command.Is(arg, "ch"):
		o.ch = true
	case command.Is(arg, "incr"):
		o.incr = true
	default:
		return false
	}
	return true
}

// decide returns the score that a member gets, or false if it is left alone.
func (o *zaddOptions) decide(p *skiplist.Place, score float64) (float64, bool) {
	if !p.Found {
		return score, !o.xx
	}
	if o.incr {
		score += p.Score
	}
	refused := o.nx || o.gt && score <= p.Score || o.lt && score >= p.Score
	return score, !refused
}

func addScores(c *handler.Call, o zaddOptions) error {
	pairs, err := o.parse(c.Args[1:])
	if err != nil {
		return err
	}
	// Every score is read first, so that a bad one changes nothing.
	scores := make([]float64, 0, 4)
	for i := 0; i < len(pairs); i += 2 {
		score, ok := number.ParseFloat(pairs[i])
		if !ok {
			return handler.ErrNotFloat
		}
		scores = append(scores, score)
	}

	var added, moved int
	var result float64
	var accepted bool
	err = update(c, c.Args[0], SortedSet, func(set *skiplist.Map) bool {
		for i, score := range scores {
			p := set.Find(pairs[2*i+1])
			result, accepted = o.decide(&p, score)
			switch {
			case !accepted, math.IsNaN(result), p.Found && p.Score == result:
				continue
			case p.Found:
				moved++
			default:
				added++
			}
			p.Set(result, nil)
		}
		return added+moved > 0
	})
	switch {
	case err != nil:
		return err
	case o.incr && !accepted:
		c.Out.Null()
	case o.incr && math.IsNaN(result):
		return ErrNaNScore
	case o.incr:
		c.Out.Float(result)
	case o.ch:
		c.Out.Int(added + moved)
	default:
		c.Out.Int(added)
	}
	return nil
}

func zrank(reverse bool) handler.Func {
	return func(c *handler.Call) error {
		withScore := len(c.Args) == 3
		if len(c.Args) > 3 {
			return command.ArityError(c.Name)
		}
		if withScore && !command.Is(c.Args[2], "withscore") {
			return command.ErrSyntax
		}
		set, err := read(c, c.Args[0], SortedSet)
		if err != nil {
			return err
		}
		p := set.Find(c.Args[1])
		if !p.Found {
			if withScore {
				c.Out.NullArray()
			} else {
				c.Out.Null()
			}
			return nil
		}
		rank := p.Rank()
		if reverse {
			rank = set.Len() - 1 - rank
		}
		if !withScore {
			c.Out.Int(rank)
			return nil
		}
		c.Out.Array(2)
		c.Out.Int(rank)
		c.Out.Float(p.Score)
		return nil
	}
}
