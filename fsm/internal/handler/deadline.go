package handler

import (
	"fmt"
	"math"

	"github.com/zraft/zraft/internal/command"
)

// A TimeForm is one of the ways to state a deadline.
type TimeForm struct {
	Millis   int64 // in one unit
	relative bool
}

// The forms.
var (
	InSeconds = TimeForm{1000, true}
	InMillis  = TimeForm{1, true}
	AtSeconds = TimeForm{1000, false}
	AtMillis  = TimeForm{1, false}
)

// Origin returns the time from which a form counts.
func (c *Call) Origin(form TimeForm) int64 {
	if form.relative {
		return c.Now
	}
	return 0
}

// ParseDeadline returns Unix milliseconds.
func (c *Call) ParseDeadline(arg []byte, form TimeForm) (int64, error) {
	n, err := command.Int(arg)
	if err == nil && (n > (math.MaxInt64-c.Origin(form))/form.Millis || n < math.MinInt64/form.Millis) {
		err = c.badExpiry()
	}
	return c.Origin(form) + n*form.Millis, err
}

// ParsePositiveDeadline is like ParseDeadline, for a number that must be above zero.
func (c *Call) ParsePositiveDeadline(arg []byte, form TimeForm) (int64, error) {
	deadline, err := c.ParseDeadline(arg, form)
	if err == nil && deadline <= c.Origin(form) {
		err = c.badExpiry()
	}
	return deadline, err
}

func (c *Call) badExpiry() error {
	return fmt.Errorf("ERR invalid expire time in '%s' command", c.Name)
}
