package fsm

import "github.com/zraft/zraft/fsm/internal/skiplist"

// Sorted sets, hashes and sets are all lists of unique members, so many of
// their commands differ only in the kind of key that they accept.

func countMembers(k kind) func(*call) error {
	return func(c *call) error {
		list, err := c.list(c.args[0], k)
		if err != nil {
			return err
		}
		c.out.Int(list.Len())
		return nil
	}
}

func removeMembers(k kind) func(*call) error {
	return func(c *call) error {
		removed := 0
		err := c.update(c.args[0], k, func(list *skiplist.Map) bool {
			for _, member := range c.args[1:] {
				if list.Delete(member) {
					removed++
				}
			}
			return removed > 0
		})
		if err != nil {
			return err
		}
		c.out.Int(removed)
		return nil
	}
}

func listMembers(k kind, l layout) func(*call) error {
	return func(c *call) error {
		list, err := c.list(c.args[0], k)
		if err != nil {
			return err
		}
		c.emit(list, whole(list), l)
		return nil
	}
}

// A detail replies with one fact about a member.
type detail func(*call, skiplist.Place)

func presence(c *call, p skiplist.Place) { c.out.Bool(p.Found) }

func scoreOrNull(c *call, p skiplist.Place) {
	if p.Found {
		c.out.Float(p.Score)
	} else {
		c.out.Null()
	}
}

func valueOrNull(c *call, p skiplist.Place) {
	if p.Found {
		c.out.Bulk(p.Value)
	} else {
		c.out.Null()
	}
}

func lookUpOne(k kind, d detail) func(*call) error {
	return func(c *call) error {
		list, err := c.list(c.args[0], k)
		if err != nil {
			return err
		}
		d(c, list.Find(c.args[1]))
		return nil
	}
}

func lookUpMany(k kind, d detail) func(*call) error {
	return func(c *call) error {
		list, err := c.list(c.args[0], k)
		if err != nil {
			return err
		}
		c.out.Array(len(c.args) - 1)
		for _, member := range c.args[1:] {
			d(c, list.Find(member))
		}
		return nil
	}
}
