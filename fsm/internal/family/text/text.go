package text

import (
	"errors"
	"math"
	"slices"
	"strconv"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/wire"
)

// Commands are those on strings.
var Commands = slices.Concat(wholeCommands, partCommands)

var wholeCommands = []handler.Command{
	{Spec: command.Spec{Name: "set", Arity: -3, Flags: command.Write | command.Grows, Keys: command.OneKey,
		Syntax:  "key value [NX|XX] [GET] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
		Summary: "Stores a string, replacing any value of any type that the key held."},
		Run: set},
	{Spec: command.Spec{Name: "setnx", Arity: 3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key value",
		Summary: "Stores a string if the key does not exist."},
		Run: setnx},
	{Spec: command.Spec{Name: "setex", Arity: 4, Flags: command.Write | command.Grows, Keys: command.OneKey,
		Syntax:  "key seconds value",
		Summary: "Stores a string that expires after some seconds."},
		Run: setex(handler.InSeconds)},
	{Spec: command.Spec{Name: "psetex", Arity: 4, Flags: command.Write | command.Grows, Keys: command.OneKey,
		Syntax:  "key milliseconds value",
		Summary: "Stores a string that expires after some milliseconds."},
		Run: setex(handler.InMillis)},
	{Spec: command.Spec{Name: "mset", Arity: -3, Flags: command.Write | command.Grows, Keys: command.Keys{First: 1, Last: -1, Step: 2},
		Syntax:  "key value [key value ...]",
		Summary: "Stores several strings at once."},
		Run: mset, Cost: msetCost},
	{Spec: command.Spec{Name: "msetnx", Arity: -3, Flags: command.Write | command.Grows, Keys: command.Keys{First: 1, Last: -1, Step: 2},
		Syntax:  "key value [key value ...]",
		Summary: "Stores several strings, if none of their keys exists."},
		Run: msetnx, Cost: msetCost},
	{Spec: command.Spec{Name: "getex", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
		Summary: "Gives a string, and changes when it expires."},
		Run: getex},
	{Spec: command.Spec{Name: "get", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives the string that is stored at a key."},
		Run: get},
	{Spec: command.Spec{Name: "getset", Arity: 3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key value",
		Summary: "Stores a string, and gives the one that it replaces."},
		Run: getset},
	{Spec: command.Spec{Name: "getdel", Arity: 2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives a string and deletes its key."},
		Run: getdel},
	{Spec: command.Spec{Name: "mget", Arity: -2, Flags: command.Read | command.Fast, Keys: command.AllKeys,
		Syntax:  "key [key ...]",
		Summary: "Gives several strings."},
		Run: mget},
	{Spec: command.Spec{Name: "strlen", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives the length of a string in bytes."},
		Run: strlen},
	{Spec: command.Spec{Name: "incr", Arity: 2, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Adds one to a counter."},
		Run: incrBy(1)},
	{Spec: command.Spec{Name: "decr", Arity: 2, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Subtracts one from a counter."},
		Run: incrBy(-1)},
	{Spec: command.Spec{Name: "incrby", Arity: 3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key increment",
		Summary: "Adds an integer to a counter."},
		Run: incrBy(1)},
	{Spec: command.Spec{Name: "decrby", Arity: 3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key decrement",
		Summary: "Subtracts an integer from a counter."},
		Run: incrBy(-1)},
	{Spec: command.Spec{Name: "incrbyfloat", Arity: 3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key increment",
		Summary: "Adds a decimal number to a counter."},
		Run: incrbyfloat, Cost: incrbyfloatCost},
}

func putString(c *handler.Call, key, text []byte, deadline int64) {
	c.Put(key, Type, value(wire.Clone(text)), deadline)
}

func textOrNull(c *handler.Call, o *keyspace.Object) {
	if o != nil && o.Type() == Type {
		c.Out.Bulk(textOf(o))
	} else {
		c.Out.Null()
	}
}

type setOptions struct {
	nx, xx, get, keepTTL bool
	form                 handler.TimeForm // the zero form if there is no expiry
	expiry               []byte
}

var setTimeForms = map[string]handler.TimeForm{"ex": handler.InSeconds, "px": handler.InMillis, "exat": handler.AtSeconds, "pxat": handler.AtMillis}

// parseSetOptions also reads those of GETEX, where PERSIST stands in for KEEPTTL.
func parseSetOptions(args [][]byte, untimed string) (o setOptions, err error) {
	for ; len(args) > 0; args = args[1:] {
		form, timed := setTimeForms[command.Keyword(args[0])]
		switch {
		case command.Is(args[0], "nx") && !o.xx:
			o.nx = true
		case command.Is(args[0], "xx") && !o.nx:
			o.xx = true
		case command.Is(args[0], "get"):
			o.get = true
		case command.Is(args[0], untimed) && o.form == handler.TimeForm{}:
			o.keepTTL = true
		case timed && len(args) > 1 && !o.keepTTL && (o.form == handler.TimeForm{} || o.form == form):
			o.form, o.expiry, args = form, args[1], args[1:]
		default:
			return o, command.ErrSyntax
		}
	}
	return o, nil
}

func set(c *handler.Call) error {
	o, err := parseSetOptions(c.Args[2:], "keepttl")
	if err != nil {
		return err
	}
	var deadline int64
	if o.form != (handler.TimeForm{}) {
		if deadline, err = c.ParsePositiveDeadline(o.expiry, o.form); err != nil {
			return err
		}
	}
	old := c.Find(c.Args[0])
	if o.get && old != nil && old.Type() != Type {
		return keyspace.ErrWrongType
	}
	refused := o.nx && old != nil || o.xx && old == nil
	if !refused {
		if o.keepTTL && old != nil {
			deadline = old.Deadline()
		}
		putString(c, c.Args[0], c.Args[1], deadline)
	}
	switch {
	case o.get:
		textOrNull(c, old)
	case refused:
		c.Out.Null()
	default:
		return c.OK()
	}
	return nil
}

func setnx(c *handler.Call) error {
	absent := c.Find(c.Args[0]) == nil
	if absent {
		putString(c, c.Args[0], c.Args[1], 0)
	}
	c.Out.Bool(absent)
	return nil
}

func setex(form handler.TimeForm) handler.Func {
	return func(c *handler.Call) error {
		deadline, err := c.ParsePositiveDeadline(c.Args[1], form)
		if err != nil {
			return err
		}
		putString(c, c.Args[0], c.Args[2], deadline)
		return c.OK()
	}
}

func msetCost(c *handler.Call) handler.Cost {
	return handler.Cost{Steps: c.Rates.FurtherKeys.Of(len(c.Args)/2 - 1), Bytes: len(c.Args) / 2 * keyspace.PerKey}
}

func mset(c *handler.Call) error {
	if len(c.Args)%2 != 0 {
		return command.ArityError(c.Name)
	}
	for i := 0; i < len(c.Args); i += 2 {
		putString(c, c.Args[i], c.Args[i+1], 0)
	}
	return c.OK()
}

func msetnx(c *handler.Call) error {
	if len(c.Args)%2 != 0 {
		return command.ArityError(c.Name)
	}
	free := true
	for i := 0; i < len(c.Args); i += 2 {
		free = free && c.Find(c.Args[i]) == nil
	}
	for i := 0; free && i < len(c.Args); i += 2 {
		putString(c, c.Args[i], c.Args[i+1], 0)
	}
	c.Out.Bool(free)
	return nil
}

func getex(c *handler.Call) error {
	options, err := parseSetOptions(c.Args[1:], "persist")
	if err != nil || options.nx || options.xx || options.get {
		return command.ErrSyntax
	}
	o, err := c.FindType(c.Args[0], Type)
	var deadline int64
	if o != nil && options.form != (handler.TimeForm{}) {
		deadline, err = c.ParsePositiveDeadline(options.expiry, options.form)
	}
	if err != nil {
		return err
	}
	switch textOrNull(c, o); {
	case o == nil:
	case deadline != 0 && deadline <= c.Now:
		c.Delete(o)
	case deadline != 0, options.keepTTL && o.Deadline() != 0:
		c.SetDeadline(o, deadline)
	}
	return nil
}

func get(c *handler.Call) error {
	o, err := c.FindType(c.Args[0], Type)
	if err != nil {
		return err
	}
	textOrNull(c, o)
	return nil
}

func getset(c *handler.Call) error {
	if err := get(c); err != nil {
		return err
	}
	putString(c, c.Args[0], c.Args[1], 0)
	return nil
}

func getdel(c *handler.Call) error {
	if err := get(c); err != nil {
		return err
	}
	c.Remove(c.Args[0])
	return nil
}

func mget(c *handler.Call) error {
	c.Out.Array(len(c.Args))
	for _, key := range c.Args {
		textOrNull(c, c.Find(key))
	}
	return nil
}

func strlen(c *handler.Call) error {
	o, err := c.FindType(c.Args[0], Type)
	switch {
	case err != nil:
		return err
	case o == nil:
		c.Out.Int(0)
	default:
		c.Out.Int(len(textOf(o)))
	}
	return nil
}

// counter returns the string under key and its deadline. A missing one is 0.
func counter(c *handler.Call, key []byte) (text []byte, deadline int64, err error) {
	o, err := c.FindType(key, Type)
	if o == nil {
		return []byte("0"), 0, err
	}
	return textOf(o), o.Deadline(), nil
}

// incrBy adds sign times the argument, or times one if there is none.
func incrBy(sign int64) handler.Func {
	return func(c *handler.Call) (err error) {
		step := int64(1)
		if len(c.Args) > 1 {
			if step, err = command.Int(c.Args[1]); err != nil {
				return err
			}
		}
		if sign < 0 && step == math.MinInt64 {
			return errors.New("ERR decrement would overflow")
		}
		text, deadline, err := counter(c, c.Args[0])
		if err != nil {
			return err
		}
		n, err := command.Int(text)
		if err != nil {
			return err
		}
		if n, err = handler.AddInts(n, sign*step); err != nil {
			return err
		}
		putString(c, c.Args[0], strconv.AppendInt(nil, n, 10), deadline)
		c.Out.Int64(n)
		return nil
	}
}

func incrbyfloatCost(c *handler.Call) handler.Cost {
	text, _, _ := counter(c, c.Args[0])
	return handler.DecimalCost(text, c.Args[1])
}

func incrbyfloat(c *handler.Call) error {
	text, deadline, err := counter(c, c.Args[0])
	if err != nil {
		return err
	}
	total, totalOK := number.ParseLong(text)
	step, stepOK := number.ParseLong(c.Args[1])
	if !totalOK || !stepOK {
		return handler.ErrNotFloat
	}
	if text, err = handler.AddLongs(total, step); err != nil {
		return err
	}
	putString(c, c.Args[0], text, deadline)
	c.Out.Bulk(text)
	return nil
}
