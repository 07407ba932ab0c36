package command

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/zraft/zraft/internal/number"
)

// Databases is how many databases SELECT can choose from.
const Databases = 16

// The text of an error that a handler returns is sent to the client as it is,
// so these begin with a Redis error code.
var (
	ErrSyntax     = errors.New("ERR syntax error")
	ErrNotInteger = errors.New("ERR value is not an integer or out of range")
)

// ArityError reports a wrong number of arguments.
func ArityError(name string) error {
	return fmt.Errorf("ERR wrong number of arguments for '%s' command", name)
}

// Is reports whether arg is the keyword, which is given in lower case.
func Is(arg []byte, keyword string) bool {
	if len(arg) != len(keyword) {
		return false
	}
	for i, c := range arg {
		if lower(c) != keyword[i] {
			return false
		}
	}
	return true
}

// AppendLower appends arg with its ASCII letters in lower case.
func AppendLower(dst, arg []byte) []byte {
	for _, c := range arg {
		dst = append(dst, lower(c))
	}
	return dst
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// Excerpt returns as much of arg as an error message may quote.
func Excerpt(arg []byte) []byte {
	arg, _, _ = bytes.Cut(arg[:min(len(arg), 128)], []byte{0})
	return arg
}

// Int reads an integer argument.
func Int(arg []byte) (int64, error) {
	n, ok := number.ParseInt(arg)
	if !ok {
		return 0, ErrNotInteger
	}
	return n, nil
}

// IntBetween reads an integer argument that must lie in [lo, hi].
func IntBetween(arg []byte, lo, hi int64) (int64, error) {
	n, err := Int(arg)
	if err == nil && (n < lo || n > hi) {
		err = fmt.Errorf("ERR value is out of range, value must between %d and %d", lo, hi)
	}
	return n, err
}

// Database reads a database number.
func Database(arg []byte) (int, error) {
	n, err := IntBetween(arg, math.MinInt32, math.MaxInt32)
	if err == nil && (n < 0 || n >= Databases) {
		err = errors.New("ERR DB index is out of range")
	}
	return int(n), err
}
