package keys

import (
	"errors"
	"fmt"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/command"
)

var expireCommands = []handler.Command{
	{Spec: command.Spec{Name: "expire", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key seconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire after some seconds."},
		Run: expire(handler.InSeconds)},
	{Spec: command.Spec{Name: "pexpire", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key milliseconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire after some milliseconds."},
		Run: expire(handler.InMillis)},
	{Spec: command.Spec{Name: "expireat", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key unix-time-seconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire at a Unix time in seconds."},
		Run: expire(handler.AtSeconds)},
	{Spec: command.Spec{Name: "pexpireat", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key unix-time-milliseconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire at a Unix time in milliseconds."},
		Run: expire(handler.AtMillis)},
	{Spec: command.Spec{Name: "ttl", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives the seconds that a key has left."},
		Run: ttl(handler.InSeconds)},
	{Spec: command.Spec{Name: "pttl", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives the milliseconds that a key has left."},
		Run: ttl(handler.InMillis)},
	{Spec: command.Spec{Name: "expiretime", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives the Unix time in seconds at which a key expires."},
		Run: ttl(handler.AtSeconds)},
	{Spec: command.Spec{Name: "pexpiretime", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Gives the Unix time in milliseconds at which a key expires."},
		Run: ttl(handler.AtMillis)},
	{Spec: command.Spec{Name: "persist", Arity: 2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Removes a key's expiry."},
		Run: persist},
}

type expireOptions struct{ nx, xx, gt, lt bool }

func parseExpireOptions(args [][]byte) (o expireOptions, err error) {
	for _, arg := range args {
		switch {
		case command.Is(arg, "nx"):
			o.nx = true
		case command.Is(arg, "xx"):
			o.xx = true
		case command.Is(arg, "gt"):
			o.gt = true
		case command.Is(arg, "lt"):
			o.lt = true
		default:
			return o, fmt.Errorf("ERR Unsupported option %s", command.Excerpt(arg))
		}
	}
	switch {
	case o.nx && (o.xx || o.gt || o.lt):
		err = errors.New("ERR NX and XX, GT or LT options at the same time are not compatible")
	case o.gt && o.lt:
		err = errors.New("ERR GT and LT options at the same time are not compatible")
	}
	return o, err
}

// allow reports whether the deadline may change. Having none counts as the latest.
func (o expireOptions) allow(old, deadline int64) bool {
	if old == 0 {
		return !o.xx && !o.gt
	}
	return !o.nx && (!o.gt || deadline > old) && (!o.lt || deadline < old)
}

func expire(form handler.TimeForm) handler.Func {
	return func(c *handler.Call) error {
		options, err := parseExpireOptions(c.Args[2:])
		if err != nil {
			return err
		}
		deadline, err := c.ParseDeadline(c.Args[1], form)
		if err != nil {
			return err
		}
		o := c.Find(c.Args[0])
		allowed := o != nil && options.allow(o.Deadline(), deadline)
		if allowed && deadline <= c.Now {
			c.Delete(o)
		} else if allowed {
			c.SetDeadline(o, deadline)
		}
		c.Out.Bool(allowed)
		return nil
	}
}

func persist(c *handler.Call) error {
	o := c.Find(c.Args[0])
	expiring := o != nil && o.Deadline() != 0
	if expiring {
		c.SetDeadline(o, 0)
	}
	c.Out.Bool(expiring)
	return nil
}

func ttl(form handler.TimeForm) handler.Func {
	return func(c *handler.Call) error {
		switch o := c.Find(c.Args[0]); {
		case o == nil:
			c.Out.Int(-2)
		case o.Deadline() == 0:
			c.Out.Int(-1)
		default:
			millis := uint64(max(o.Deadline()-c.Origin(form), 0))
			c.Out.Int64(int64((millis + uint64(form.Millis)/2) / uint64(form.Millis)))
		}
		return nil
	}
}
