package members

import (
	"math"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// SetCommands are those on sets.
var SetCommands = []handler.Command{
	{Spec: command.Spec{Name: "sadd", Arity: -3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Adds members."},
		Run: sadd, Cost: handler.AddsPer(1)},
	{Spec: command.Spec{Name: "srem", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Removes members."},
		Run: removeMembers(Set)},
	{Spec: command.Spec{Name: "smembers", Arity: 2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Lists all members."},
		Run: listMembers(Set, memberSet), Cost: wholeKeyCost},
	{Spec: command.Spec{Name: "sismember", Arity: 3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member",
		Summary: "Tells whether a member is in the set."},
		Run: lookUpOne(Set, presence)},
	{Spec: command.Spec{Name: "smismember", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key member [member ...]",
		Summary: "Tells which of several members are in the set."},
		Run: lookUpMany(Set, presence)},
	{Spec: command.Spec{Name: "scard", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Counts the members."},
		Run: countMembers(Set)},
	{Spec: command.Spec{Name: "sscan", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.OneKey,
		Syntax:  "key cursor [MATCH pattern] [COUNT count]",
		Summary: "Goes through members a page at a time."},
		Run: scanMembers(Set), Cost: scanMembersCost},
}

// A set is a map scored to have the order that Redis gives a small set: by
// value while all members are integers, and from then on by arrival. Scores by
// arrival start above every integer.
const firstArrival = 1e19

func onlyIntegers(set *skiplist.Map) bool { return lastScore(set) < firstArrival }

func sadd(c *handler.Call) error {
	added := 0
	err := update(c, c.Args[0], Set, func(set *skiplist.Map) bool {
		for _, member := range c.Args[1:] {
			p := set.Find(member)
			if p.Found {
				continue
			}
			if n, ok := number.ParseInt(member); ok && onlyIntegers(set) {
				p.Set(float64(n), nil)
			} else {
				p.Set(max(firstArrival, math.Nextafter(lastScore(set), math.Inf(1))), nil)
			}
			added++
		}
		return added > 0
	})
	if err != nil {
		return err
	}
	c.Out.Int(added)
	return nil
}
