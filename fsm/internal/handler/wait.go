package handler

import (
	"errors"
	"math"
	"math/big"
	"time"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// The state machine never waits. A blocking command that finds nothing answers
// null, and its connection tries again when one of the keys has something.

// A Pop takes from the first of several keys that has anything.
type Pop struct {
	Keys    [][]byte
	Last    bool  // from the far end
	Count   int64 // zero for the commands that take one, whose reply has its own shape
	Timeout time.Duration
}

// ParsePop reads "key... timeout".
func ParsePop(args [][]byte, last bool) (p Pop, err error) {
	p = Pop{Keys: args[:len(args)-1], Last: last}
	p.Timeout, err = ParseTimeout(args[len(args)-1])
	return p, err
}

// ParseMultiPop reads "[timeout] numkeys key... <first|last> [COUNT count]".
func ParseMultiPop(args [][]byte, timed bool, first, last string) (p Pop, err error) {
	if timed {
		if p, err = ParseMultiPop(args[1:], false, first, last); err == nil {
			p.Timeout, err = ParseTimeout(args[0])
		}
		return p, err
	}
	n, ok := number.ParseInt(args[0])
	if !ok || n < 1 {
		return p, errors.New("ERR numkeys should be greater than 0")
	}
	if n > int64(len(args)-2) {
		return p, command.ErrSyntax
	}
	end, options := args[1+n], args[2+n:]
	p = Pop{Keys: args[1 : 1+n], Last: command.Is(end, last), Count: 1}
	if !p.Last && !command.Is(end, first) {
		return p, command.ErrSyntax
	}
	if len(options) > 1 && command.Is(options[0], "count") {
		if p.Count, ok = number.ParseInt(options[1]); !ok || p.Count < 1 {
			return p, errors.New("ERR count should be greater than 0")
		}
		options = options[2:]
	}
	if len(options) > 0 {
		return p, command.ErrSyntax
	}
	return p, nil
}

// ParseCount reads how many things to take.
func ParseCount(arg []byte) (int64, error) {
	if count, ok := number.ParseInt(arg); ok && count >= 0 {
		return count, nil
	}
	return 0, errors.New("ERR value is out of range, must be positive")
}

// ParseTimeout reads seconds, and rounds them up to a millisecond.
func ParseTimeout(arg []byte) (time.Duration, error) {
	if whole, ok := number.ParseInt(arg); ok && 0 <= whole && whole <= math.MaxInt32 {
		return Timeout(float64(whole * 1000))
	}
	seconds, ok := number.ParseLong(arg)
	if !ok {
		return 0, errors.New("ERR timeout is not a float or out of range")
	}
	millis, _ := seconds.Mul(seconds, big.NewFloat(1000)).Float64()
	return Timeout(math.Ceil(millis))
}

// Timeout checks a number of milliseconds.
func Timeout(millis float64) (time.Duration, error) {
	switch {
	case millis >= math.MaxInt64:
		return 0, errors.New("ERR timeout is out of range")
	case millis < 0:
		return 0, errors.New("ERR timeout is negative")
	}
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(millis, float64(century.Milliseconds()))) * time.Millisecond, nil
}

// PopCost is that of a Pop which parse reads, given the length of a key, or zero if it is not of the type.
func PopCost(parse func(name string, args [][]byte) (Pop, error), length func(*keyspace.Object) int) CostFunc {
	return func(c *Call) Cost {
		p, _ := parse(c.Name, c.Args)
		for _, key := range p.Keys {
			if n := length(c.Find(key)); n > 0 {
				return Cost{Steps: Clamp(p.Count, n)}
			}
		}
		return Cost{}
	}
}
