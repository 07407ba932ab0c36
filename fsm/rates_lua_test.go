package fsm

import (
	"bytes"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/fsm/internal/script"
	"github.com/zraft/zraft/internal/resp/resptest"
)

const outOfWork, outOfMemory = "(--max-script-work)", "limit of 64 MiB of memory"

// leastScriptMemory gives a script 64 MiB.
var leastScriptMemory = Limits{Memory: 32 << 20}

func evalWithLeastMemory(t *testing.T, program string, args ...string) (text string, steps int) {
	o := newReplica(t).counted(leastScriptMemory, op(append([]string{"EVAL", program, "0"}, args...)...).Append(nil))
	return parse(t, o.replies[0]).Text, o.steps
}

func TestStringsGrowSideBySideAndAtEitherEnd(t *testing.T) {
	for loop, want := range map[string]string{
		"a = a .. x  b = b .. y":                     "1200000",
		"a = x .. a  b = '(' .. b .. y":              "1206000",
		"t[i % 9] = (t[i % 9] or '') .. x  a = t[0]": "66600",
		"a = a .. x  b = (b .. y) .. 0":              "1206000",
	} {
		got, steps := evalWithLeastMemory(t, "local a, b, t, x, y = '', '', {}, ('x'):rep(100), ('y'):rep(100) for i = 1, 6000 do "+loop+" end return #(a or '') + #b")
		if got != want || steps > 100_000 {
			t.Errorf("%s gives %.80s in %d steps", loop, got, steps)
		}
	}
}

// Strings that share an allocation must never see each other's additions.
func TestAGrowingStringLeavesItsEarlierValuesAlone(t *testing.T) {
	const program = `
		math.randomseed(ARGV[1])
		local grown, copied = {('s'):rep(250)}, {('s'):rep(250)}
		for i = 2, 2000 do
			local from = math.random(3) > 1 and i - 1 or math.random(math.max(i - 5, 1), i - 1)
			local front, back = tostring(i):rep(math.random(0, 1)), tostring(-i):rep(math.random(0, 2))
			grown[i], copied[i] = front .. grown[from] .. back, table.concat({front, copied[from], back})
		end
		local keys = {}
		for i = 1, #grown do
			keys[grown[i]] = true
			if grown[i] ~= copied[i] or not keys[copied[i]] or tonumber(grown[i]) then return i end
		end
		return 'equal'`
	if got, _ := evalWithLeastMemory(t, program, strconv.FormatUint(resptest.Seed(t)%1e9, 10)); got != "equal" {
		t.Errorf("string %s differs", got)
	}
}

func TestNoStringIsComparedOrCopiedForFree(t *testing.T) {
	// Adding nothing takes nothing, so this has no room for a copy to compare with, and needs none.
	if got, _ := evalWithLeastMemory(t, "local s = ('a'):rep(4e7) for i = 1, 1e5 do local x = s .. '' end return 'done'"); got != "done" {
		t.Errorf("got %s", got)
	}
	// A string that only equals a growing one is copied, and pays for that.
	const twins = "local grown = ('a'):rep(1e6) .. 'a' grown = grown .. 'a' local twin = ('a'):rep(#grown) "
	_, forGrown := evalWithLeastMemory(t, twins+"local x = grown .. 'b'")
	if _, forTwin := evalWithLeastMemory(t, twins+"local x = twin .. 'b'"); forTwin-forGrown < 1e6/160 {
		t.Errorf("adding to the twin takes %d steps, and to the string itself %d", forTwin, forGrown)
	}
}

func TestTheStacksOfBuiltinsCountInACoroutine(t *testing.T) {
	const prelude = `
		local function guarded(n) if n > 0 then pcall(guarded, n - 1) end end
		local subject, pattern, json, packed, source = ('a'):rep(4990), ('a?'):rep(4990), ('['):rep(990), ('\145'):rep(3990), ('('):rep(190)
		local nested = {} for i = 1, 1001 do nested = {nested} end`
	// Without its stack, each of these fits the memory.
	for call, coroutines := range map[string]int{
		"subject:match(pattern)": 100, "pcall(cjson.encode, nested)": 400, "pcall(cjson.decode, json)": 200,
		"pcall(cmsgpack.unpack, packed)": 50, "guarded(190)": 170, "loadstring(source)": 400, "": 1000,
	} {
		got, _ := evalWithLeastMemory(t, fmt.Sprintf("%s for i = 1, %d do coroutine.wrap(function() %s coroutine.yield() end)() end", prelude, coroutines, call))
		if strings.Contains(got, outOfMemory) != (call != "") {
			t.Errorf("%d coroutines that call %q give %q", coroutines, call, got)
		}
	}
}

