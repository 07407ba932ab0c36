package lua

import (
	"errors"
	"fmt"
	"slices"

	"github.com/zraft/zraft/fsm/internal/rates"
)

// Fuel is counted in events: each operator, name and constant in a statement that
// runs, and these.
const (
	callFuel     = 4
	fieldFuel    = 3 // finding a key that is not an element
	errorFuel    = 100
	unwindFuel   = 12 // for each level of depth that an error undoes
	convertFuel  = 20 // between a number and a string
	bytesPerFuel = 16 // read from a string, or made
)

const (
	maxCalls = 16_000
	// maxDepth bounds the nesting of the functions that are in progress, added up.
	maxDepth = 200_000
	// maxReentries bounds calls by way of builtins and metamethods.
	maxReentries = 200
)

// These end a run, and no program can catch them.
var (
	ErrFuel   = errors.New("the script has run out of fuel")
	ErrMemory = errors.New("the script has run out of memory")
)

// An Error is a value that a program has thrown.
type Error struct {
	Value Value
	// Source and Line are where the innermost Lua function was.
	Source string
	Line   int
}

func (e *Error) Error() string {
	if s, ok := e.Value.ToText(); ok {
		return s
	}
	return "an error of type " + e.Value.Type()
}

// A halt unwinds a run, or a coroutine that will not be resumed.
type halt struct{ cause error }

// An Environment is what all runs share. Its tables must be read-only.
type Environment struct {
	Globals    *Table
	StringMeta *Table
}

// A Run is one execution of a program. It may be used again once it has ended.
type Run struct {
	*Environment
	// Fuel and Memory are what is left. Memory is never given back.
	Fuel, Memory int
	// Rates are those of the level that the run belongs to.
	Rates *rates.Table
	// Global, if set, has the global variables that differ between runs.
	Global func(name string) Value
	// Entropy seeds math.random, unless the program does.
	Entropy func() uint32

	main       Thread
	depth      int
	reentries  int
	coroutines []*Thread
	addresses  map[reference]int
	state      []state
	growing    []growing
	latest     latestJoined
	halting    bool // so that no call need look at what unwinds it
}

// A Thread is a stack of calls: that of the program, or of a coroutine.
type Thread struct {
	*Run
	stack []Value
	frame
	callers  []frame
	returned int // where the values of a return begin, or the function of a tail call
	coroutine
}

// A frame is a call in progress.
type frame struct {
	function *Function
	base     int // of its local variables
	varargs  int // how many lie just below those
	site     *site
}

// A site is a place in a program, where a call is made or an operation may fail.
type site struct {
	line   int
	name   string // of what is called, if it has one
	method bool
}

// Do calls f on the main thread. The error is an *Error, ErrFuel or ErrMemory.
func (r *Run) Do(f func(*Thread)) (err error) {
	t := &r.main
	const freeValues, freeDepth = 1024, 1024 // more than an ordinary program takes
	t.Run, t.paidFor, t.deepest = r, freeValues, freeDepth
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case *Error:
			err = cause
		case halt:
			err = cause.cause
		default:
			panic(cause)
		}
		r.halting = true
		for _, co := range r.coroutines {
			co.stop()
		}
		const keptValues = 256
		if clear(t.stack[:cap(t.stack)]); cap(t.stack) > keptValues {
			t.stack, t.callers = nil, nil
		}
		r.main = Thread{stack: t.stack[:0], callers: t.callers[:0]}
		r.growing, r.latest, r.halting = nil, latestJoined{}, false
		r.depth, r.reentries, r.coroutines, r.addresses, r.state = 0, 0, nil, nil, slices.Delete(r.state, 0, len(r.state))
	}()
	f(t)
	return nil
}

func (r *Run) halt(cause error) {
	r.halting = true
	panic(halt{cause})
}

// Spend takes fuel.
func (r *Run) Spend(fuel int) {
	if r.Fuel -= fuel; r.Fuel < 0 {
		r.halt(ErrFuel)
	}
}

// SpendBytes takes the fuel for going through so many bytes.
func (r *Run) SpendBytes(n int) { r.Spend(n / bytesPerFuel) }

