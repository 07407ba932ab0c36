package fsm

import (
	"math"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/number"
)

var setCommands = []tableEntry{
	{spec{Name: "sadd", Arity: -3, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key member [member ...]",
		Summary: "Adds members."}, sadd, addsPer(1)},
	{spec{Name: "srem", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "key member [member ...]",
		Summary: "Removes members."}, removeMembers(kindSet), nil},
	{spec{Name: "smembers", Arity: 2, Flags: read, Keys: oneKey,
		Syntax:  "key",
		Summary: "Lists all members."}, listMembers(kindSet, memberSet), wholeKeyCost},
	{spec{Name: "sismember", Arity: 3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key member",
		Summary: "Tells whether a member is in the set."}, lookUpOne(kindSet, presence), nil},
	{spec{Name: "smismember", Arity: -3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key member [member ...]",
		Summary: "Tells which of several members are in the set."}, lookUpMany(kindSet, presence), nil},
	{spec{Name: "scard", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Counts the members."}, countMembers(kindSet), nil},
	{spec{Name: "sscan", Arity: -3, Flags: read | bulky, Keys: oneKey,
		Syntax:  "key cursor [MATCH pattern] [COUNT count]",
		Summary: "Goes through members a page at a time."}, scanMembers(kindSet), scanMembersCost},
}

// A set is a list scored to have the order that Redis gives a small set: by
// value while all members are integers, and from then on by arrival. Scores by
// arrival start above every integer.
const firstArrival = 1e19

func onlyIntegers(set *skiplist.Map) bool { return lastScore(set) < firstArrival }

func sadd(c *call) error {
	added := 0
	err := c.update(c.args[0], kindSet, func(list *skiplist.Map) bool {
		for _, member := range c.args[1:] {
			p := list.Find(member)
			if p.Found {
				continue
			}
			if n, ok := number.ParseInt(member); ok && onlyIntegers(list) {
				p.Set(float64(n), nil)
			} else {
				p.Set(max(firstArrival, math.Nextafter(lastScore(list), math.Inf(1))), nil)
			}
			added++
		}
		return added > 0
	})
	if err != nil {
		return err
	}
	c.out.Int(added)
	return nil
}
