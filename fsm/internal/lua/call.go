package lua

import (
	"fmt"
	"slices"
)

// A Function is a closure or a builtin.
type Function struct {
	proto    *proto
	upvalues []*cell
	env      *Table // of a closure
	builtin  func(Args)
}

// IsBuiltin reports whether the function is written in Go.
func (f *Function) IsBuiltin() bool { return f.proto == nil }

// A proto is a compiled function.
type proto struct {
	chunk    *Chunk
	body     statement
	params   []bool // which of them are captured
	variadic bool
	usesArg  bool // it has the table "arg" after them, instead of using "..."
	slots    int
	depth    int // of its syntax
}

// Builtin returns a function that is written in Go. What it pushes is its results.
func Builtin(f func(Args)) Value { return Of(&Function{builtin: f}) }

// Closure is like Builtin, for a function that a program causes to be made.
func (t *Thread) Closure(f func(Args)) Value {
	t.Allocate(2 * functionBytes)
	return Builtin(f)
}

// Env returns the table of a function's global variables.
func (t *Thread) Env(f *Function) *Table {
	if f == nil || f.env == nil {
		return t.Globals
	}
	return f.env
}

// SetEnv changes it, and reports whether it can be changed.
func (f *Function) SetEnv(env *Table) bool {
	if f.proto != nil {
		f.env = env
	}
	return f.proto != nil
}

// maxStack bounds the values on one thread's stack.
const maxStack = 1 << 20

// Push adds results of a builtin.
func (t *Thread) Push(values ...Value) {
	t.Spend(len(values))
	t.grow(len(values))
	t.stack = append(t.stack, values...)
}

func (t *Thread) push(v Value) { t.stack = append(t.stack, v) }

// countStack counts the growth of a thread's stacks as memory. The main thread's count for less, as
// there is only one of those, and runaway recursion is to end in an error that a program can catch.
func (t *Thread) countStack(bytes int) {
	if t.IsMain() {
		bytes = t.Rates.MainStackBytes.Of(bytes)
	}
	t.Allocate(bytes)
}

// grow makes room on the stack.
func (t *Thread) grow(n int) {
	need := len(t.stack) + n
	if need > maxStack {
		t.fail("stack overflow")
	}
	if need > t.paidFor {
		t.countStack(2 * elementBytes * (need - t.paidFor))
		t.paidFor = need
	}
	t.stack = slices.Grow(t.stack, n)
}

// resize cuts the stack, or fills it with nils.
func (t *Thread) resize(size int) {
	if have := len(t.stack); size > have {
		t.grow(size - have)
		clear(t.stack[have:size])
	}
	t.stack = t.stack[:size]
}

// Call calls a function, and pushes its results.
func (t *Thread) Call(f Value, args ...Value) {
	if t.reentries++; t.reentries > maxReentries {
		t.fail("C stack overflow")
	}
	mark := len(t.stack)
	t.Push(args...)
	t.pinned++
	t.UseStack(0)
	t.call(f, mark, "")
	t.pinned--
	t.reentries--
}

// Call1 calls a function, and returns its first result.
func (t *Thread) Call1(f Value, args ...Value) Value {
	mark := len(t.stack)
	t.Call(f, args...)
	return t.popFirst(mark)
}

func (t *Thread) popFirst(mark int) (v Value) {
	if len(t.stack) > mark {
		v = t.stack[mark]
	}
	t.stack = t.stack[:mark]
	return v
}

// callable returns the function to call for v. What describes v in an error.
func (t *Thread) callable(v Value, mark int, what string) *Function {
	if f, ok := v.ref.(*Function); ok {
		return f
	}
	f := As[*Function](t.Metafield(v, "__call"))
	if f == nil {
		t.typeError("call", v, what)
	}
	t.Spend(len(t.stack) - mark)
	t.stack = slices.Insert(t.stack, mark, v)
	return f
}

// call replaces the arguments from mark on with the results.
func (t *Thread) call(v Value, mark int, what string) {
	f := t.callable(v, mark, what)
	if len(t.callers) >= maxCalls {
		t.fail("stack overflow")
	}
	t.callers = append(t.callers, t.frame)
	var results int
	for {
		t.Spend(callFuel)
		if f.proto == nil {
			results, t.frame = len(t.stack), frame{function: f}
			f.builtin(Args{t, t.stack[mark:results:results]})
			break
		}
		how := t.enter(f, mark)
		if results = t.returned; how == proceed {
			results = len(t.stack)
		}
		if how != tailCall {
			break
		}
		f = t.stack[results].ref.(*Function)
		t.stack = t.stack[:mark+copy(t.stack[mark:], t.stack[results+1:])]
	}
	t.Spend((len(t.stack) - results) / 4)
	t.stack = t.stack[:mark+copy(t.stack[mark:], t.stack[results:])]
	t.frame, t.callers = t.callers[len(t.callers)-1], t.callers[:len(t.callers)-1]
}

