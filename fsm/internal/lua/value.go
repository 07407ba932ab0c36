// Package lua is a Lua 5.1 interpreter for programs that must run alike everywhere.
//
// A run depends only on its program and its inputs, on any CPU: tables keep their
// keys in order of arrival, arithmetic never fuses, and NaN has one sign. It is bounded
// in fuel, in memory and in depth, and stops at the same point on every machine.
// Fuel and memory are counted by events of the language, not by what this
// implementation does, so a faster one can count the same.
//
// No Go module offers that. The libraries are in package library.
package lua

import (
	"math"
	"strconv"
	"strings"

	"github.com/zraft/zraft/internal/number"
)

// A Value is any Lua value. The zero Value is nil. Except for strings, == is raw equality.
type Value struct {
	ref reference
	num float64 // of a number; for a string, see growing
}

type reference interface{ typeName() string }

type (
	numeric struct{} // the number is in num
	boolean bool
	text    string
	// A cell holds a local variable that a closure has captured. It is never a program's value.
	cell struct{ value Value }
)

// A Userdata is a value that only equals itself.
type Userdata struct{ _ byte }

func (numeric) typeName() string   { return "number" }
func (boolean) typeName() string   { return "boolean" }
func (text) typeName() string      { return "string" }
func (*cell) typeName() string     { return "cell" }
func (*Userdata) typeName() string { return "userdata" }
func (*Table) typeName() string    { return "table" }
func (*Function) typeName() string { return "function" }
func (*Thread) typeName() string   { return "thread" }

// Nil is the zero Value.
var Nil Value

// Number returns a number.
func Number(f float64) Value { return Value{numeric{}, f} }

// Int returns a number.
func Int(n int) Value { return Number(float64(n)) }

// Bool returns true or false.
func Bool(b bool) Value { return Value{ref: boolean(b)} }

// String returns a string. Thread.String also counts its memory.
func String(s string) Value { return Value{ref: text(s)} }

// Of returns a value that is a reference.
func Of[R *Table | *Function | *Thread | *Userdata](r R) Value {
	return Value{ref: any(r).(reference)}
}

// As returns a reference, or nil if v is of another type.
func As[R *Table | *Function | *Thread](v Value) R {
	r, _ := v.ref.(R)
	return r
}

// Type returns the name of v's type.
func (v Value) Type() string {
	if v.ref == nil {
		return "nil"
	}
	return v.ref.typeName()
}

// IsNil reports whether v is nil.
func (v Value) IsNil() bool { return v.ref == nil }

// True reports whether v is neither nil nor false.
func (v Value) True() bool {
	b, ok := v.ref.(boolean)
	return v.ref != nil && (!ok || bool(b))
}

// Number returns v if it is a number.
func (v Value) Number() (float64, bool) {
	_, ok := v.ref.(numeric)
	return v.num, ok
}

// Text returns v if it is a string.
func (v Value) Text() (string, bool) {
	s, ok := v.ref.(text)
	return string(s), ok
}

// ToText returns v if it is a string, or a number as one.
func (v Value) ToText() (string, bool) {
	if f, ok := v.Number(); ok {
		return FormatNumber(f, 14), true
	}
	return v.Text()
}

// NaN is the one that x86 makes, which C prints as -nan.
var NaN = math.Float64frombits(0xFFF8 << 48)

// FormatNumber is C's %g with so many digits.
func FormatNumber(f float64, digits int) string {
	switch {
	case digits >= 14 && math.Abs(f) < 1e14 && f == math.Trunc(f) && f != 0:
		return strconv.FormatInt(int64(f), 10)
	case !math.IsNaN(f) && !math.IsInf(f, 0):
		return strconv.FormatFloat(f, 'g', digits, 64)
	}
	name := "inf"
	if math.IsNaN(f) {
		name = "nan"
	}
	if math.Signbit(f) {
		return "-" + name
	}
	return name
}

const spaces = " \t\n\v\f\r"

// parsingFuel is that of ParseNumber, which is slow for many digits or a large exponent.
func parsingFuel(s string) int {
	const exactDigits, slowFuel = 19, 1000
	if i := strings.IndexAny(s, "eE"); len(s) > exactDigits+4 || i >= 0 && len(strings.TrimLeft(s[i+1:], "+-")) > 2 {
		return slowFuel + len(s)
	}
	return convertFuel + len(s)
}

// ParseNumber reads what C's strtod does, with spaces around it.
func ParseNumber(s string) (float64, bool) {
	s, _, _ = strings.Cut(s, "\x00")
	switch s = strings.Trim(s, spaces); {
	case s == "":
		return 0, false
	case strings.EqualFold(s, "nan"):
		return -NaN, true
	case strings.EqualFold(s, "-nan"):
		return NaN, true
	case len(s) < 16:
		if n, ok := number.ParseInt([]byte(s)); ok {
			return float64(n), true
		}
	}
	return number.ParseBound([]byte(s))
}

// Truncate converts as x86 does. Go leaves what is out of range to the CPU.
func Truncate(f float64) int64 {
	if f >= -(1<<63) && f < 1<<63 {
		return int64(f)
	}
	return math.MinInt64
}
