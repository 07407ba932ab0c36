package members

import (
	"slices"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/number"
)

// These commands are common to the three types.

// wholeKeyCost is the cost of replying with all of the command's key.
func wholeKeyCost(c *handler.Call) handler.Cost {
	set := Of(c.Find(c.Args[0]))
	return handler.Streaming(set, set.Len())
}

func countMembers(t *keyspace.Type) handler.Func {
	return func(c *handler.Call) error {
		set, err := read(c, c.Args[0], t)
		if err != nil {
			return err
		}
		c.Out.Int(set.Len())
		return nil
	}
}

// furtherMembersCost allows for each change to meet cold memory.
func furtherMembersCost(c *handler.Call) handler.Cost {
	return handler.Cost{Steps: c.Rates.FurtherMembers.Of(len(c.Args) - 2)}
}

func removeMembers(t *keyspace.Type) handler.Func {
	return func(c *handler.Call) error {
		removed := 0
		err := update(c, c.Args[0], t, func(set *skiplist.Map) bool {
			for _, member := range c.Args[1:] {
				if set.Delete(member) {
					removed++
				}
			}
			return removed > 0
		})
		if err != nil {
			return err
		}
		c.Out.Int(removed)
		return nil
	}
}

func listMembers(t *keyspace.Type, l layout) handler.Func {
	return func(c *handler.Call) error {
		set, err := read(c, c.Args[0], t)
		if err != nil {
			return err
		}
		emit(c, set, whole(set), l)
		return nil
	}
}

// A detail replies with one fact about a member.
type detail func(*handler.Call, skiplist.Place)

func presence(c *handler.Call, p skiplist.Place) { c.Out.Bool(p.Found) }

func scoreOrNull(c *handler.Call, p skiplist.Place) {
	if p.Found {
		c.Out.Float(p.Score)
	} else {
		c.Out.Null()
	}
}

func valueOrNull(c *handler.Call, p skiplist.Place) {
	if p.Found {
		c.Out.Bulk(p.Value)
	} else {
		c.Out.Null()
	}
}

func lookUpOne(t *keyspace.Type, d detail) handler.Func {
	return func(c *handler.Call) error {
		set, err := read(c, c.Args[0], t)
		if err != nil {
			return err
		}
		d(c, set.Find(c.Args[1]))
		return nil
	}
}

func lookUpMany(t *keyspace.Type, d detail) handler.Func {
	return func(c *handler.Call) error {
		set, err := read(c, c.Args[0], t)
		if err != nil {
			return err
		}
		c.Out.Array(len(c.Args) - 1)
		for _, member := range c.Args[1:] {
			d(c, set.Find(member))
		}
		return nil
	}
}

func scanMembersCost(c *handler.Call) handler.Cost {
	options, _ := c.ParseScanOptions(c.Args[2:])
	return handler.Cost{Steps: handler.Clamp(int64(options.Count), Of(c.Find(c.Args[0])).Len())}
}

func scanMembers(t *keyspace.Type) handler.Func {
	return func(c *handler.Call) error {
		cursor, err := handler.ParseCursor(c.Args[1])
		if err != nil {
			return err
		}
		set, err := read(c, c.Args[0], t)
		if err != nil {
			return err
		}
		options, err := c.ParseScanOptions(c.Args[2:])
		if err != nil && set != nil { // Redis reads no options for a missing key
			return err
		}
		entries, cursor := set.Scan(cursor, options.Count)
		entries = slices.DeleteFunc(entries, func(e skiplist.Entry) bool { return !options.Pattern.Match(e.Member) })
		if err := c.Matched(options.Pattern); err != nil {
			return err
		}

		c.EmitCursor(cursor)
		if t == Set || options.NoValues {
			members.begin(&c.Out, len(entries))
			members.write(&c.Out, slices.Values(entries))
			return nil
		}
		c.Out.Array(2 * len(entries))
		for _, e := range entries {
			if t == SortedSet {
				e.Value = number.AppendFloat(nil, e.Score) // a string, even in RESP3
			}
			c.Out.Bulk(e.Member)
			c.Out.Bulk(e.Value)
		}
		return nil
	}
}
