package fsm

import (
	"bytes"
	"errors"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

var keyCommands = []tableEntry{
	{spec{Name: "del", Arity: -2, Flags: write, Keys: allKeys,
		Syntax:  "key [key ...]",
		Summary: "Deletes keys. A large key takes no longer than a small one."}, del, nil},
	{spec{Name: "unlink", Arity: -2, Flags: write | fast, Keys: allKeys,
		Syntax:  "key [key ...]",
		Summary: "The same as DEL."}, del, nil},
	{spec{Name: "exists", Arity: -2, Flags: read | fast, Keys: allKeys,
		Syntax:  "key [key ...]",
		Summary: "Counts the given keys that exist."}, exists, nil},
	{spec{Name: "type", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives a key's type."}, typeOf, nil},
	{spec{Name: "rename", Arity: 3, Flags: write, Keys: twoKeys,
		Syntax:  "key newkey",
		Summary: "Renames a key, replacing any of the new name."}, rename, nil},
	{spec{Name: "renamenx", Arity: 3, Flags: write | fast, Keys: twoKeys,
		Syntax:  "key newkey",
		Summary: "Renames a key if the new name is free."}, renamenx, nil},
	{spec{Name: "copy", Arity: -3, Flags: write | grows | builds, Keys: twoKeys,
		Syntax:  "source destination [DB destination-db] [REPLACE]",
		Summary: "Copies a key with its expiry."}, copyKey, copyCost},
	{spec{Name: "keys", Arity: 2, Flags: read | bulky,
		Syntax:  "pattern",
		Summary: "Lists the keys that match a pattern."}, keys, keysCost},
	{spec{Name: "scan", Arity: -2, Flags: read | bulky,
		Syntax:  "cursor [MATCH pattern] [COUNT count] [TYPE type]",
		Summary: "Goes through keys a page at a time."}, scan, scanCost},
	{spec{Name: "randomkey", Arity: 1, Flags: read,
		Summary: "Picks a key at random."}, randomkey, nil},
	{Spec: spec{Name: "object", Arity: -2,
		Summary: "Inspects keys."}},
	{Spec: spec{Name: "object|help", Arity: 2,
		Summary: "Lists the subcommands."}},
	{spec{Name: "object|encoding", Arity: 3, Flags: read, Keys: keySpec{First: 2, Last: 2, Step: 1},
		Syntax:  "key",
		Summary: "Names the encoding that Redis would choose for a value by default."}, objectEncoding, nil},
}

var databaseCommands = []tableEntry{
	{spec{Name: "dbsize", Arity: 1, Flags: read | fast,
		Summary: "Counts the keys in the database."}, dbsize, nil},
	{spec{Name: "flushdb", Arity: -1, Flags: write,
		Syntax:  "[ASYNC|SYNC]",
		Summary: "Deletes every key in the database."}, flushdb, nil},
	{spec{Name: "flushall", Arity: -1, Flags: write,
		Syntax:  "[ASYNC|SYNC]",
		Summary: "Deletes every key in every database."}, flushall, nil},
	{Spec: spec{Name: "memory", Arity: -2,
		Summary: "Inspects memory use."}},
	{Spec: spec{Name: "memory|help", Arity: 2,
		Summary: "Lists the subcommands."}},
	{spec{Name: "memory|usage", Arity: -3, Flags: read, Keys: keySpec{First: 2, Last: 2, Step: 1},
		Syntax:  "key [SAMPLES count]",
		Summary: "Estimates the bytes that a key takes."}, memoryUsage, nil},
}

var errNoSuchKey = errors.New("ERR no such key")

// remove deletes key, and reports whether it existed.
func (c *call) remove(key []byte) bool {
	o := c.find(key)
	if o != nil {
		c.unlink(c.db, o)
	}
	return o != nil
}

func del(c *call) error {
	return c.countKeys(c.remove)
}

func exists(c *call) error {
	return c.countKeys(func(key []byte) bool { return c.find(key) != nil })
}

func (c *call) countKeys(test func(key []byte) bool) error {
	n := 0
	for _, key := range c.args {
		if test(key) {
			n++
		}
	}
	c.out.Int(n)
	return nil
}

func typeOf(c *call) error {
	if o := c.find(c.args[0]); o != nil {
		c.out.Status(o.kind.String())
	} else {
		c.out.Status("none")
	}
	return nil
}

func rename(c *call) error {
	o := c.find(c.args[0])
	if o == nil {
		return errNoSuchKey
	}
	if !bytes.Equal(c.args[0], c.args[1]) {
		c.move(o, c.args[1])
	}
	return c.ok()
}

func renamenx(c *call) error {
	o := c.find(c.args[0])
	if o == nil {
		return errNoSuchKey
	}
	free := c.find(c.args[1]) == nil
	if free {
		c.move(o, c.args[1])
	}
	c.out.Bool(free)
	return nil
}

func (c *call) move(o *object, key []byte) {
	o = c.own(c.db, o)
	c.unlink(c.db, o)
	c.put(key, o)
}

func copyCost(c *call) cost {
	o := c.find(c.args[0])
	if o == nil {
		return cost{}
	}
	size := o.size()
	if o.board != nil {
		size = o.board.keptSize(c.clock)
	}
	return cost{steps: size / (2 * perEntry), bytes: size}
}

func copyKey(c *call) (err error) {
	db, replace := c.db, false
	for args := c.args[2:]; len(args) > 0; args = args[1:] {
		switch {
		case command.Is(args[0], "replace"):
			replace = true
		case command.Is(args[0], "db") && len(args) > 1:
			args = args[1:]
			if db, err = command.Database(args[0]); err != nil {
				return err
			}
		default:
			return command.ErrSyntax
		}
	}
	if db == c.db && bytes.Equal(c.args[0], c.args[1]) {
		return errors.New("ERR source and destination objects are the same")
	}
	o := c.find(c.args[0])
	copied := o != nil && (replace || c.findIn(db, c.args[1]) == nil)
	if copied {
		c.putIn(db, c.args[1], o.copy((*skiplist.Map).Clone))
	}
	c.out.Bool(copied)
	return nil
}

func objectEncoding(c *call) error {
	if o := c.find(c.args[1]); o != nil {
		c.out.String(o.encoding())
	} else {
		c.out.Null()
	}
	return nil
}

func (o *object) encoding() string {
	if o.kind == kindString {
		if _, ok := number.ParseInt(*o.text); ok {
			return "int"
		}
		if len(*o.text) <= 44 {
			return "embstr"
		}
		return "raw"
	}
	if o.kind == kindBoard {
		return "skiplist"
	}
	limit, large := 128, "hashtable"
	switch {
	case o.kind == kindSet && o.list.Len() <= 512 && onlyIntegers(o.list):
		return "intset"
	case o.kind == kindHash:
		limit = 512
	case o.kind == kindSortedSet:
		large = "skiplist"
	}
	if o.list.Len() > limit {
		return large
	}
	for e := range o.list.All() {
		if max(len(e.Member), len(e.Value)) > 64 {
			return large
		}
	}
	return "listpack"
}

func memoryUsage(c *call) error {
	for args := c.args[2:]; len(args) > 0; args = args[2:] {
		if len(args) < 2 || !command.Is(args[0], "samples") {
			return command.ErrSyntax
		}
		if n, err := command.Int(args[1]); err != nil {
			return err
		} else if n < 0 {
			return command.ErrSyntax
		}
	}
	if o := c.find(c.args[1]); o != nil {
		c.out.Int(o.size())
	} else {
		c.out.Null()
	}
	return nil
}

func dbsize(c *call) error {
	db := &c.dbs[c.db]
	expired := db.expiredBy(c.clock)
	if db.expiredBy(c.now) > expired {
		c.clockBehind = true
	}
	c.out.Int(db.keys.Len() - expired)
	return nil
}

func flushdb(c *call) error { return c.flush(c.dbs[c.db : c.db+1]) }

func flushall(c *call) error { return c.flush(c.dbs[:]) }

func (c *call) flush(dbs []database) error {
	if len(c.args) > 1 || len(c.args) == 1 && !command.Is(c.args[0], "sync") && !command.Is(c.args[0], "async") {
		return command.ErrSyntax
	}
	clear(dbs)
	return c.ok()
}
