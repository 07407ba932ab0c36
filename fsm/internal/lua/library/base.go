package library

import (
	"math"
	"strconv"
	"strings"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// maxResults bounds how many values a builtin gives, as Lua's C stack does.
const maxResults = 8000

func baseFunctions() functions {
	next := lua.Builtin(nextPair)
	following := lua.Builtin(func(a lua.Args) {
		if i := a.Int(2) + 1; !a.Table(1).At(i).IsNil() {
			a.Push(lua.Int(i), a.Table(1).At(i))
		}
	})
	return functions{
		"assert": assert, "error": raise, "pcall": pcall, "xpcall": xpcall,
		"getmetatable": getMetatable, "setmetatable": setMetatable, "getfenv": getEnv, "setfenv": setEnv,
		"next": nextPair, "select": choose, "unpack": unpack, "tonumber": toNumber,
		"load": load, "loadstring": func(a lua.Args) { compile(a, a.Text(1), a.TextOr(2, a.Text(1))) },
		"pairs":    func(a lua.Args) { a.Push(next, lua.Of(a.Table(1)), lua.Nil) },
		"ipairs":   func(a lua.Args) { a.Push(following, lua.Of(a.Table(1)), lua.Int(0)) },
		"tostring": func(a lua.Args) { a.Push(ToString(a.Thread, a.Any(1))) },
		"type":     func(a lua.Args) { a.Push(typeNames[a.Any(1).Type()]) },
		"rawequal": func(a lua.Args) { a.Push(lua.Bool(a.RawEqual(a.Any(1), a.Any(2)))) },
		"rawget":   func(a lua.Args) { a.Push(a.Get(a.Table(1), a.Any(2))) },
		"rawset": func(a lua.Args) {
			a.Set(a.Table(1), a.Any(2), a.Any(3))
			a.Push(a.At(1))
		},
		// When memory is collected is no part of a run.
		"collectgarbage": func(a lua.Args) { a.Push(lua.Int(0)) },
		"gcinfo":         func(a lua.Args) { a.Push(lua.Int(0)) },
	}
}

var typeNames = func() map[string]lua.Value {
	names := map[string]lua.Value{}
	for name := range strings.FieldsSeq("nil boolean number string table function thread userdata") {
		names[name] = lua.String(name)
	}
	return names
}()

func assert(a lua.Args) {
	if !a.Any(1).True() {
		a.Fail(a.TextOr(2, "assertion failed!"))
	}
	a.Push(a.Values...)
}

func raise(a lua.Args) {
	v := a.At(1)
	if s, ok := a.ToText(v); ok && a.IntOr(2, 1) > 0 {
		v = a.String(a.Where(a.IntOr(2, 1)) + s)
	}
	a.Throw(v)
}

// protect pushes true and the results of a call, or returns what it throws.
func protect(a lua.Args, args ...lua.Value) *lua.Error {
	f := a.Any(1)
	return a.Protect(func() {
		a.Push(lua.Bool(true))
		a.Call(f, args...)
	})
}

// pcall gives the text of an error that is a table with the field err, as in Redis.
func pcall(a lua.Args) {
	thrown := protect(a, a.Values[min(1, len(a.Values)):]...)
	if thrown == nil {
		return
	}
	v := thrown.Value
	if message := lua.As[*lua.Table](v).Field("err"); message.Type() == "string" {
		v = message
	}
	a.Push(lua.Bool(false), v)
}

func xpcall(a lua.Args) {
	handler := a.Any(2)
	if thrown := protect(a); thrown != nil {
		result := lua.String("error in error handling")
		_ = a.Protect(func() { result = a.Call1(handler, thrown.Value) })
		a.Push(lua.Bool(false), result)
	}
}

func getMetatable(a lua.Args) {
	switch meta := a.Metatable(a.Any(1)); {
	case meta == nil:
		a.Push(lua.Nil)
	case meta.Field("__metatable").IsNil():
		a.Push(lua.Of(meta))
	default:
		a.Push(meta.Field("__metatable"))
	}
}

func setMetatable(a lua.Args) {
	table, meta := a.Table(1), lua.As[*lua.Table](a.At(2))
	if len(a.Values) < 2 || meta == nil && !a.At(2).IsNil() {
		a.Bad(2, "nil or table expected")
	}
	if !table.Metatable().Field("__metatable").IsNil() {
		a.Fail("cannot change a protected metatable")
	}
	a.SetMetatable(table, meta)
	a.Push(a.At(1))
}

// functionMeant returns the first argument, or the function at that level.
func functionMeant(a lua.Args) *lua.Function {
	f := lua.As[*lua.Function](a.At(1))
	if f == nil {
		f = a.FunctionAt(a.IntOr(1, 1))
	}
	if f == nil {
		a.Bad(1, "invalid level")
	}
	return f
}

func getEnv(a lua.Args) { a.Push(lua.Of(a.Env(functionMeant(a)))) }

func setEnv(a lua.Args) {
	env, f := a.Table(2), functionMeant(a)
	if !f.SetEnv(env) {
		a.Fail("'setfenv' cannot change environment of given object")
	}
	a.Push(lua.Of(f))
}

func nextPair(a lua.Args) {
	if key, value := a.Next(a.Table(1), a.At(2)); key.IsNil() {
		a.Push(lua.Nil)
	} else {
		a.Push(key, value)
	}
}

func choose(a lua.Args) {
	if s, _ := a.At(1).Text(); strings.HasPrefix(s, "#") {
		a.Push(lua.Int(len(a.Values) - 1))
		return
	}
	i := a.Int(1)
	if i < 0 {
		i += len(a.Values)
	}
	if i < 1 {
		a.Bad(1, "index out of range")
	}
	a.Push(a.Values[min(i, len(a.Values)):]...)
}

func unpack(a lua.Args) {
	table := a.Table(1)
	first, last := int(int32(a.IntOr(2, 1))), int(int32(a.IntOr(3, a.Len(table))))
	if last-first+len(a.Values) >= maxResults {
		a.Fail("too many results to unpack")
	}
	for i := first; i <= last; i++ {
		a.Push(a.Get(table, lua.Int(i)))
	}
}

func toNumber(a lua.Args) {
	base, result := a.IntOr(2, 10), lua.Nil
	if base == 10 {
		if f, ok := a.ToNumber(a.Any(1)); ok {
			result = lua.Number(f)
		}
		a.Push(result)
		return
	}
	a.Spend(len(a.Text(1)))
	digits, negative := strings.CutPrefix(strings.TrimSpace(a.Text(1)), "-")
	if base < 2 || base > 36 {
		a.Bad(2, "base out of range")
	}
	if digits = strings.TrimPrefix(strings.ToLower(digits), "+"); base == 16 {
		digits = strings.TrimPrefix(digits, "0x")
	}
	if n, err := strconv.ParseUint(digits, base, 64); negative && err == nil {
		result = lua.Number(float64(-n)) // as strtoul has it
	} else if err == nil || n > 0 {
		result = lua.Number(float64(n))
	}
	a.Push(result)
}

// ToString is the function tostring.
func ToString(t *lua.Thread, v lua.Value) lua.Value {
	if handler := t.Metafield(v, "__tostring"); !handler.IsNil() {
		return t.Call1(handler, v)
	}
	switch kind := v.Type(); kind {
	case "string":
		return v
	case "number":
		s, _ := t.ToText(v)
		return t.String(s)
	case "nil":
		return typeNames[kind]
	case "boolean":
		return t.String(strconv.FormatBool(v.True()))
	case "userdata":
		return t.String("userdata: (nil)")
	default:
		t.Spend(30)
		return t.String(kind + ": " + t.Address(v))
	}
}

func load(a lua.Args) {
	if lua.As[*lua.Function](a.At(1)) == nil {
		a.Expected(1, "function")
	}
	source := buffer{Thread: a.Thread}
	for {
		piece := a.Call1(a.At(1))
		s, ok := a.ToText(piece)
		if !ok && !piece.IsNil() {
			a.Push(lua.Nil, lua.String("reader function must return a string"))
			return
		} else if s == "" {
			break
		}
		source.add(s)
	}
	compile(a, source.text(), a.TextOr(2, "=(load)"))
}

// What compiling takes, for each byte of a program.
const (
	CompileFuel  = 40
	compileBytes = 256
	// Any byte may nest one level deeper, but the depth of a program is bounded.
	compileStackBytes, maxCompileStackBytes = 1 << 10, 1 << 20
)

// compile takes no bytecode.
func compile(a lua.Args, source, name string) {
	a.Spend(CompileFuel * (len(source) + 8))
	a.Allocate(compileBytes*len(source) + len(name))
	a.UseStack(min(compileStackBytes*len(source), maxCompileStackBytes))
	if chunk, err := lua.Compile(source, name, math.MaxInt); err != nil {
		a.Push(lua.Nil, a.String(err.Error()))
	} else {
		a.Push(chunk.Function())
	}
}

var coroutineFunctions = functions{
	"create": func(a lua.Args) { a.Push(lua.Of(newCoroutine(a))) },
	"status": func(a lua.Args) { a.Push(a.Slice(a.Status(coroutineOf(a)))) },
	"yield":  func(a lua.Args) { a.Push(a.Yield(a.Values)...) },
	"running": func(a lua.Args) {
		if a.IsMain() {
			a.Push(lua.Nil)
		} else {
			a.Push(lua.Of(a.Thread))
		}
	},
	"resume": func(a lua.Args) {
		results, thrown := a.Resume(coroutineOf(a), a.Values[min(1, len(a.Values)):])
		if a.Push(lua.Bool(thrown == nil)); thrown != nil {
			results = []lua.Value{thrown.Value}
		}
		a.Push(results...)
	},
	"wrap": func(a lua.Args) {
		co := newCoroutine(a)
		a.Push(a.Closure(func(a lua.Args) {
			results, thrown := a.Resume(co, a.Values)
			if thrown == nil {
				a.Push(results...)
			} else if s, ok := thrown.Value.ToText(); ok {
				a.Fail(s)
			} else {
				a.Throw(thrown.Value)
			}
		}))
	},
}

func newCoroutine(a lua.Args) (co *lua.Thread) {
	if f := lua.As[*lua.Function](a.At(1)); f != nil {
		co = a.NewCoroutine(f)
	}
	if co == nil {
		a.Bad(1, "Lua function expected")
	}
	return co
}

func coroutineOf(a lua.Args) *lua.Thread {
	co := lua.As[*lua.Thread](a.At(1))
	if co == nil {
		a.Bad(1, "coroutine expected")
	}
	return co
}
