package script

import (
	"strings"
	"sync"

	"github.com/zraft/zraft/fsm/internal/lua"
	"github.com/zraft/zraft/fsm/internal/lua/library"
)

var environment = sync.OnceValue(func() *lua.Environment {
	redis := library.Module(map[string]func(lua.Args){
		"call": func(a lua.Args) {
			if v, failed := call(a); failed {
				a.Throw(v)
			} else {
				a.Push(v)
			}
		},
		"pcall": func(a lua.Args) {
			v, _ := call(a)
			a.Push(v)
		},
		"error_reply": errorReply, "status_reply": statusReply, "sha1hex": sha1Hex, "setresp": setResp,
		"log": log, "set_repl": setRepl, "acl_check_cmd": checkCommand,
		"replicate_commands": func(a lua.Args) { a.Push(lua.Bool(true)) },
		"breakpoint":         func(a lua.Args) { a.Push(lua.Bool(false)) },
		"debug":              func(lua.Args) {},
	}, map[string]lua.Value{
		"LOG_DEBUG": lua.Int(0), "LOG_VERBOSE": lua.Int(1), "LOG_NOTICE": lua.Int(2), "LOG_WARNING": lua.Int(3),
		"REPL_NONE": lua.Int(0), "REPL_AOF": lua.Int(1), "REPL_SLAVE": lua.Int(2), "REPL_REPLICA": lua.Int(2), "REPL_ALL": lua.Int(3),
		"REDIS_VERSION": lua.String("7.4.0"), "REDIS_VERSION_NUM": lua.Int(0x070400),
	})
	// A clock that goes by the fuel is the same on every replica. By default, it lasts for two seconds.
	const fuelPerSecond = 5e7
	clock := func(a lua.Args) { a.Push(lua.Number(float64(1<<40-a.Fuel) / fuelPerSecond)) }
	return library.New(map[string]lua.Value{"redis": redis, "os": library.Module(map[string]func(lua.Args){"clock": clock}, nil)}, missingGlobal)
})

func missingGlobal(a lua.Args) {
	name, ok := a.ToText(a.At(2))
	if !ok {
		a.Fail("Second argument to luaProtectedTableError must be a string or number")
	}
	if v := a.Global(name); !v.IsNil() {
		a.Push(v)
		return
	}
	a.Fail("Script attempted to access nonexistent global variable '" + name + "'")
}

func errorTable(t *lua.Thread, message string) lua.Value { return single(t, "err", t.String(message)) }

func throw(a lua.Args, message string) { a.Throw(errorTable(a.Thread, "ERR "+message)) }

// arguments returns those of a command, which are good until the next, or what is wrong with them.
func arguments(a lua.Args) (args [][]byte, problem string) {
	x := current(a)
	if x.args, x.text = x.args[:0], x.text[:0]; len(a.Values) == 0 {
		return nil, "Please specify at least one argument for this redis lib call"
	}
	for _, v := range a.Values {
		var ok bool
		start := len(x.text)
		if x.text, ok = appendArgument(a.Thread, x.text, v); !ok {
			return nil, "Lua redis lib command arguments must be strings or integers"
		}
		x.args = append(x.args, x.text[start:len(x.text):len(x.text)])
	}
	return x.args, ""
}

func call(a lua.Args) (result lua.Value, failed bool) {
	const callSteps, bytesPerStep = 10, 128
	x, budget := current(a), Budget{a.Run}
	budget.Spend(callSteps)
	args, problem := arguments(a)
	if problem != "" {
		return errorTable(a.Thread, "ERR "+problem), true
	}
	reply := x.host.Call(args, x.resp3, budget)
	data, err := reply.Bytes(min(a.Memory, budget.Steps()*bytesPerStep))
	if err != nil { // and one of these ends the script
		a.Allocate(min(a.Memory, budget.Steps()*bytesPerStep) + 1)
		budget.Spend(budget.Steps() + 1)
	}
	// A reply may show its arguments, so it is copied before they are used again.
	return (&parser{a.Thread, data}).value(), reply.IsError()
}

func checkCommand(a lua.Args) {
	args, problem := arguments(a)
	if problem != "" {
		throw(a, problem)
	}
	allowed, known := current(a).host.Permits(args)
	if !known {
		throw(a, "Invalid command passed to redis.acl_check_cmd()")
	}
	a.Push(lua.Bool(allowed))
}

const wrongArguments = "ERR wrong number or type of arguments"

func errorReply(a lua.Args) {
	message, ok := a.At(1).Text()
	message = strings.TrimPrefix(untilNUL(message), "-")
	switch code, rest, coded := strings.Cut(message, " "); {
	case !ok || len(a.Values) != 1:
		message = wrongArguments
	case coded:
		message = code + " " + strings.Trim(rest, "\r\n")
	default:
		message = "ERR " + strings.Trim(message, "\r\n")
	}
	if s, _ := a.At(1).Text(); len(s) > len(message) {
		a.SpendBytes(len(s))
	}
	a.Push(errorTable(a.Thread, message))
}

func statusReply(a lua.Args) {
	if a.At(1).Type() != "string" || len(a.Values) != 1 {
		a.Push(errorTable(a.Thread, wrongArguments))
	} else {
		a.Push(single(a.Thread, "ok", a.At(1)))
	}
}

func sha1Hex(a lua.Args) {
	if len(a.Values) != 1 {
		throw(a, "wrong number of arguments")
	}
	s, _ := a.ToText(a.At(1))
	a.Spend(3*FuelPerStep + len(s)/2)
	a.Push(a.String(SHA([]byte(s))))
}

func setResp(a lua.Args) {
	if len(a.Values) != 1 {
		throw(a, "redis.setresp() requires one argument.")
	}
	version, _ := a.ToNumber(a.At(1))
	if n := lua.Truncate(version); n != 2 && n != 3 {
		throw(a, "RESP version must be 2 or 3.")
	}
	current(a).resp3 = version >= 3
}

// log writes nothing: every replica would, and again at each start.
func log(a lua.Args) {
	level, ok := a.ToNumber(a.At(1))
	switch n := lua.Truncate(level); {
	case len(a.Values) < 2:
		throw(a, "redis.log() requires two arguments or more.")
	case !ok:
		throw(a, "First argument must be a number (log level).")
	case n < 0 || n > 3:
		throw(a, "Invalid debug level.")
	}
}

// setRepl changes nothing, since every replica runs the whole script.
func setRepl(a lua.Args) {
	if len(a.Values) != 1 {
		throw(a, "redis.set_repl() requires one argument.")
	}
	if flags, _ := a.ToNumber(a.At(1)); lua.Truncate(flags)&^3 != 0 {
		throw(a, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
	}
}
