package fsm

import (
	"errors"
	"strconv"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// A hash is a list whose members are the fields. Scores count up as fields
// arrive, so that replies have the order that Redis gives a small hash.
var hashCommands = []tableEntry{
	{spec{Name: "hset", Arity: -4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key field value [field value ...]",
		Summary: "Sets fields, and counts the new ones."}, hset, addsPer(2)},
	{spec{Name: "hmset", Arity: -4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key field value [field value ...]",
		Summary: "Sets fields."}, hmset, addsPer(2)},
	{spec{Name: "hsetnx", Arity: 4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key field value",
		Summary: "Sets a field if it does not exist."}, hsetnx, nil},
	{spec{Name: "hget", Arity: 3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key field",
		Summary: "Gives a field's value."}, lookUpOne(kindHash, valueOrNull), nil},
	{spec{Name: "hmget", Arity: -3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key field [field ...]",
		Summary: "Gives the values of several fields."}, lookUpMany(kindHash, valueOrNull), nil},
	{spec{Name: "hexists", Arity: 3, Flags: read | fast, Keys: oneKey,
		Syntax:  "key field",
		Summary: "Tells whether a field exists."}, lookUpOne(kindHash, presence), nil},
	{spec{Name: "hdel", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "key field [field ...]",
		Summary: "Removes fields."}, removeMembers(kindHash), nil},
	{spec{Name: "hlen", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Counts the fields."}, countMembers(kindHash), nil},
	{spec{Name: "hgetall", Arity: 2, Flags: read, Keys: oneKey,
		Syntax:  "key",
		Summary: "Lists all fields and values."}, listMembers(kindHash, fieldMap), wholeKeyCost},
	{spec{Name: "hkeys", Arity: 2, Flags: read, Keys: oneKey,
		Syntax:  "key",
		Summary: "Lists all fields."}, listMembers(kindHash, members), wholeKeyCost},
	{spec{Name: "hvals", Arity: 2, Flags: read, Keys: oneKey,
		Syntax:  "key",
		Summary: "Lists all values."}, listMembers(kindHash, values), wholeKeyCost},
	{spec{Name: "hincrby", Arity: 4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key field increment",
		Summary: "Adds an integer to a field."}, hincrby, nil},
	{spec{Name: "hincrbyfloat", Arity: 4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key field increment",
		Summary: "Adds a decimal number to a field."}, hincrbyfloat, hincrbyfloatCost},
	{spec{Name: "hscan", Arity: -3, Flags: read | bulky, Keys: oneKey,
		Syntax:  "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
		Summary: "Goes through fields and values a page at a time."}, scanMembers(kindHash), scanMembersCost},
}

// setFields stores pairs of fields and values under the command's key, and
// returns how many fields are new.
func (c *call) setFields(pairs ...[]byte) (added int, err error) {
	if len(pairs)%2 != 0 {
		return 0, command.ArityError(c.name)
	}
	err = c.update(c.args[0], kindHash, func(list *skiplist.Map) bool {
		for i := 0; i < len(pairs); i += 2 {
			p := list.Find(pairs[i])
			score := p.Score
			if !p.Found {
				score = lastScore(list) + 1
				added++
			}
			p.Set(score, pairs[i+1])
		}
		return true
	})
	return added, err
}

func lastScore(list *skiplist.Map) float64 {
	if list.Len() == 0 {
		return 0
	}
	return list.At(list.Len() - 1).Score
}

// field looks up the command's field. A missing one has the value 0.
func (c *call) field() (skiplist.Place, error) {
	list, err := c.list(c.args[0], kindHash)
	p := list.Find(c.args[1])
	if !p.Found {
		p.Value = []byte("0")
	}
	return p, err
}

func hset(c *call) error {
	added, err := c.setFields(c.args[1:]...)
	if err != nil {
		return err
	}
	c.out.Int(added)
	return nil
}

func hmset(c *call) error {
	if _, err := c.setFields(c.args[1:]...); err != nil {
		return err
	}
	return c.ok()
}

func hsetnx(c *call) error {
	if p, _ := c.field(); p.Found {
		c.out.Int(0)
		return nil
	}
	return hset(c)
}

func hincrby(c *call) error {
	step, err := command.Int(c.args[2])
	if err != nil {
		return err
	}
	p, err := c.field()
	if err != nil {
		return err
	}
	n, ok := number.ParseInt(p.Value)
	if !ok {
		return errors.New("ERR hash value is not an integer")
	}
	if n, err = addInts(n, step); err != nil {
		return err
	}
	if _, err := c.setFields(p.Member, strconv.AppendInt(nil, n, 10)); err != nil {
		return err
	}
	c.out.Int64(n)
	return nil
}

func hincrbyfloatCost(c *call) cost {
	p, _ := c.field()
	return decimalCost(p.Value, c.args[2])
}

func hincrbyfloat(c *call) error {
	step, ok := number.ParseLong(c.args[2])
	if !ok {
		return errNotFloat
	}
	if step.IsInf() {
		return errors.New("ERR value is NaN or Infinity")
	}
	p, err := c.field()
	if err != nil {
		return err
	}
	value, ok := number.ParseLong(p.Value)
	if !ok {
		return errors.New("ERR hash value is not a float")
	}
	sum, err := addLongs(value, step)
	if err != nil {
		return err
	}
	if _, err := c.setFields(p.Member, sum); err != nil {
		return err
	}
	c.out.Bulk(sum)
	return nil
}
