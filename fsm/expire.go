package fsm

import (
	"errors"
	"fmt"
	"math"

	"github.com/zraft/zraft/internal/command"
)

var expireCommands = []tableEntry{
	{spec{Name: "expire", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "key seconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire after some seconds."}, expire(inSeconds), nil},
	{spec{Name: "pexpire", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "key milliseconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire after some milliseconds."}, expire(inMillis), nil},
	{spec{Name: "expireat", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "key unix-time-seconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire at a Unix time in seconds."}, expire(atSeconds), nil},
	{spec{Name: "pexpireat", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "key unix-time-milliseconds [NX|XX|GT|LT]",
		Summary: "Makes a key expire at a Unix time in milliseconds."}, expire(atMillis), nil},
	{spec{Name: "ttl", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives the seconds that a key has left."}, ttl(inSeconds), nil},
	{spec{Name: "pttl", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives the milliseconds that a key has left."}, ttl(inMillis), nil},
	{spec{Name: "expiretime", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives the Unix time in seconds at which a key expires."}, ttl(atSeconds), nil},
	{spec{Name: "pexpiretime", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Gives the Unix time in milliseconds at which a key expires."}, ttl(atMillis), nil},
	{spec{Name: "persist", Arity: 2, Flags: write | fast, Keys: oneKey,
		Syntax:  "key",
		Summary: "Removes a key's expiry."}, persist, nil},
}

// A timeForm is one of the ways to state a deadline.
type timeForm struct {
	millis   int64 // in one unit
	relative bool
}

var (
	inSeconds = timeForm{1000, true}
	inMillis  = timeForm{1, true}
	atSeconds = timeForm{1000, false}
	atMillis  = timeForm{1, false}
)

func (c *call) origin(form timeForm) int64 {
	if form.relative {
		return c.now
	}
	return 0
}

func (c *call) parseDeadline(arg []byte, form timeForm) (int64, error) {
	n, err := command.Int(arg)
	if err == nil && (n > (math.MaxInt64-c.origin(form))/form.millis || n < math.MinInt64/form.millis) {
		err = c.badExpiry()
	}
	return c.origin(form) + n*form.millis, err
}

func (c *call) parsePositiveDeadline(arg []byte, form timeForm) (int64, error) {
	deadline, err := c.parseDeadline(arg, form)
	if err == nil && deadline <= c.origin(form) {
		err = c.badExpiry()
	}
	return deadline, err
}

func (c *call) badExpiry() error {
	return fmt.Errorf("ERR invalid expire time in '%s' command", c.name)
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

func expire(form timeForm) func(*call) error {
	return func(c *call) error {
		options, err := parseExpireOptions(c.args[2:])
		if err != nil {
			return err
		}
		deadline, err := c.parseDeadline(c.args[1], form)
		if err != nil {
			return err
		}
		o := c.find(c.args[0])
		allowed := o != nil && options.allow(o.deadline, deadline)
		if allowed && deadline <= c.now {
			c.unlink(c.db, o)
		} else if allowed {
			c.setDeadline(o, deadline)
		}
		c.out.Bool(allowed)
		return nil
	}
}

func persist(c *call) error {
	o := c.find(c.args[0])
	expiring := o != nil && o.deadline != 0
	if expiring {
		c.setDeadline(o, 0)
	}
	c.out.Bool(expiring)
	return nil
}

func (c *call) setDeadline(o *object, deadline int64) {
	o = c.own(c.db, o)
	c.dbs[c.db].deadlines.Delete([]byte(o.key))
	o.deadline = deadline
	c.indexDeadline(c.db, o)
	c.touch(o)
}

func ttl(form timeForm) func(*call) error {
	return func(c *call) error {
		switch o := c.find(c.args[0]); {
		case o == nil:
			c.out.Int(-2)
		case o.deadline == 0:
			c.out.Int(-1)
		default:
			millis := uint64(max(o.deadline-c.origin(form), 0))
			c.out.Int64(int64((millis + uint64(form.millis)/2) / uint64(form.millis)))
		}
		return nil
	}
}
