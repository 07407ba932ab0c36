package members

import (
	"errors"
	"strconv"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// HashCommands are those on hashes.
//
// A hash is a map whose members are the fields. Scores count up as fields
// arrive, so that replies have the order that Redis gives a small hash.
var HashCommands = []handler.Command{
	{Spec: command.Spec{Name: "hset", Arity: -4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key field value [field value ...]",
		Summary: "Sets fields, and replies with the number that are new."},
		Run: hset, Cost: handler.AddsPer(2)},
	{Spec: command.Spec{Name: "hmset", Arity: -4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key field value [field value ...]",
		Summary: "Sets fields."},
		Run: hmset, Cost: handler.AddsPer(2)},
	{Spec: command.Spec{Name: "hsetnx", Arity: 4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key field value",
		Summary: "Sets a field if it does not exist."},
		Run: hsetnx, Cost: handler.AddsPer(2)},
	{Spec: command.Spec{Name: "hget", Arity: 3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key field",
		Summary: "Gives a field's value."},
		Run: lookUpOne(Hash, valueOrNull)},
	{Spec: command.Spec{Name: "hmget", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key field [field ...]",
		Summary: "Gives the values of several fields."},
		Run: lookUpMany(Hash, valueOrNull)},
	{Spec: command.Spec{Name: "hexists", Arity: 3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key field",
		Summary: "Tells whether a field exists."},
		Run: lookUpOne(Hash, presence)},
	{Spec: command.Spec{Name: "hdel", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key field [field ...]",
		Summary: "Removes fields."},
		Run: removeMembers(Hash), Cost: furtherMembersCost},
	{Spec: command.Spec{Name: "hlen", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Counts the fields."},
		Run: countMembers(Hash)},
	{Spec: command.Spec{Name: "hgetall", Arity: 2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Lists all fields and values."},
		Run: listMembers(Hash, fieldMap), Cost: wholeKeyCost},
	{Spec: command.Spec{Name: "hkeys", Arity: 2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Lists all fields."},
		Run: listMembers(Hash, members), Cost: wholeKeyCost},
	{Spec: command.Spec{Name: "hvals", Arity: 2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Lists all values."},
		Run: listMembers(Hash, values), Cost: wholeKeyCost},
	{Spec: command.Spec{Name: "hincrby", Arity: 4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key field increment",
		Summary: "Adds an integer to a field."},
		Run: hincrby, Cost: handler.AddsPer(2)},
	{Spec: command.Spec{Name: "hincrbyfloat", Arity: 4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key field increment",
		Summary: "Adds a decimal number to a field."},
		Run: hincrbyfloat, Cost: hincrbyfloatCost},
	{Spec: command.Spec{Name: "hstrlen", Arity: 3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key field",
		Summary: "Gives the length of a field's value."},
		Run: lookUpOne(Hash, func(c *handler.Call, p skiplist.Place) { c.Out.Int(len(p.Value)) })},
	{Spec: command.Spec{Name: "hrandfield", Arity: -2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key [count [WITHVALUES]]",
		Summary: "Picks fields at random."},
		Run: randomMembers(Hash, "withvalues", withValues), Cost: sampleCost},
	{Spec: command.Spec{Name: "hscan", Arity: -3, Flags: command.Read | command.Bulky, Keys: command.OneKey,
		Syntax:  "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
		Summary: "Goes through fields and values a page at a time."},
		Run: scanMembers(Hash), Cost: scanMembersCost},
}

// setFields stores pairs of fields and values under the command's key, and
// returns how many fields are new.
func setFields(c *handler.Call, pairs ...[]byte) (added int, err error) {
	if len(pairs)%2 != 0 {
		return 0, command.ArityError(c.Name)
	}
	err = update(c, c.Args[0], Hash, func(fields *skiplist.Map) bool {
		for i := 0; i < len(pairs); i += 2 {
			p := fields.Find(pairs[i])
			score := p.Score
			if !p.Found {
				score = lastScore(fields) + 1
				added++
			}
			p.Set(score, pairs[i+1])
		}
		return true
	})
	return added, err
}

func lastScore(fields *skiplist.Map) float64 {
	if fields.Len() == 0 {
		return 0
	}
	return fields.At(fields.Len() - 1).Score
}

// field looks up the command's field. A missing one has the value 0.
func field(c *handler.Call) (skiplist.Place, error) {
	fields, err := read(c, c.Args[0], Hash)
	p := fields.Find(c.Args[1])
	if !p.Found {
		p.Value = []byte("0")
	}
	return p, err
}

func hset(c *handler.Call) error {
	added, err := setFields(c, c.Args[1:]...)
	if err != nil {
		return err
	}
	c.Out.Int(added)
	return nil
}

func hmset(c *handler.Call) error {
	if _, err := setFields(c, c.Args[1:]...); err != nil {
		return err
	}
	return c.OK()
}

func hsetnx(c *handler.Call) error {
	if p, _ := field(c); p.Found {
		c.Out.Int(0)
		return nil
	}
	return hset(c)
}

func hincrby(c *handler.Call) error {
	step, err := command.Int(c.Args[2])
	if err != nil {
		return err
	}
	p, err := field(c)
	if err != nil {
		return err
	}
	n, ok := number.ParseInt(p.Value)
	if !ok {
		return errors.New("ERR hash value is not an integer")
	}
	if n, err = handler.AddInts(n, step); err != nil {
		return err
	}
	if _, err := setFields(c, p.Member, strconv.AppendInt(nil, n, 10)); err != nil {
		return err
	}
	c.Out.Int64(n)
	return nil
}

func hincrbyfloatCost(c *handler.Call) handler.Cost {
	p, _ := field(c)
	return handler.DecimalCost(p.Value, c.Args[2]).Plus(handler.Cost{Bytes: keyspace.PerEntry})
}

func hincrbyfloat(c *handler.Call) error {
	step, ok := number.ParseLong(c.Args[2])
	if !ok {
		return handler.ErrNotFloat
	}
	if step.IsInf() {
		return errors.New("ERR value is NaN or Infinity")
	}
	p, err := field(c)
	if err != nil {
		return err
	}
	total, ok := number.ParseLong(p.Value)
	if !ok {
		return errors.New("ERR hash value is not a float")
	}
	sum, err := handler.AddLongs(total, step)
	if err != nil {
		return err
	}
	if _, err := setFields(c, p.Member, sum); err != nil {
		return err
	}
	c.Out.Bulk(sum)
	return nil
}
