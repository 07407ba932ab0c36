package fsm

import (
	"bytes"
	"errors"
	"math"
	"math/big"
	"strconv"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

var stringCommands = []tableEntry{
	{spec{Name: "set", Arity: -3, Flags: write | grows, Keys: oneKey,
		Syntax:  "key value [NX|XX] [GET] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
		Summary: "Stores a string, whatever the key held."}, set, nil},
	{spec{Name: "setnx", Arity: 3, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key value",
		Summary: "Stores a string if the key does not exist."}, setnx, nil},
	{spec{Name: "setex", Arity: 4, Flags: write | grows, Keys: oneKey,
		Syntax:  "key seconds value",
		Summary: "Stores a string that expires after some seconds."}, setex(inSeconds), nil},
	{spec{Name: "psetex", Arity: 4, Flags: write | grows, Keys: oneKey,
		Syntax:  "key milliseconds value",
		Summary: "Stores a string that expires after some milliseconds."}, setex(inMillis), nil},
	{spec{Name: "mset", Arity: -3, Flags: write | grows, Keys: keySpec{First: 1, Last: -1, Step: 2},
		Syntax:  "key value [key value ...]",
		Summary: "Stores several strings at once."}, mset, msetCost},
	{spec{Name: "get", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives a string."}, get, nil},
	{spec{Name: "getset", Arity: 3, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key value",
		Summary: "Stores a string, and gives the one that it replaces."}, getset, nil},
	{spec{Name: "getdel", Arity: 2, Flags: write | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives a string and deletes its key."}, getdel, nil},
	{spec{Name: "mget", Arity: -2, Flags: read | fast, Keys: allKeys,
		Syntax:  "key [key ...]",
		Summary: "Gives several strings."}, mget, nil},
	{spec{Name: "strlen", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives the length of a string in bytes."}, strlen, nil},
	{spec{Name: "incr", Arity: 2, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Adds one to a counter."}, incrBy(1), nil},
	{spec{Name: "decr", Arity: 2, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Takes one from a counter."}, incrBy(-1), nil},
	{spec{Name: "incrby", Arity: 3, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key increment",
		Summary: "Adds an integer to a counter."}, incrBy(1), nil},
	{spec{Name: "decrby", Arity: 3, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key decrement",
		Summary: "Takes an integer from a counter."}, incrBy(-1), nil},
	{spec{Name: "incrbyfloat", Arity: 3, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "key increment",
		Summary: "Adds a decimal number to a counter."}, incrbyfloat, incrbyfloatCost},
}

func (c *call) putString(key, text []byte, deadline int64) {
	c.put(key, &object{kind: kindString, text: new(bytes.Clone(text)), deadline: deadline})
}

func (c *call) textOrNull(o *object) {
	if o != nil && o.kind == kindString {
		c.out.Bulk(*o.text)
	} else {
		c.out.Null()
	}
}

type setOptions struct {
	nx, xx, get, keepTTL bool
	form                 timeForm // the zero form if there is no expiry
	expiry               []byte
}

var setTimeForms = map[string]timeForm{"ex": inSeconds, "px": inMillis, "exat": atSeconds, "pxat": atMillis}

func parseSetOptions(args [][]byte) (o setOptions, err error) {
	for ; len(args) > 0; args = args[1:] {
		form, timed := setTimeForms[string(appendName(nil, args[0]))]
		switch {
		case command.Is(args[0], "nx") && !o.xx:
			o.nx = true
		case command.Is(args[0], "xx") && !o.nx:
			o.xx = true
		case command.Is(args[0], "get"):
			o.get = true
		case command.Is(args[0], "keepttl") && o.form == timeForm{}:
			o.keepTTL = true
		case timed && len(args) > 1 && !o.keepTTL && (o.form == timeForm{} || o.form == form):
			o.form, o.expiry, args = form, args[1], args[1:]
		default:
			return o, command.ErrSyntax
		}
	}
	return o, nil
}

func set(c *call) error {
	o, err := parseSetOptions(c.args[2:])
	if err != nil {
		return err
	}
	var deadline int64
	if o.form != (timeForm{}) {
		if deadline, err = c.parsePositiveDeadline(o.expiry, o.form); err != nil {
			return err
		}
	}
	old := c.find(c.args[0])
	if o.get && old != nil && old.kind != kindString {
		return errWrongType
	}
	refused := o.nx && old != nil || o.xx && old == nil
	if !refused {
		if o.keepTTL && old != nil {
			deadline = old.deadline
		}
		c.putString(c.args[0], c.args[1], deadline)
	}
	switch {
	case o.get:
		c.textOrNull(old)
	case refused:
		c.out.Null()
	default:
		return c.ok()
	}
	return nil
}

func setnx(c *call) error {
	absent := c.find(c.args[0]) == nil
	if absent {
		c.putString(c.args[0], c.args[1], 0)
	}
	c.out.Bool(absent)
	return nil
}

func setex(form timeForm) func(*call) error {
	return func(c *call) error {
		deadline, err := c.parsePositiveDeadline(c.args[1], form)
		if err != nil {
			return err
		}
		c.putString(c.args[0], c.args[2], deadline)
		return c.ok()
	}
}

func msetCost(c *call) cost { return cost{bytes: len(c.args) / 2 * perKey} }

func mset(c *call) error {
	if len(c.args)%2 != 0 {
		return command.ArityError(c.name)
	}
	for i := 0; i < len(c.args); i += 2 {
		c.putString(c.args[i], c.args[i+1], 0)
	}
	return c.ok()
}

func get(c *call) error {
	o, err := c.findKind(c.args[0], kindString)
	if err != nil {
		return err
	}
	c.textOrNull(o)
	return nil
}

func getset(c *call) error {
	if err := get(c); err != nil {
		return err
	}
	c.putString(c.args[0], c.args[1], 0)
	return nil
}

func getdel(c *call) error {
	if err := get(c); err != nil {
		return err
	}
	c.remove(c.args[0])
	return nil
}

func mget(c *call) error {
	c.out.Array(len(c.args))
	for _, key := range c.args {
		c.textOrNull(c.find(key))
	}
	return nil
}

func strlen(c *call) error {
	o, err := c.findKind(c.args[0], kindString)
	switch {
	case err != nil:
		return err
	case o == nil:
		c.out.Int(0)
	default:
		c.out.Int(len(*o.text))
	}
	return nil
}

// counter returns the string under key and its deadline. A missing one is 0.
func (c *call) counter(key []byte) (text []byte, deadline int64, err error) {
	o, err := c.findKind(key, kindString)
	if o == nil {
		return []byte("0"), 0, err
	}
	return *o.text, o.deadline, nil
}

// incrBy adds sign times the argument, or times one if there is none.
func incrBy(sign int64) func(*call) error {
	return func(c *call) (err error) {
		step := int64(1)
		if len(c.args) > 1 {
			if step, err = command.Int(c.args[1]); err != nil {
				return err
			}
		}
		if sign < 0 && step == math.MinInt64 {
			return errors.New("ERR decrement would overflow")
		}
		text, deadline, err := c.counter(c.args[0])
		if err != nil {
			return err
		}
		n, err := command.Int(text)
		if err != nil {
			return err
		}
		if n, err = addInts(n, sign*step); err != nil {
			return err
		}
		c.putString(c.args[0], strconv.AppendInt(nil, n, 10), deadline)
		c.out.Int64(n)
		return nil
	}
}

// decimalCost is that of arithmetic on long doubles, which have thousands of
// digits if their text is long or has an exponent.
func decimalCost(operands ...[]byte) cost {
	const plainSteps, extremeSteps, plainBytes = 20, 5000, 40
	for _, text := range operands {
		if len(text) > plainBytes || bytes.ContainsAny(text, "eEpP") {
			return cost{steps: extremeSteps}
		}
	}
	return cost{steps: plainSteps}
}

func incrbyfloatCost(c *call) cost {
	text, _, _ := c.counter(c.args[0])
	return decimalCost(text, c.args[1])
}

func incrbyfloat(c *call) error {
	text, deadline, err := c.counter(c.args[0])
	if err != nil {
		return err
	}
	value, valueOK := number.ParseLong(text)
	step, stepOK := number.ParseLong(c.args[1])
	if !valueOK || !stepOK {
		return errNotFloat
	}
	if text, err = addLongs(value, step); err != nil {
		return err
	}
	c.putString(c.args[0], text, deadline)
	c.out.Bulk(text)
	return nil
}

func addInts(a, b int64) (int64, error) {
	if sum := a + b; sum > a == (b > 0) {
		return sum, nil
	}
	return 0, errors.New("ERR increment or decrement would overflow")
}

func addLongs(a, b *big.Float) ([]byte, error) {
	if sum, ok := number.AddLong(a, b); ok {
		return sum, nil
	}
	return nil, errors.New("ERR increment would produce NaN or Infinity")
}
