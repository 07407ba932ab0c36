package fsm

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/zraft/zraft/fsm/internal/rates"
	"github.com/zraft/zraft/fsm/internal/script"
	"github.com/zraft/zraft/internal/costtest"
	"github.com/zraft/zraft/internal/resp"
)

// A luaCase is a statement with placeholders, and the builtin or operator that it is for.
type luaCase struct{ entry, statement string }

var luaCases []luaCase

// addLuaCases adds lines. One that is a call is a case for the builtin that it calls. Any
// other begins with a name and a colon, and what follows is statements.
func addLuaCases(lines string) {
	for line := range strings.Lines(strings.TrimSpace(lines)) {
		line = strings.TrimSpace(line)
		entry, statement, named := strings.Cut(line, ": ")
		if !named {
			entry, statement = line[:strings.IndexByte(line, '(')], line
		}
		luaCases = append(luaCases, luaCase{entry, statement})
	}
}

// program returns a script that works out the values, and then has its host time the statement: once, and then
// as often as the host says. Quick statements come several to a turn, so that the loop counts for little.
func (c luaCase) program(values []string) string {
	var program strings.Builder
	names := make([]string, len(values))
	for i, value := range values {
		names[i] = fmt.Sprint("v", i)
		fmt.Fprintf(&program, "local %s = %s\n", names[i], value)
	}
	statement := "do " + costtest.Fill(c.statement, names) + " end "
	return luaHelpers + program.String() + fmt.Sprintf(`
		local function once() %s end
		redis.call('start')
		local ok, problem = pcall(once)
		local n = redis.call('stop')
		if n == 0 then return problem end
		redis.call('start')
		if ok then pcall(function() for i = 4, n, 4 do %s end for i = 1, n %% 4 do once() end end) else for i = 1, n do pcall(once) end end
		redis.call('stop')
		return problem`, statement, strings.Repeat(statement, 4))
}

// A timingHost is a script's host that starts and stops a watch, and answers any other command with its first argument.
type timingHost struct {
	watch         *costtest.Watch
	steps, memory int // that were left at the start
	running       bool
}

const luaCaseSteps, luaCaseMemory = 3_000_000, 64 << 20

func (h *timingHost) Call(args [][]byte, _ bool, budget script.Budget) resp.Reply {
	var out resp.Writer
	switch string(args[0]) {
	case "start":
		h.steps, h.memory, h.running = budget.Steps(), budget.Memory(), true
		h.watch.Start()
		out.Null()
	case "stop":
		steps := h.steps - budget.Steps()
		h.stop(budget.Steps(), budget.Memory())
		out.Int(h.watch.Repeats(budget.Steps() / max(steps, 1)))
	default:
		out.Bulk(args[0])
	}
	return out.Cut()
}

func (h *timingHost) stop(steps, memory int) {
	h.watch.Stop(h.steps-steps, h.memory-memory)
	h.running = false
}

func (*timingHost) Permits([][]byte) (allowed, known bool) { return true, true }
func (*timingHost) Entropy() uint32                        { return 1 }

func compileLua(t *testing.T, program string) *script.Script {
	s, err := new(script.Store).Compile(script.Sent([]byte(program)), script.MaxBytes)
	if err != nil {
		t.Fatalf("%v in %s", err, program)
	}
	return s
}

// watchLua returns what the statement throws at first, if anything.
func watchLua(t *testing.T, w *costtest.Watch, s *script.Script) resp.Reply {
	var out resp.Writer
	host := &timingHost{watch: w}
	steps, err := s.Run(script.Request{Host: host, Steps: luaCaseSteps, Memory: luaCaseMemory, Rates: rates.Of(uint8(MaxLevel))}, &out)
	if host.running { // it has reached a limit
		host.stop(luaCaseSteps-steps, 0)
	} else if host.steps == 0 {
		t.Fatalf("the values of a case cannot be made: %v", err)
	}
	return out.Cut()
}

func TestCostsOfLua(t *testing.T) {
	check := startCostCheck(t)
	for _, c := range luaCases {
		for values := range luaKinds.Choose(c.statement, 2) {
			if name := costtest.Fill(c.statement, values); check.Wants(name) {
				s := compileLua(t, c.program(values))
				check.Measure(costtest.Case{Entry: c.entry, Name: name, Run: func(w *costtest.Watch) { watchLua(t, w, s) }})
			}
		}
	}
}

func TestEveryBuiltinAndOperatorHasACostCase(t *testing.T) {
	const listing = `
		local names = {}
		for name, v in pairs(_G) do
			if type(v) == 'function' then names[#names + 1] = name end
			for field, f in pairs(type(v) == 'table' and v ~= _G and v or {}) do
				if type(f) == 'function' then names[#names + 1] = name .. '.' .. field end
			end
		end
		return table.concat(names, ' ')`
	const operators = " + - * / % ^ .. == ~= < <= > >= and or not # negation indexing assignment call constructor closure vararg for while repeat"
	wanted := map[string]bool{}
	for _, name := range strings.Fields(newReplica(t).do("EVAL", listing, "0").Text + operators) {
		wanted[name] = true
	}
	if !wanted["cjson.encode"] {
		t.Fatalf("the builtins are only %v", wanted)
	}
	for _, c := range luaCases {
		delete(wanted, c.entry)
		for values := range luaKinds.Choose(c.statement, 0) {
			thrown := watchLua(t, new(costtest.Watch), compileLua(t, c.program(values)))
			if !thrown.IsNull() && !slices.Contains(throwingBuiltins, c.entry) {
				t.Errorf("%s throws %s, so it measures nothing", costtest.Fill(c.statement, values), parse(t, thrown))
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		t.Errorf("%s has no case for \"make costs\"; see addLuaCases", name)
	}
}
