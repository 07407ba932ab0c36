package fsm

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
)

var sortedSetCommands = []tableEntry{
	{spec{Name: "zadd", Arity: -4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
		Summary: "Adds members or changes their scores."}, zadd, addsPer(2)},
	{spec{Name: "zincrby", Arity: 4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key increment member",
		Summary: "Adds to a member's score."}, zincrby, nil},
	{spec{Name: "zrem", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "key member [member ...]",
		Summary: "Removes members."}, removeMembers(kindSortedSet), nil},
	{spec{Name: "zcard", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Counts the members."}, countMembers(kindSortedSet), nil},
	{spec{Name: "zscore", Arity: 3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key member",
		Summary: "Gives a member's score."}, lookUpOne(kindSortedSet, scoreOrNull), nil},
	{spec{Name: "zmscore", Arity: -3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key member [member ...]",
		Summary: "Gives the scores of several members."}, lookUpMany(kindSortedSet, scoreOrNull), nil},
	{spec{Name: "zrank", Arity: -3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key member [WITHSCORE]",
		Summary: "Gives a member's rank, from 0 for the lowest score."}, zrank(ascending), nil},
	{spec{Name: "zrevrank", Arity: -3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key member [WITHSCORE]",
		Summary: "Gives a member's rank, from 0 for the highest score."}, zrank(descending), nil},
	{spec{Name: "zrandmember", Arity: -2, Flags: read | bulky, Keys: oneKey,
		Syntax:  "key [count [WITHSCORES]]",
		Summary: "Picks members at random. A negative count allows repeats."}, zrandmember, sampleCost},
	{spec{Name: "zscan", Arity: -3, Flags: read | bulky, Keys: oneKey,
		Syntax:  "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
		Summary: "Goes through members and scores a page at a time."}, scanMembers(kindSortedSet), scanMembersCost},
}

const (
	ascending  = false
	descending = true
)

var (
	errNotFloat = errors.New("ERR value is not a valid float")
	errNaNScore = errors.New("ERR resulting score is not a number (NaN)")
)

type zaddOptions struct{ nx, xx, gt, lt, ch, incr bool }

func zadd(c *call) error { return c.addScores(zaddOptions{}) }

// zincrby shares ZADD's parser, as it does in Redis.
func zincrby(c *call) error { return c.addScores(zaddOptions{incr: true}) }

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

func (c *call) addScores(o zaddOptions) error {
	pairs, err := o.parse(c.args[1:])
	if err != nil {
		return err
	}
	// Every score is read first, so that a bad one changes nothing.
	scores := make([]float64, 0, 4)
	for i := 0; i < len(pairs); i += 2 {
		score, ok := number.ParseFloat(pairs[i])
		if !ok {
			return errNotFloat
		}
		scores = append(scores, score)
	}

	var added, moved int
	var result float64
	var accepted bool
	err = c.update(c.args[0], kindSortedSet, func(list *skiplist.Map) bool {
		for i, score := range scores {
			p := list.Find(pairs[2*i+1])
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
		c.out.Null()
	case o.incr && math.IsNaN(result):
		return errNaNScore
	case o.incr:
		c.out.Float(result)
	case o.ch:
		c.out.Int(added + moved)
	default:
		c.out.Int(added)
	}
	return nil
}

func zrank(reverse bool) func(*call) error {
	return func(c *call) error {
		withScore := len(c.args) == 3
		if len(c.args) > 3 {
			return command.ArityError(c.name)
		}
		if withScore && !command.Is(c.args[2], "withscore") {
			return command.ErrSyntax
		}
		list, err := c.list(c.args[0], kindSortedSet)
		if err != nil {
			return err
		}
		p := list.Find(c.args[1])
		if !p.Found {
			if withScore {
				c.out.NullArray()
			} else {
				c.out.Null()
			}
			return nil
		}
		rank := p.Rank()
		if reverse {
			rank = list.Len() - 1 - rank
		}
		if !withScore {
			c.out.Int(rank)
			return nil
		}
		c.out.Array(2)
		c.out.Int(rank)
		c.out.Float(p.Score)
		return nil
	}
}

// maxRandomRepeats bounds a negative ZRANDMEMBER count, which would otherwise
// ask for unlimited work from a set of any size.
const maxRandomRepeats = 1_000_000

func zrandmember(c *call) error {
	if len(c.args) == 1 {
		list, err := c.list(c.args[0], kindSortedSet)
		switch {
		case err != nil:
			return err
		case list == nil:
			c.out.Null()
		default:
			c.out.Bulk(list.At(c.random().IntN(list.Len())).Member)
		}
		return nil
	}

	count, err := command.IntBetween(c.args[1], -math.MaxInt64, math.MaxInt64)
	scores := len(c.args) == 3
	switch {
	case err != nil:
		return err
	case len(c.args) > 3 || scores && !command.Is(c.args[2], "withscores"):
		return command.ErrSyntax
	case scores && max(count, -count) > math.MaxInt64/2:
		return errors.New("ERR value is out of range")
	}
	list, err := c.list(c.args[0], kindSortedSet)
	switch {
	case err != nil:
		return err
	case list == nil || count >= int64(list.Len()):
		c.emit(list, span{0, list.Len(), descending}, scoresIf(scores))
	case count < -maxRandomRepeats:
		return fmt.Errorf("ERR value is out of range, a negative count must be at least %d", -maxRandomRepeats)
	default:
		c.emitSample(list, int(count), scoresIf(scores))
	}
	return nil
}

// A sample is picked at once, or later from a frozen view, whichever is less work.
func sampleCost(c *call) cost {
	if len(c.args) == 1 {
		return cost{}
	}
	count, _ := number.ParseInt(c.args[1])
	frozen := streaming(c.entries(c.args[0]).Len())
	return cost{steps: clamp(max(count, -count), frozen.steps)}
}

// emitSample replies with count distinct entries, or with -count that may repeat.
func (c *call) emitSample(list *skiplist.Map, count int, l layout) {
	n, size, seed := max(count, -count), list.Len(), c.random().Uint64()
	sample := func(at func(int) skiplist.Entry) iter.Seq[skiplist.Entry] {
		return func(yield func(skiplist.Entry) bool) {
			rng := rand.New(rand.NewPCG(seed, 0))
			swapped := map[int]int{} // a partial shuffle of the ranks, as offsets from their places
			for i := range n {
				rank := rng.IntN(size)
				if count > 0 {
					j := i + rng.IntN(size-i)
					rank, swapped[j] = j+swapped[j], i+swapped[i]-j
				}
				if !yield(at(rank)) {
					return
				}
			}
		}
	}
	l.begin(&c.out, n)
	if n <= streaming(size).steps || !c.out.Costly(n*bytesPerEntry(list)) {
		l.write(&c.out, sample(list.At))
		return
	}
	view := list.Freeze(0, size, ascending)
	c.out.Later(view.Size(), func(w *resp.Writer) { l.write(w, sample(view.At)) })
}