// spendOn takes the fuel for finding a key.
func (r *Run) spendOn(key Value) {
	s, _ := key.Text()
	r.Spend(fieldFuel + len(s)/bytesPerFuel)
}

// Allocate counts bytes that are about to be made.
func (r *Run) Allocate(bytes int) {
	if r.Memory -= bytes; r.Memory < 0 {
		r.halt(ErrMemory)
	}
	r.SpendBytes(bytes)
}

// AllocateString counts a string of so many bytes that is about to be made.
func (r *Run) AllocateString(size int) { r.Allocate(stringBytes + size) }

// String returns a new string, and counts its memory.
func (r *Run) String(s string) Value {
	r.AllocateString(len(s))
	return String(s)
}

// Slice returns part of an existing string.
func (r *Run) Slice(s string) Value {
	r.Allocate(stringBytes)
	return String(s)
}

// Address stands in for the address of a reference, in order of asking.
func (r *Run) Address(v Value) string {
	if r.addresses == nil {
		r.addresses = map[reference]int{}
	}
	if r.addresses[v.ref] == 0 {
		r.Allocate(fieldBytes)
		r.addresses[v.ref] = len(r.addresses) + 1
	}
	return fmt.Sprintf("0x%012x", r.addresses[v.ref]*0x40)
}

type state interface{ Reset() }

// State returns what a library keeps for the length of a run. It is reset at first use.
func State[S any, P interface {
	*S
	state
}](r *Run) P {
	if i := slices.IndexFunc(r.state, func(s state) bool { _, ok := s.(P); return ok }); i >= 0 {
		return r.state[i].(P)
	}
	s := P(new(S))
	s.Reset()
	r.state = append(r.state, s)
	return s
}

// SetState gives State its value for the run that is about to begin.
func SetState(r *Run, s state) { r.state = append(r.state, s) }

// frameAt returns the call so many levels up, or an empty one.
func (t *Thread) frameAt(level int) frame {
	switch {
	case level == 0:
		return t.frame
	case 0 < level && level <= len(t.callers):
		return t.callers[len(t.callers)-level]
	}
	return frame{}
}

// FunctionAt returns the function so many levels up from the running one, or nil.
func (t *Thread) FunctionAt(level int) *Function { return t.frameAt(level).function }

func (f frame) inLua() bool { return f.function != nil && f.function.proto != nil && f.site != nil }

// Where returns the prefix of a message about the call so many levels up.
func (t *Thread) Where(level int) string {
	if f := t.frameAt(level); f.inLua() {
		return fmt.Sprintf("%s:%d: ", f.function.proto.chunk.short, f.site.line)
	}
	return ""
}

// Throw raises an error.
func (t *Thread) Throw(v Value) {
	t.Spend(errorFuel)
	e := &Error{Value: v}
	for level := range len(t.callers) + 1 {
		if f := t.frameAt(level); f.inLua() {
			e.Source, e.Line = f.function.proto.chunk.name, f.site.line
			break
		}
	}
	panic(e)
}

// Fail raises an error from a builtin, with the place of its caller.
func (t *Thread) Fail(message string) { t.Throw(t.String(t.Where(1) + message)) }

// fail raises an error from an operation.
func (t *Thread) fail(message string) { t.Throw(t.String(t.Where(0) + message)) }

// Protect runs f, and returns what it throws.
func (t *Thread) Protect(f func()) (thrown *Error) {
	at, callers, top, reentries := t.frame, len(t.callers), len(t.stack), t.reentries
	ownDepth, pinned := t.ownDepth, t.pinned
	defer func() {
		if t.halting {
			return
		}
		switch cause := recover().(type) {
		case nil:
		case *Error:
			t.Spend(len(t.callers) - callers + unwindFuel*(t.ownDepth-ownDepth))
			depth := t.depth - (t.ownDepth - ownDepth) // coroutines may have begun or ended meanwhile
			thrown, t.frame, t.callers, t.stack = cause, at, t.callers[:callers], t.stack[:top]
			t.depth, t.reentries, t.ownDepth, t.pinned = depth, reentries, ownDepth, pinned
		default:
			panic(cause)
		}
	}()
	f()
	return nil
}
