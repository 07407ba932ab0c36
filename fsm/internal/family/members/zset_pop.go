package members

import (
	"errors"
	"math"
	"math/big"
	"time"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// The state machine never waits. A blocking pop that finds nothing answers
// null here, and its connection tries again when one of the keys has members.
var popCommands = []handler.Command{
	{Spec: command.Spec{Name: "zpopmin", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Takes the members with the lowest scores."},
		Run: zpop(ascending), Cost: zpopCost},
	{Spec: command.Spec{Name: "zpopmax", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [count]",
		Summary: "Takes the members with the highest scores."},
		Run: zpop(descending), Cost: zpopCost},
	{Spec: command.Spec{Name: "zmpop", Arity: -4, Flags: command.Write, Keys: command.Keys{Counted: 1},
		Syntax:  "numkeys key [key ...] <MIN|MAX> [COUNT count]",
		Summary: "Takes members from the first sorted set that has any."},
		Run: popFirst, Cost: popFirstCost},
	{Spec: command.Spec{Name: "bzpopmin", Arity: -3, Flags: command.Write | command.Fast | command.Blocking, Keys: command.Keys{First: 1, Last: -2, Step: 1},
		Syntax:  "key [key ...] timeout",
		Summary: "Takes the member with the lowest score, waiting for one if need be."},
		Run: popFirst},
	{Spec: command.Spec{Name: "bzpopmax", Arity: -3, Flags: command.Write | command.Fast | command.Blocking, Keys: command.Keys{First: 1, Last: -2, Step: 1},
		Syntax:  "key [key ...] timeout",
		Summary: "Takes the member with the highest score, waiting for one if need be."},
		Run: popFirst},
	{Spec: command.Spec{Name: "bzmpop", Arity: -5, Flags: command.Write | command.Blocking, Keys: command.Keys{Counted: 2},
		Syntax:  "timeout numkeys key [key ...] <MIN|MAX> [COUNT count]",
		Summary: "Takes members from the first sorted set that has any, waiting if need be."},
		Run: popFirst, Cost: popFirstCost},
}

// pop replies with up to count members from one end of a sorted set, and removes them.
func pop(c *handler.Call, key []byte, set *skiplist.Map, highest bool, count int64, l layout) {
	s := span{0, set.Len(), highest}.limit(0, count)
	emit(c, set, s, l)
	removeSpan(c, key, s)
}

// Members that are popped or removed were paid for when they came, so their
// length does not count again.
func zpopCost(c *handler.Call) handler.Cost {
	if len(c.Args) < 2 {
		return handler.Cost{}
	}
	count, _ := number.ParseInt(c.Args[1])
	return handler.Cost{Steps: handler.Clamp(count, Of(c.Find(c.Args[0])).Len())}
}

func zpop(highest bool) handler.Func {
	return func(c *handler.Call) error {
		count, l := int64(1), flatScores
		if len(c.Args) > 2 {
			return command.ErrSyntax
		}
		if len(c.Args) == 2 {
			var ok bool
			if count, ok = number.ParseInt(c.Args[1]); !ok || count < 0 {
				return errors.New("ERR value is out of range, must be positive")
			}
			l = withScores
		}
		set, err := read(c, c.Args[0], SortedSet)
		if err != nil {
			return err
		}
		pop(c, c.Args[0], set, highest, count, l)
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

func popFirstCost(c *handler.Call) handler.Cost {
	r, _ := parsePop(c.Name, c.Args)
	for _, key := range r.keys {
		if set := Of(c.Find(key)); set != nil {
			return handler.Cost{Steps: handler.Clamp(r.count, set.Len())}
		}
	}
	return handler.Cost{}
}

func popFirst(c *handler.Call) error {
	r, err := parsePop(c.Name, c.Args)
	if err != nil {
		return err
	}
	for _, key := range r.keys {
		set, err := read(c, key, SortedSet)
		switch {
		case err != nil:
			return err
		case set == nil:
			continue
		case r.count > 0:
			c.Out.Array(2)
			c.Out.Bulk(key)
			pop(c, key, set, r.highest, r.count, pairedScores)
		default:
			s := span{0, set.Len(), r.highest}.limit(0, 1)
			c.Out.Array(3)
			c.Out.Bulk(key)
			flatScores.write(&c.Out, set.Range(s.start, s.stop, s.reverse))
			removeSpan(c, key, s)
		}
		return nil
	}
	c.Out.NullArray()
	return nil
}

// Awaits checks the arguments of a blocking command. It returns the keys that
// the command waits on, and for how long; zero is for ever.
func Awaits(cmd *command.Spec, args [][]byte) (keys [][]byte, timeout time.Duration, err error) {
	r, err := parsePop(cmd.Name, args[1:])
	return r.keys, r.timeout, err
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
