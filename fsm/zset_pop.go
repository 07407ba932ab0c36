package fsm

import (
	"errors"
	"math"
	"math/big"
	"time"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// The state machine never waits. A blocking pop that finds nothing answers
// null here, and its connection tries again when one of the keys has members.
var popCommands = []tableEntry{
	{spec{Name: "zpopmin", Arity: -2, Flags: write | fast, Keys: oneKey,
		Syntax:  "key [count]",
		Summary: "Takes the members with the lowest scores."}, zpop(ascending), zpopCost},
	{spec{Name: "zpopmax", Arity: -2, Flags: write | fast, Keys: oneKey,
		Syntax:  "key [count]",
		Summary: "Takes the members with the highest scores."}, zpop(descending), zpopCost},
	{spec{Name: "zmpop", Arity: -4, Flags: write, Keys: keySpec{Counted: 1},
		Syntax:  "numkeys key [key ...] <MIN|MAX> [COUNT count]",
		Summary: "Takes members from the first sorted set that has any."}, popFirst, popFirstCost},
	{spec{Name: "bzpopmin", Arity: -3, Flags: write | fast | blocking, Keys: keySpec{First: 1, Last: -2, Step: 1},
		Syntax:  "key [key ...] timeout",
		Summary: "Takes the member with the lowest score, waiting for one if need be."}, popFirst, nil},
	{spec{Name: "bzpopmax", Arity: -3, Flags: write | fast | blocking, Keys: keySpec{First: 1, Last: -2, Step: 1},
		Syntax:  "key [key ...] timeout",
		Summary: "Takes the member with the highest score, waiting for one if need be."}, popFirst, nil},
	{spec{Name: "bzmpop", Arity: -5, Flags: write | blocking, Keys: keySpec{Counted: 2},
		Syntax:  "timeout numkeys key [key ...] <MIN|MAX> [COUNT count]",
		Summary: "Takes members from the first sorted set that has any, waiting if need be."}, popFirst, popFirstCost},
}

// pop replies with up to count members from one end of a sorted set, and removes them.
func (c *call) pop(key []byte, list *skiplist.Map, highest bool, count int64, l layout) {
	s := span{0, list.Len(), highest}.limit(0, count)
	c.emit(list, s, l)
	c.removeSpan(key, s)
}

// Members that are popped or removed were paid for when they came, so their
// length does not count again.
func zpopCost(c *call) cost {
	if len(c.args) < 2 {
		return cost{}
	}
	count, _ := number.ParseInt(c.args[1])
	return cost{steps: clamp(count, c.entries(c.args[0]).Len())}
}

func zpop(highest bool) func(*call) error {
	return func(c *call) error {
		count, l := int64(1), flatScores
		if len(c.args) > 2 {
			return command.ErrSyntax
		}
		if len(c.args) == 2 {
			var ok bool
			if count, ok = number.ParseInt(c.args[1]); !ok || count < 0 {
				return errors.New("ERR value is out of range, must be positive")
			}
			l = withScores
		}
		list, err := c.list(c.args[0], kindSortedSet)
		if err != nil {
			return err
		}
		c.pop(c.args[0], list, highest, count, l)
		return nil
	}
}

// A popRequest is a pop from the first of several keys that has members.
type popRequest struct {
	keys    [][]byte
	highest bool
	count   int64 // zero for BZPOPMIN and BZPOPMAX, whose reply has its own shape
	timeout time.Duration
}

func popFirstCost(c *call) cost {
	r, _ := parsePop(c.name, c.args)
	for _, key := range r.keys {
		if list := c.entries(key); list != nil {
			return cost{steps: clamp(r.count, list.Len())}
		}
	}
	return cost{}
}

func popFirst(c *call) error {
	r, err := parsePop(c.name, c.args)
	if err != nil {
		return err
	}
	for _, key := range r.keys {
		list, err := c.list(key, kindSortedSet)
		switch {
		case err != nil:
			return err
		case list == nil:
			continue
		case r.count > 0:
			c.out.Array(2)
			c.out.Bulk(key)
			c.pop(key, list, r.highest, r.count, pairedScores)
		default:
			s := span{0, list.Len(), r.highest}.limit(0, 1)
			c.out.Array(3)
			c.out.Bulk(key)
			flatScores.write(&c.out, list.Range(s.start, s.stop, s.reverse))
			c.removeSpan(key, s)
		}
		return nil
	}
	c.out.NullArray()
	return nil
}

// Awaits checks the arguments of a blocking command. It returns the keys that
// the command waits on, and for how long; zero is for ever.
func Awaits(cmd *command.Spec, args [][]byte) (keys [][]byte, timeout time.Duration, err error) {
	r, err := parsePop(cmd.Name, args[1:])
	return r.keys, r.timeout, err
}

// Cardinality returns how many members the sorted set under key has on this
// replica. Any other kind of key has none.
func (s *State) Cardinality(key Key) int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c := call{State: s, db: key.DB}
	list, _ := c.list([]byte(key.Name), kindSortedSet)
	return list.Len()
}

func parsePop(name string, args [][]byte) (r popRequest, err error) {
	switch name {
	case "zmpop":
		return parseMultiPop(args)
	case "bzmpop":
		if r, err = parseMultiPop(args[1:]); err == nil {
			r.timeout, err = parseTimeout(args[0])
		}
	default:
		last := len(args) - 1
		r = popRequest{keys: args[:last], highest: name == "bzpopmax"}
		r.timeout, err = parseTimeout(args[last])
	}
	return r, err
}

func parseMultiPop(args [][]byte) (popRequest, error) {
	n, ok := number.ParseInt(args[0])
	if !ok || n < 1 {
		return popRequest{}, errors.New("ERR numkeys should be greater than 0")
	}
	if n > int64(len(args)-2) {
		return popRequest{}, command.ErrSyntax
	}
	end, options := args[1+n], args[2+n:]
	r := popRequest{keys: args[1 : 1+n], highest: command.Is(end, "max"), count: 1}
	if !r.highest && !command.Is(end, "min") {
		return r, command.ErrSyntax
	}
	if len(options) > 1 && command.Is(options[0], "count") {
		if r.count, ok = number.ParseInt(options[1]); !ok || r.count < 1 {
			return r, errors.New("ERR count should be greater than 0")
		}
		options = options[2:]
	}
	if len(options) > 0 {
		return r, command.ErrSyntax
	}
	return r, nil
}

// parseTimeout reads seconds, and rounds them up to a millisecond.
func parseTimeout(arg []byte) (time.Duration, error) {
	seconds, ok := number.ParseLong(arg)
	if !ok {
		return 0, errors.New("ERR timeout is not a float or out of range")
	}
	millis, _ := seconds.Mul(seconds, big.NewFloat(1000)).Float64()
	switch millis = math.Ceil(millis); {
	case millis >= math.MaxInt64:
		return 0, errors.New("ERR timeout is out of range")
	case millis < 0:
		return 0, errors.New("ERR timeout is negative")
	}
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(millis, float64(century.Milliseconds()))) * time.Millisecond, nil
}
