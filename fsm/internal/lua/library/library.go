// Package library is Lua 5.1's libraries as Redis offers them: base, coroutine,
// string, table and math, with bit, cjson, cmsgpack and struct. Each function takes
// fuel and memory for what it does, before it does it.
package library

import (
	"maps"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// nestingStackBytes is about what a builtin takes of the stack for each level of a pattern or of nested data.
const nestingStackBytes = 512

type functions map[string]func(lua.Args)

func (fs functions) values() map[string]lua.Value {
	values := map[string]lua.Value{}
	for name, f := range fs {
		values[name] = lua.Builtin(f)
	}
	return values
}

// Module returns a read-only table of functions and constants.
func Module(fs map[string]func(lua.Args), constants map[string]lua.Value) lua.Value {
	values := functions(fs).values()
	maps.Copy(values, constants)
	return lua.Of(lua.ReadOnly(values, nil, nil))
}

// New returns an environment with all the libraries and these globals besides.
// Reading any other global calls missing, with the table and the name.
func New(more map[string]lua.Value, missing func(lua.Args)) *lua.Environment {
	globals := baseFunctions().values()
	maps.Copy(globals, map[string]lua.Value{
		"_VERSION":  lua.String("Lua 5.1"),
		"coroutine": Module(coroutineFunctions, nil),
		"string":    Module(stringFunctions, nil),
		"table":     Module(tableFunctions, nil),
		"math":      Module(mathFunctions(), mathConstants),
		"bit":       Module(bitFunctions, nil),
		"cjson":     Module(jsonFunctions, jsonConstants),
		"cmsgpack":  Module(msgpackFunctions, nil),
		"struct":    Module(structFunctions, nil),
	})
	maps.Copy(globals, more)
	readOnlyMeta := func(index lua.Value) *lua.Table {
		return lua.ReadOnly(map[string]lua.Value{"__index": index}, nil, nil)
	}
	return &lua.Environment{
		Globals:    lua.ReadOnly(globals, readOnlyMeta(lua.Builtin(missing)), func(self *lua.Table) { globals["_G"] = lua.Of(self) }),
		StringMeta: readOnlyMeta(globals["string"]),
	}
}