func TestEachHopThroughAMetatableTakesFuel(t *testing.T) {
	const chain = "local t = {1} for i = 1, 90 do t = setmetatable({nil}, {__index = t, __newindex = t}) end for i = 1, 1000 do "
	for _, statement := range []string{"local x = t[1]", "t[1] = 1"} {
		if _, steps := evalWithLeastMemory(t, chain+statement+" end"); steps < 90*1000/4 {
			t.Errorf("%s takes %d steps", statement, steps)
		}
	}
}

func TestALongResultTakesNoMoreMemoryThanItCounts(t *testing.T) {
	for _, program := range []string{
		"return #('x'):rep(1e5):gsub('.', ('y'):rep(1000))",
		"return #('x'):rep(3e4):gsub('.', ('y'):rep(1000))",
		"local t = {} for i = 1, 6e4 do t[i] = '' end return #table.concat(t, ('y'):rep(1000))",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		evalWithLeastMemory(t, program)
		if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 80<<20 {
			t.Errorf("%s allocates %d MiB of 64", program, (after.TotalAlloc-before.TotalAlloc)>>20)
		}
	}
}

func TestCompilingCountsWhateverAReplicaHasCompiled(t *testing.T) {
	const tokens = 30_000
	warm, cold := newReplica(t), newReplica(t)
	var calls []string
	for i := range 5 {
		body := fmt.Sprint(strings.Repeat("do end ", tokens/2), "return redis.call('incrby', 'n', ", i, ")")
		calls = append(calls, "EVALSHA "+warm.do("SCRIPT", "LOAD", body).Text+" 0")
		cold.do("SCRIPT", "LOAD", body)
	}
	stored := cold.scripts.Freeze()
	cold.scripts = script.Store{}
	cold.scripts.Restore(stored)

	limits := Limits{Script: 7 * tokens}
	rotating, repeating := transaction(slices.Repeat(calls, 20)...), transaction(slices.Repeat(calls[:2], 20)...)
	for _, ops := range [][]byte{rotating, repeating} {
		a, b := warm.counted(limits, ops), cold.counted(limits, ops)
		if a.steps != b.steps || a.steps < 4*tokens || a.steps > 10*tokens || !bytes.Equal(encode(t, warm.Freeze()), encode(t, cold.Freeze())) {
			t.Errorf("one replica counts %d steps, and another %d", a.steps, b.steps)
		}
		last := parse(t, a.replies[len(a.replies)-1]).Text
		if parse(t, a.replies[2]).Kind != ':' || strings.Contains(last, outOfWork) != bytes.Equal(ops, rotating) {
			t.Errorf("the last script gives %s", last)
		}
	}
	// A pipeline pays once towards its share, so that long scripts do not cut it short.
	if replies := warm.run(Batch{Ops: encodeLines(slices.Repeat(calls[:1], 20)...), Level: MaxLevel, Share: 5 * tokens}, AllReplies); len(replies) != 20 {
		t.Errorf("only %d scripts ran", len(replies))
	}
}

func TestACompiledScriptCountsTowardsItsMemory(t *testing.T) {
	r, ops := newReplica(t), op("EVAL", strings.Repeat("f();", 140_000), "0").Append(nil)
	cold := r.counted(leastScriptMemory, ops)
	roomy := r.counted(Limits{}, ops)
	warm := r.counted(leastScriptMemory, ops)
	for i, want := range []string{outOfMemory, "nonexistent global", outOfMemory} {
		if got := []outcome{cold, roomy, warm}[i].replies[0].Message(); !strings.Contains(got, want) {
			t.Errorf("run %d gives %s", i, got)
		}
	}
	if cold.steps != warm.steps {
		t.Errorf("it takes %d steps, and %d once it has been compiled", cold.steps, warm.steps)
	}
}

func TestAReadOnlyScriptHasTheMemoryOfAnyOther(t *testing.T) {
	r, ops := newReplica(t), op("EVAL_RO", "return #('x'):rep(7e7)", "0").Append(nil)
	queried, err := r.Query(Query{Ops: ops, Memory: leastScriptMemory.Memory})
	if err != nil {
		t.Fatal(err)
	}
	batched := r.run(Batch{Ops: ops, Level: MaxLevel, Limits: leastScriptMemory}, AllReplies)
	for where, text := range map[string]string{"a query": parse(t, queried[0]).Text, "a batch": parse(t, batched[0]).Text} {
		if !strings.Contains(text, outOfMemory) {
			t.Errorf("in %s, got %q", where, text)
		}
	}
}
