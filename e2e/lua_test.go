//go:build programs

package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

func TestProgramsInLuaRunAsOnRedis(t *testing.T) {
	t.Parallel()
	need(t, "redis-server", "--version")
	_, redis := rig.StartRedis(t, t.TempDir())
	ours, theirs := startCluster(t, 1).Nodes[0].Connect(), rig.Connect(t, redis, "")
	compare := func(program string) {
		t.Helper()
		if got, want := ours.Do("EVAL", program, "1", "k", "a"), theirs.Do("EVAL", program, "1", "k", "a"); got.Raw != want.Raw {
			t.Errorf("%s\n got: %s\nwant: %s", program, got, want)
		}
	}
	written, err := os.ReadFile("testdata/programs.lua")
	if err != nil {
		t.Fatal(err)
	}
	for _, protocol := range []string{"2", "3"} {
		ours.Do("HELLO", protocol)
		theirs.Do("HELLO", protocol)
		for program := range strings.SplitSeq(string(written), "\n\n") {
			compare(program)
		}
		if t.Failed() {
			return
		}
	}
	g := author{rand.New(rand.NewPCG(resptest.Seed(t), 0))}
	for i := 0; i < 1500 && !t.Failed(); i++ {
		compare(g.program())
	}
}

// An author makes up programs that end, and whose results Lua defines.
type author struct{ *rand.Rand }

// expand picks a form, and fills each of its places: N for a number, S for a string,
// B for a condition, P for a pattern and X for a statement. The first few forms have none.
func (g author) expand(kind byte, depth int) string {
	forms := grammar[kind]
	if depth == 0 {
		forms = forms[:4]
	}
	var text strings.Builder
	for form := forms[g.IntN(len(forms))]; form != ""; form = form[1:] {
		if grammar[form[0]] != nil {
			text.WriteString(g.expand(form[0], max(depth-1, 0)))
		} else {
			text.WriteByte(form[0])
		}
	}
	return text.String()
}

var grammar = map[byte][]string{
	'N': {"a", "b", "3", "0.25", "7", "1e9", "-2", "(N + N)", "(N - N)", "N * N", "N / 4", "N % 7", "(N) ^ 2", "- N", "#(S)", "#t", "f(N)", "(t[N] or 1)",
		"math.floor(N)", "math.max(N, N)", "math.fmod(N, 5)", "math.sqrt(math.abs(N))", "(B and N or N)", "(tonumber(S) or 0)", "bit.bxor(N % 999, 77)",
		"((S):find(P) or 0)", "((S):byte(2) or 0)", "select('#', N, N)", "cmsgpack.unpack(cmsgpack.pack(N % 999))", "(struct.unpack('d', struct.pack('d', N)))"},
	'S': {"s", "'ab 12,c'", "'(x)(y.z)'", "'10'", "''", "(S .. S)", "(S .. N % 99)", "(S):sub(N % 9 - 4, N % 9)", "(S):upper()", "(S):reverse()", "(S):rep(2)", "((S):match(P) or 'no') .. ''",
		"((S):gsub(P, '<%0>'))", "((S):gsub(P, string.upper))", "('%5.2f|%d|%-4s'):format(N % 999, N % 999, S)", "tostring(B)", "cjson.encode({S})", "table.concat({S, S}, '-')", "type(N)"},
	'B': {"true", "false", "a < b", "s == '10'", "N <= N", "N ~= N", "(S) < (S)", "not (B)", "(B and B)", "(B or B)"},
	'P': {"'%d+'", "'%a*'", "'.-,'", "'%b()'", "'^.'", "'[^%s]+$'", "'(%w)(%w?)'", "'%f[%w]'", "'[a-c1]'", "'%p'", "'(.)%1'"},
	'X': {"a = a + 1", "a, b = b, a", "t[#t + 1] = a", "table.remove(t)", "a = N", "b = N", "s = (S):sub(1, 20)", "note(N)", "note(S)", "table.insert(t, 1, N)", "if B then X else X end", "X; X", "X; X; X",
		"for i = 1, 3 do b = b + i; X end", "do local a = N; X; note(a) end", "for i, v in ipairs({N, N}) do note(v); X; if B then break end end",
		"note(pcall(function() X; if B then error(S, 0) end; X end))", "(function(...) X; note(select(2, ...)) end)(N, S)",
		"do local c = coroutine.wrap(function() X; coroutine.yield(N); X end); note(c()); X; c() end", "for w in (S):gmatch(P) do note(w) end"},
}

func (g author) program() string {
	return fmt.Sprintf(`local a, b, s, t, out = 1, 2, "ab", {}, {}
local function note(...) for _, v in ipairs({...}) do out[#out + 1] = v ~= v and "nan" or v == 0 and "0" or tostring(v) end end
local function f(x) return x - b end;
%s; %s; note(a, b, s, unpack(t)) return out`, g.expand('X', 4), g.expand('X', 4))
}
