package text

import (
	"errors"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/wire"
)

var partCommands = []handler.Command{
	{Spec: command.Spec{Name: "append", Arity: 3, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key value",
		Summary: "Adds to the end of a string."},
		Run: appendText, Cost: appendCost},
	{Spec: command.Spec{Name: "getrange", Arity: 4, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key start stop",
		Summary: "Gives part of a string."},
		Run: getrange},
	{Spec: command.Spec{Name: "setrange", Arity: 4, Flags: command.Write | command.Grows | command.Builds, Keys: command.OneKey,
		Syntax:  "key offset value",
		Summary: "Overwrites part of a string. It takes time in proportion to the whole string, which is copied."},
		Run: setrange, Cost: setrangeCost},
}

const maxBytes = 512 << 20

var errTooLong = errors.New("ERR string exceeds maximum allowed size (proto-max-bulk-len)")

// current returns the string under the command's key, which is empty if there is none.
func current(c *handler.Call) (text []byte, deadline int64, err error) {
	o, err := c.FindType(c.Args[0], Type)
	if o == nil {
		return nil, 0, err
	}
	return textOf(o), o.Deadline(), nil
}

// appendCost allows for the copy that it takes now and then.
func appendCost(c *handler.Call) handler.Cost {
	text, _, _ := current(c)
	return handler.Cost{Steps: len(text) / (256 * handler.BytesPerStep)}
}

func appendText(c *handler.Call) error {
	text, deadline, err := current(c)
	if err != nil {
		return err
	} else if len(text)+len(c.Args[1]) > maxBytes {
		return errTooLong
	}
	if size := len(text) + len(c.Args[1]); size > cap(text) { // with little slack, which no limit counts
		text = wire.Append(make([]byte, 0, size+size/4), text)
	}
	text = wire.Append(text, c.Args[1])
	c.Put(c.Args[0], Type, value(text), deadline)
	c.Out.Int(len(text))
	return nil
}

func getrange(c *handler.Call) error {
	first, okFirst := number.ParseInt(c.Args[1])
	last, okLast := number.ParseInt(c.Args[2])
	if !okFirst || !okLast {
		return command.ErrNotInteger
	}
	text, _, err := current(c)
	if err != nil {
		return err
	}
	if first < 0 && last < 0 && first > last {
		text = nil
	}
	place := func(i int64) int {
		if i < 0 {
			i += int64(len(text))
		}
		return handler.Clamp(i, len(text))
	}
	start := place(first)
	c.Out.Bulk(text[start:max(start, min(place(last)+1, len(text)))])
	return nil
}

func setrangeCost(c *handler.Call) handler.Cost {
	text, _, _ := current(c)
	offset, _ := number.ParseInt(c.Args[1])
	if len(c.Args[2]) == 0 || offset > int64(maxBytes-len(c.Args[2])) {
		return handler.Cost{}
	}
	size := max(len(text), handler.Clamp(offset, maxBytes))
	return handler.Cost{Steps: size / handler.BytesPerStep, Bytes: size - len(text)}
}

func setrange(c *handler.Call) error {
	offset, err := command.Int(c.Args[1])
	if err != nil {
		return err
	} else if offset < 0 {
		return errors.New("ERR offset is out of range")
	}
	text, deadline, err := current(c)
	switch part := c.Args[2]; {
	case err != nil:
		return err
	case len(part) == 0:
	case offset > int64(maxBytes-len(part)):
		return errTooLong
	default:
		old := text
		text = make([]byte, max(len(old), int(offset)+len(part)))
		wire.Copy(text, old)
		wire.Copy(text[offset:], part)
		c.Put(c.Args[0], Type, value(text), deadline)
	}
	c.Out.Int(len(text))
	return nil
}
