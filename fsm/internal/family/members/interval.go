package members

import (
	"bytes"
	"errors"
	"slices"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// An axis is what the two ends of a range measure.
type axis uint8

const (
	anyAxis axis = iota // left to the command's options
	byRank
	byScore
	byLex
)

// An interval is a parsed range. Every range command turns it into ranks
// first, which takes O(log n), and works on those.
type interval struct {
	axis     axis
	min, max bound
}

type bound struct {
	rank      int64
	score     float64
	member    []byte
	exclusive bool
	extreme   int // -1 or 1 for the lexical bounds "-" and "+"
}

func parseInterval(a axis, minArg, maxArg []byte) (interval, error) {
	lo, err := parseBound(a, minArg)
	if err != nil {
		return interval{}, err
	}
	hi, err := parseBound(a, maxArg)
	return interval{a, lo, hi}, err
}

func parseBound(a axis, arg []byte) (b bound, err error) {
	if a == byRank {
		b.rank, err = command.Int(arg)
		return b, err
	}
	rest, exclusive := bytes.CutPrefix(arg, []byte("("))
	b.exclusive = exclusive
	if a == byScore {
		var ok bool
		if b.score, ok = number.ParseBound(rest); !ok {
			err = errors.New("ERR min or max is not a float")
		}
		return b, err
	}
	switch {
	case exclusive || bytes.HasPrefix(arg, []byte("[")):
		b.member = arg[1:]
	case string(arg) == "-":
		b.extreme = -1
	case string(arg) == "+":
		b.extreme = 1
	default:
		err = errors.New("ERR min or max not valid string range item")
	}
	return b, err
}

// locate returns the ranks of a set that the interval covers.
func (iv interval) locate(set *skiplist.Map, reverse bool) span {
	n := set.Len()
	if n == 0 {
		return span{}
	}
	var start, stop int
	switch iv.axis {
	case byScore:
		start, stop = iv.min.cutByScore(set, iv.min.exclusive), iv.max.cutByScore(set, !iv.max.exclusive)
	case byLex:
		start, stop = iv.locateLex(set, reverse)
	default:
		start, stop = int(min(iv.min.index(n), int64(n))), int(min(iv.max.index(n), int64(n-1))+1)
		if start = max(start, 0); reverse {
			start, stop = n-stop, n-start
		}
	}
	if start >= stop {
		return span{}
	}
	return span{start, stop, reverse}
}

// index resolves a rank that may count from the end. It is at least -1.
func (b bound) index(n int) int64 {
	if b.rank < 0 {
		return max(b.rank+int64(n), -1)
	}
	return b.rank
}

// cutByScore returns the rank just before the entries at b, or just after them.
func (b bound) cutByScore(set *skiplist.Map, after bool) int {
	if after {
		return set.CountThrough(b.score)
	}
	return set.CountBelow(b.score)
}

// precedes reports whether member lies before the cut at b.
func (b bound) precedes(member []byte, after bool) bool {
	if b.extreme != 0 {
		return b.extreme > 0
	}
	order := bytes.Compare(member, b.member)
	return order < 0 || order == 0 && after
}

// mixedLexLimit is the largest set that Redis keeps as a flat list.
const mixedLexLimit = 128

func (iv interval) locateLex(set *skiplist.Map, reverse bool) (start, stop int) {
	n, score := set.Len(), set.At(0).Score
	if n <= mixedLexLimit && set.At(n-1).Score != score {
		return iv.walkLex(set, reverse)
	}
	cut := func(b bound, after bool) int {
		if b.extreme != 0 {
			return max(b.extreme, 0) * n
		}
		member := b.member
		if after {
			member = append(slices.Clip(member), 0) // the very next string
		}
		return set.CountBefore(skiplist.Entry{Score: score, Member: member})
	}
	return cut(iv.min, iv.min.exclusive), cut(iv.max, !iv.max.exclusive)
}

// walkLex handles a small set whose scores differ. Redis leaves lexical ranges
// unspecified there, but what it does is repeatable: it walks to the first
// member past the near bound and goes on while members are within the far one.
func (iv interval) walkLex(set *skiplist.Map, reverse bool) (start, stop int) {
	tooLow := func(i int) bool { return iv.min.precedes(set.At(i).Member, iv.min.exclusive) }
	tooHigh := func(i int) bool { return !iv.max.precedes(set.At(i).Member, !iv.max.exclusive) }
	if tooLow(set.Len()-1) || tooHigh(0) {
		return 0, 0
	}
	if reverse {
		for stop = set.Len(); tooHigh(stop - 1); {
			stop--
		}
		for start = stop; start > 0 && !tooLow(start-1); {
			start--
		}
		return start, stop
	}
	for tooLow(start) {
		start++
	}
	for stop = start; stop < set.Len() && !tooHigh(stop); {
		stop++
	}
	return start, stop
}

// limit skips offset entries and keeps count, or all the rest if count is negative.
func (s span) limit(offset, count int64) span {
	if offset < 0 || offset >= int64(s.len()) {
		return span{}
	}
	if rest := int64(s.len()) - offset; count < 0 || count > rest {
		count = rest
	}
	if s.reverse {
		return span{s.stop - int(offset+count), s.stop - int(offset), true}
	}
	return span{s.start + int(offset), s.start + int(offset+count), false}
}
