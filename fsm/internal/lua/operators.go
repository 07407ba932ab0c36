package lua

import (
	"fmt"
	"math"

	"github.com/zraft/zraft/fsm/internal/lua/exact"
)

// maxMetaChain bounds how many tables an index goes through.
const maxMetaChain = 100

// Metatable returns the metatable of any value, or nil.
func (t *Thread) Metatable(v Value) *Table {
	switch r := v.ref.(type) {
	case *Table:
		return r.meta
	case text:
		return t.StringMeta
	}
	return nil
}

// Metafield returns a field of a value's metatable.
func (t *Thread) Metafield(v Value, name string) Value { return t.Metatable(v).Field(name) }

// ToNumber returns v if it is a number, or a string that reads as one.
func (t *Thread) ToNumber(v Value) (float64, bool) {
	if s, ok := v.Text(); ok {
		t.Spend(parsingFuel(s))
		return ParseNumber(s)
	}
	return v.Number()
}

// ToText returns v if it is a string, or a number as one.
func (t *Thread) ToText(v Value) (string, bool) {
	if _, ok := v.Number(); ok {
		t.Spend(convertFuel)
	}
	return v.ToText()
}

// typeError fails because v is of the wrong type. What says where it came from, if known.
func (t *Thread) typeError(verb string, v Value, what string) {
	if what == "" {
		t.fail(fmt.Sprintf("attempt to %s a %s value", verb, v.Type()))
	}
	t.fail(fmt.Sprintf("attempt to %s %s (a %s value)", verb, what, v.Type()))
}

// Index returns v[key].
func (t *Thread) Index(v, key Value) Value { return t.index(v, key, "") }

func (t *Thread) index(v, key Value, what string) Value {
	for range maxMetaChain {
		table, isTable := v.ref.(*Table)
		if isTable {
			if found := t.Get(table, key); !found.IsNil() || table.meta == nil {
				return found
			}
		}
		handler := t.Metafield(v, "__index")
		switch {
		case handler.IsNil() && isTable:
			return Nil
		case handler.IsNil():
			t.typeError("index", v, what)
		case As[*Function](handler) != nil:
			return t.Call1(handler, v, key)
		}
		t.Spend(t.Rates.MetatableHops.Of(1))
		v, what = handler, ""
	}
	t.fail("loop in gettable")
	return Nil
}

func (t *Thread) setIndex(v, key, value Value, what string) {
	for range maxMetaChain {
		table, isTable := v.ref.(*Table)
		handler := t.Metafield(v, "__newindex")
		switch {
		case isTable && (handler.IsNil() || !t.Get(table, key).IsNil()):
			t.Set(table, key, value)
			return
		case handler.IsNil():
			t.typeError("index", v, what)
		case As[*Function](handler) != nil:
			t.Call1(handler, v, key, value)
			return
		}
		t.Spend(t.Rates.MetatableHops.Of(1))
		v, what = handler, ""
	}
	t.fail("loop in settable")
}

// settle gives a NaN the bits that x86 would, since CPUs differ.
func settle(result, a, b float64) float64 {
	switch {
	case !math.IsNaN(result):
		return result
	case math.IsNaN(a):
		return a
	case math.IsNaN(b):
		return b
	}
	return NaN
}

// An arithmetic is an operator on numbers.
type arithmetic struct {
	event string
	fuel  int
	apply func(a, b float64) float64
}

// MathFuel is the cost of a power, a logarithm or the like.
const MathFuel = 200

// The conversions forbid a fused multiply-add.
var arithmetics = map[string]arithmetic{
	"+": {"__add", 0, func(a, b float64) float64 { return a + b }},
	"-": {"__sub", 0, func(a, b float64) float64 { return a - b }},
	"*": {"__mul", 0, func(a, b float64) float64 { return a * b }},
	"/": {"__div", 0, func(a, b float64) float64 { return a / b }},
	"%": {"__mod", 1, func(a, b float64) float64 { return a - float64(math.Floor(a/b)*b) }},
	"^": {"__pow", MathFuel, exact.Pow},
}

// either returns the metamethod of the first operand that has one.
func (t *Thread) either(a, b Value, event string) Value {
	if handler := t.Metafield(a, event); !handler.IsNil() {
		return handler
	}
	return t.Metafield(b, event)
}

// calculate is for operands that are not both numbers.
func (t *Thread) calculate(op arithmetic, a, b Value, whatA, whatB string) Value {
	x, xOK := t.ToNumber(a)
	y, yOK := t.ToNumber(b)
	if xOK && yOK {
		return Number(settle(op.apply(x, y), x, y))
	}
	handler := t.either(a, b, op.event)
	if xOK {
		a, b, whatA = b, a, whatB
	}
	if handler.IsNil() {
		t.typeError("perform arithmetic on", a, whatA)
	}
	if xOK {
		a, b = b, a
	}
	return t.Call1(handler, a, b)
}

func (t *Thread) negate(v Value, what string) Value {
	if f, ok := t.ToNumber(v); ok {
		return Number(-f)
	}
	return t.calculate(arithmetic{event: "__unm"}, v, v, what, what)
}

func (t *Thread) length(v Value, what string) Value {
	switch r := v.ref.(type) {
	case text:
		return Int(len(r))
	case *Table:
		return Int(t.Len(r))
	}
	t.typeError("get length of", v, what)
	return Nil
}

// shared calls the metamethod that two values have in common, if they do.
func (t *Thread) shared(a, b Value, event string) (result, found bool) {
	handler := t.Metafield(a, event)
	if handler.IsNil() || !t.RawEqual(handler, t.Metafield(b, event)) {
		return false, false
	}
	return t.Call1(handler, a, b).True(), true
}

// RawEqual compares without metamethods.
func (t *Thread) RawEqual(a, b Value) bool {
	if s, ok := a.Text(); ok {
		other, ok := b.Text()
		t.SpendBytes(min(len(s), len(other)))
		return ok && s == other
	}
	return a == b
}

func (t *Thread) equal(a, b Value) bool {
	if t.RawEqual(a, b) {
		return true
	}
	if As[*Table](a) == nil || As[*Table](b) == nil {
		return false
	}
	result, _ := t.shared(a, b, "__eq")
	return result
}

// Less returns a < b.
func (t *Thread) Less(a, b Value) bool { return t.order(a, b, false) }

func (t *Thread) order(a, b Value, orEqual bool) bool {
	x, xOK := a.Number()
	if y, yOK := b.Number(); xOK && yOK {
		return x < y || orEqual && x == y
	}
	s, sOK := a.Text()
	if other, ok := b.Text(); sOK && ok {
		t.SpendBytes(min(len(s), len(other)))
		return s < other || orEqual && s == other
	}
	if a.Type() != b.Type() {
		t.fail(fmt.Sprintf("attempt to compare %s with %s", a.Type(), b.Type()))
	}
	if orEqual {
		if result, found := t.shared(a, b, "__le"); found {
			return result
		}
		a, b = b, a
	}
	result, found := t.shared(a, b, "__lt")
	if !found {
		t.fail(fmt.Sprintf("attempt to compare two %s values", a.Type()))
	}
	return result != orEqual
}
