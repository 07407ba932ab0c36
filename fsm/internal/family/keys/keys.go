// Package keys is the commands on keys of any type, and on whole databases.
package keys

import (
	"bytes"
	"errors"
	"slices"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
)

// Commands are those on keys.
var Commands = slices.Concat(keyCommands, expireCommands)

var keyCommands = []handler.Command{
	{Spec: command.Spec{Name: "del", Arity: -2, Flags: command.Write, Keys: command.AllKeys,
		Syntax:  "key [key ...]",
		Summary: "Deletes keys. A large key takes no longer than a small one."},
		Run: del, Cost: delCost},
	{Spec: command.Spec{Name: "unlink", Arity: -2, Flags: command.Write | command.Fast, Keys: command.AllKeys,
		Syntax:  "key [key ...]",
		Summary: "Deletes keys, exactly like DEL."},
		Run: del, Cost: delCost},
	{Spec: command.Spec{Name: "exists", Arity: -2, Flags: command.Read | command.Fast, Keys: command.AllKeys,
		Syntax:  "key [key ...]",
		Summary: "Counts the given keys that exist."},
		Run: exists},
	{Spec: command.Spec{Name: "touch", Arity: -2, Flags: command.Read | command.Fast, Keys: command.AllKeys,
		Syntax:  "key [key ...]",
		Summary: "Counts the given keys that exist, like EXISTS. Keys are never evicted, so there is no access time to update."},
		Run: exists},
	{Spec: command.Spec{Name: "type", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives a key's type."},
		Run: typeOf},
	{Spec: command.Spec{Name: "rename", Arity: 3, Flags: command.Write, Keys: command.TwoKeys,
		Syntax:  "key newkey",
		Summary: "Renames a key. If a key has the new name already, it is replaced."},
		Run: rename, Cost: renameCost},
	{Spec: command.Spec{Name: "renamenx", Arity: 3, Flags: command.Write | command.Fast, Keys: command.TwoKeys,
		Syntax:  "key newkey",
		Summary: "Renames a key if the new name is free."},
		Run: renamenx, Cost: renameCost},
	{Spec: command.Spec{Name: "copy", Arity: -3, Flags: command.Write | command.Grows | command.Builds, Keys: command.TwoKeys,
		Syntax:  "source destination [DB destination-db] [REPLACE]",
		Summary: "Copies a key with its expiry."},
		Run: copyKey, Cost: copyCost},
	{Spec: command.Spec{Name: "keys", Arity: 2, Flags: command.Read | command.Bulky,
		Syntax:  "pattern",
		Summary: "Lists the keys that match a pattern."},
		Run: keys, Cost: keysCost},
	{Spec: command.Spec{Name: "scan", Arity: -2, Flags: command.Read | command.Bulky,
		Syntax:  "cursor [MATCH pattern] [COUNT count] [TYPE type]",
		Summary: "Goes through keys a page at a time."},
		Run: scan, Cost: scanCost},
	{Spec: command.Spec{Name: "randomkey", Arity: 1, Flags: command.Read,
		Summary: "Picks a key at random."},
		Run: randomkey, Cost: handler.Picking},
	{Spec: command.Spec{Name: "object", Arity: -2,
		Summary: "Inspects keys."}},
	{Spec: command.Spec{Name: "object|encoding", Arity: 3, Flags: command.Read, Keys: command.Keys{First: 2, Last: 2, Step: 1},
		Syntax:  "key",
		Summary: "Names the encoding that Redis would choose for a value by default."},
		Run: objectEncoding},
}

// DatabaseCommands are those on databases.
var DatabaseCommands = []handler.Command{
	{Spec: command.Spec{Name: "dbsize", Arity: 1, Flags: command.Read | command.Fast,
		Summary: "Counts the keys in the database."},
		Run: dbsize, Cost: dbsizeCost},
	{Spec: command.Spec{Name: "flushdb", Arity: -1, Flags: command.Write,
		Syntax:  "[ASYNC|SYNC]",
		Summary: "Deletes every key in the database."},
		Run: flushdb},
	{Spec: command.Spec{Name: "flushall", Arity: -1, Flags: command.Write,
		Syntax:  "[ASYNC|SYNC]",
		Summary: "Deletes every key in every database."},
		Run: flushall},
	{Spec: command.Spec{Name: "memory", Arity: -2,
		Summary: "Inspects memory use."}},
	{Spec: command.Spec{Name: "memory|usage", Arity: -3, Flags: command.Read, Keys: command.Keys{First: 2, Last: 2, Step: 1},
		Syntax:  "key [SAMPLES count]",
		Summary: "Estimates the bytes that a key takes."},
		Run: memoryUsage, Cost: memoryUsageCost},
}

var errNoSuchKey = errors.New("ERR no such key")

func delCost(c *handler.Call) handler.Cost {
	return handler.Cost{Steps: c.Rates.FurtherKeys.Of(len(c.Args) - 1)}
}

func del(c *handler.Call) error {
	return countKeys(c, c.Remove)
}

func exists(c *handler.Call) error {
	return countKeys(c, func(key []byte) bool { return c.Find(key) != nil })
}

func countKeys(c *handler.Call, test func(key []byte) bool) error {
	n := 0
	for _, key := range c.Args {
		if test(key) {
			n++
		}
	}
	c.Out.Int(n)
	return nil
}

func typeOf(c *handler.Call) error {
	if o := c.Find(c.Args[0]); o != nil {
		c.Out.Status(o.Type().Name)
	} else {
		c.Out.Status("none")
	}
	return nil
}

func renameCost(c *handler.Call) handler.Cost {
	return c.Measuring(c.Find(c.Args[0])).Plus(handler.Cost{Bytes: c.NewKeyBytes(c.Args[1], -len(c.Args[0]))})
}

// move gives the command's first key the name of its second, if there is room for that name.
func move(c *handler.Call) error {
	if err := c.RoomForAny(c.NewKeyBytes(c.Args[1], -len(c.Args[0]))); err != nil {
		return err
	}
	c.Move(c.Find(c.Args[0]), c.Args[1])
	return nil
}

func rename(c *handler.Call) error {
	if c.Find(c.Args[0]) == nil {
		return errNoSuchKey
	}
	if !bytes.Equal(c.Args[0], c.Args[1]) {
		if err := move(c); err != nil {
			return err
		}
	}
	return c.OK()
}

func renamenx(c *handler.Call) error {
	if c.Find(c.Args[0]) == nil {
		return errNoSuchKey
	}
	free := c.Find(c.Args[1]) == nil
	if free {
		if err := move(c); err != nil {
			return err
		}
	}
	c.Out.Bool(free)
	return nil
}

func copyCost(c *handler.Call) handler.Cost {
	o := c.Find(c.Args[0])
	if o == nil {
		return handler.Cost{}
	}
	size := c.SizeOf(o)
	return handler.Cost{Steps: size / (2 * keyspace.PerEntry), Bytes: size}.Plus(c.Measuring(o))
}

func copyKey(c *handler.Call) (err error) {
	db, replace := c.DB, false
	for args := c.Args[2:]; len(args) > 0; args = args[1:] {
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
	if db == c.DB && bytes.Equal(c.Args[0], c.Args[1]) {
		return errors.New("ERR source and destination objects are the same")
	}
	o := c.Find(c.Args[0])
	copied := o != nil && (replace || c.FindIn(db, c.Args[1]) == nil)
	if copied {
		c.CopyTo(o, db, c.Args[1])
	}
	c.Out.Bool(copied)
	return nil
}

func objectEncoding(c *handler.Call) error {
	if o := c.Find(c.Args[1]); o != nil {
		c.Out.String(o.Type().Encoding(o.Value()))
	} else {
		c.Out.Null()
	}
	return nil
}

func memoryUsageCost(c *handler.Call) handler.Cost { return c.Measuring(c.Find(c.Args[1])) }

func memoryUsage(c *handler.Call) error {
	for args := c.Args[2:]; len(args) > 0; args = args[2:] {
		if len(args) < 2 || !command.Is(args[0], "samples") {
			return command.ErrSyntax
		}
		if n, err := command.Int(args[1]); err != nil {
			return err
		} else if n < 0 {
			return command.ErrSyntax
		}
	}
	if o := c.Find(c.Args[1]); o != nil {
		c.Out.Int(c.SizeOf(o))
	} else {
		c.Out.Null()
	}
	return nil
}

func dbsizeCost(c *handler.Call) handler.Cost {
	if c.Sweeping() {
		return keysCost(c)
	}
	return handler.Cost{}
}

func dbsize(c *handler.Call) error {
	c.Out.Int(c.Count())
	return nil
}

func flushdb(c *handler.Call) error { return flush(c, c.Flush) }

func flushall(c *handler.Call) error { return flush(c, c.FlushAll) }

func flush(c *handler.Call, empty func()) error {
	if len(c.Args) > 1 || len(c.Args) == 1 && !command.Is(c.Args[0], "sync") && !command.Is(c.Args[0], "async") {
		return command.ErrSyntax
	}
	empty()
	return c.OK()
}
