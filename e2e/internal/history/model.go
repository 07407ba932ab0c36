// Package history records what concurrent clients asked and were told, and
// checks with Porcupine that one sequential Redis could have answered so.
package history

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/anishathalye/porcupine"
)

// Members is how many members a key can have. They are named a, b and so on.
const Members = 3

// A Kind is a kind of operation.
type Kind string

// The kinds. All but Swap are the Redis commands of those names.
const (
	Add       Kind = "ZADD"
	Increment Kind = "ZINCRBY"
	Pop       Kind = "ZPOPMIN"
	Score     Kind = "ZSCORE"
	Range     Kind = "ZRANGE"
	Swap      Kind = "swap" // a ZADD in a transaction that watched the member have the score Old
)

// An Op is an operation on one sorted set. Scores are positive.
type Op struct {
	Kind       Kind
	Key        string
	Member     int
	Score, Old int
}

func memberName(i int) string { return string(rune('a' + i)) }

// Command returns the words of the command.
func (op Op) Command() []string {
	switch op.Kind {
	case Add, Swap:
		return []string{"ZADD", op.Key, strconv.Itoa(op.Score), memberName(op.Member)}
	case Increment:
		return []string{"ZINCRBY", op.Key, strconv.Itoa(op.Score), memberName(op.Member)}
	case Score:
		return []string{"ZSCORE", op.Key, memberName(op.Member)}
	case Range:
		return []string{"ZRANGE", op.Key, "0", "-1", "WITHSCORES"}
	}
	return []string{"ZPOPMIN", op.Key}
}

// A set holds each member's score, or zero.
type set [Members]int

// order returns the members that are present, lowest first.
func (s set) order() (members []int) {
	for i, score := range s {
		if score != 0 {
			members = append(members, i)
		}
	}
	slices.SortStableFunc(members, func(a, b int) int { return s[a] - s[b] })
	return members
}

func (s set) list(members []int) string {
	var items []string
	for _, i := range members {
		items = append(items, fmt.Sprintf(`"%s" "%d"`, memberName(i), s[i]))
	}
	return "[" + strings.Join(items, " ") + "]"
}

// apply returns the set after the operation, and the reply as resptest prints it.
func (s set) apply(op Op) (set, string) {
	before := s
	switch op.Kind {
	case Add, Swap:
		if op.Kind == Swap && s[op.Member] != op.Old {
			return s, "nil"
		}
		if s[op.Member] = op.Score; before[op.Member] == 0 {
			return s, "1"
		}
		return s, "0"
	case Range:
		return s, s.list(s.order())
	case Pop:
		lowest := s.order()
		if lowest = lowest[:min(len(lowest), 1)]; len(lowest) > 0 {
			s[lowest[0]] = 0
		}
		return s, before.list(lowest)
	case Increment:
		s[op.Member] += op.Score
	case Score:
	}
	if s[op.Member] == 0 {
		return s, "nil"
	}
	return s, fmt.Sprintf(`"%d"`, s[op.Member])
}

// open is the reply to an operation that may or may not have happened. It never
// returns, so it can also take place after everything else, unseen.
const open = "?"

var model = porcupine.Model{
	Init: func() any { return set{} },
	Step: func(state, input, output any) (bool, any) {
		next, reply := state.(set).apply(input.(Op))
		return output == open || output == reply, next
	},
	DescribeOperation: func(input, output any) string { return describe(input.(Op), output.(string)) },
}

func describe(op Op, reply string) string {
	text := strings.Join(op.Command(), " ")
	if op.Kind == Swap {
		text += fmt.Sprintf(" if it was %d", op.Old)
	}
	return text + " → " + reply
}
