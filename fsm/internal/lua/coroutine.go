package lua

import (
	"iter"
	"slices"
)

// coroutineBytes is what one counts for. It has a goroutine, though only one of a
// run's goroutines ever goes on at a time.
const coroutineBytes = 16 << 10

type coroutine struct {
	ownDepth int // its part of the run's depth
	paidFor  int // values of its stack
	deepest  int // of its depth, likewise
	builtins int // bytes of its goroutine's stack that builtins have taken, likewise
	pinned   int // builtins in progress, across which it cannot yield

	status  string // as coroutine.status has it, unless it is running
	passed  []Value
	thrown  *Error
	resume  func() (struct{}, bool)
	suspend func(struct{}) bool
	stop    func()
}

// NewCoroutine returns a coroutine that will run f, or nil if f is a builtin.
func (t *Thread) NewCoroutine(f *Function) *Thread {
	if f.IsBuiltin() {
		return nil
	}
	t.Allocate(coroutineBytes)
	co := &Thread{Run: t.Run, coroutine: coroutine{status: "suspended"}}
	co.resume, co.stop = iter.Pull(func(suspend func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != (halt{}) {
				panic(cause)
			}
		}()
		co.suspend = suspend
		co.thrown = co.Protect(func() {
			co.Push(co.passed...)
			co.call(Of(f), 0, "")
		})
		co.passed, co.status = co.stack, "dead"
	})
	t.coroutines = append(t.coroutines, co)
	return co
}

// UseStack says that the running builtin takes so many bytes of its goroutine's stack. A
// coroutine keeps that much while it is suspended, so there it counts as memory.
func (t *Thread) UseStack(bytes int) {
	const perCall = 1 << 10 // of a builtin that has called back into the program
	if bytes += perCall * t.pinned; bytes > t.builtins && !t.IsMain() {
		t.Allocate(t.Rates.StackBytes.Of(bytes - t.builtins))
		t.builtins = bytes
	}
}

// IsMain reports whether the thread is not a coroutine.
func (t *Thread) IsMain() bool { return t == &t.main }

// Status returns a coroutine's status, as seen from t.
func (t *Thread) Status(co *Thread) string {
	if co == t {
		return "running"
	}
	return co.status
}

// Resume runs a coroutine until it yields or ends. It returns what that passes, or throws.
func (t *Thread) Resume(co *Thread, args []Value) (results []Value, thrown *Error) {
	const switchFuel = 40
	t.Spend(switchFuel)
	if status := t.Status(co); status != "suspended" {
		return nil, &Error{Value: String("cannot resume " + status + " coroutine")}
	}
	if t.reentries >= maxReentries {
		return nil, &Error{Value: String("C stack overflow")}
	}
	reentries := t.reentries
	t.reentries++
	co.passed, co.status = args, "normal"
	co.resume()
	t.reentries = reentries
	return co.passed, co.thrown
}

// Yield suspends the running coroutine, and returns what resumes it.
func (t *Thread) Yield(values []Value) []Value {
	if t.IsMain() || t.pinned > 0 {
		t.Throw(String("attempt to yield across metamethod/C-call boundary"))
	}
	if t.passed, t.status = slices.Clone(values), "suspended"; !t.suspend(struct{}{}) {
		panic(halt{})
	}
	return t.passed
}