// enter runs the body of a closure.
func (t *Thread) enter(f *Function, mark int) flow {
	p, given := f.proto, len(t.stack)-mark
	if t.depth+p.depth > maxDepth {
		t.fail("stack overflow")
	}
	t.Spend(p.slots / 8)
	base, varargs := mark, 0
	if p.variadic && given > len(p.params) {
		base, varargs = len(t.stack), given-len(p.params)
		t.stack = append(t.stack, t.stack[mark:mark+len(p.params)]...)
	}
	t.resize(base + len(p.params))
	t.resize(base + p.slots)
	t.frame = frame{function: f, base: base, varargs: varargs}
	if p.usesArg {
		arg := t.NewTable(slices.Clone(t.stack[base-varargs : base])...)
		t.Set(arg, String("n"), Int(varargs))
		t.stack[base+len(p.params)] = t.box(Of(arg))
	}
	for i, captured := range p.params {
		if captured {
			t.stack[base+i] = t.box(t.stack[base+i])
		}
	}
	t.depth, t.ownDepth = t.depth+p.depth, t.ownDepth+p.depth
	if t.ownDepth > t.deepest {
		const bytesPerDepth = 256 // of its goroutine's stack
		t.countStack(bytesPerDepth * (t.ownDepth - t.deepest))
		t.deepest = t.ownDepth
	}
	how := p.body(t)
	t.depth, t.ownDepth = t.depth-p.depth, t.ownDepth-p.depth
	return how
}

func (t *Thread) box(v Value) Value {
	t.Allocate(cellBytes)
	return Value{ref: &cell{v}}
}

// Args are the arguments of a builtin, counted from 1.
type Args struct {
	*Thread
	Values []Value
}

// At returns an argument, or nil.
func (a Args) At(i int) Value {
	if i <= len(a.Values) {
		return a.Values[i-1]
	}
	return Nil
}

// Bad fails because of an argument.
func (a Args) Bad(i int, reason string) {
	name := "?"
	if s := a.frameAt(1).site; s != nil && s.name != "" {
		if name = s.name; s.method {
			i--
		}
	}
	if i == 0 {
		a.Fail(fmt.Sprintf("calling '%s' on bad self (%s)", name, reason))
	}
	a.Fail(fmt.Sprintf("bad argument #%d to '%s' (%s)", i, name, reason))
}

// Expected fails because an argument is not of this type.
func (a Args) Expected(i int, typeName string) {
	got := "no value"
	if i <= len(a.Values) {
		got = a.At(i).Type()
	}
	a.Bad(i, typeName+" expected, got "+got)
}

// Any returns an argument that must be there.
func (a Args) Any(i int) Value {
	if i > len(a.Values) {
		a.Bad(i, "value expected")
	}
	return a.At(i)
}

// Number returns an argument that must be, or read as, a number.
func (a Args) Number(i int) float64 {
	f, ok := a.ToNumber(a.At(i))
	if !ok {
		a.Expected(i, "number")
	}
	return f
}

// Int is like Number, without the fraction.
func (a Args) Int(i int) int { return int(Truncate(a.Number(i))) }

// IntOr is like Int, for an optional argument.
func (a Args) IntOr(i, otherwise int) int {
	if a.At(i).IsNil() {
		return otherwise
	}
	return a.Int(i)
}

// Text returns an argument that must be a string or a number.
func (a Args) Text(i int) string {
	s, ok := a.ToText(a.At(i))
	if !ok {
		a.Expected(i, "string")
	}
	return s
}

// TextOr is like Text, for an optional argument.
func (a Args) TextOr(i int, otherwise string) string {
	if a.At(i).IsNil() {
		return otherwise
	}
	return a.Text(i)
}

// Table returns an argument that must be a table.
func (a Args) Table(i int) *Table {
	table := As[*Table](a.At(i))
	if table == nil {
		a.Expected(i, "table")
	}
	return table
}
