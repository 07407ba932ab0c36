package fsm

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/zraft/zraft/fsm/internal/script"
)

func TestARunawayScriptEndsAtOneStepEverywhere(t *testing.T) {
	const work, memory = "(--max-script-work)", "MiB of memory"
	for program, want := range map[string]string{
		"while true do pcall(function() while true do end end) end":                                    work,
		"while true do redis.call('incr', 'n') end":                                                    work,
		"while true do redis.pcall('keys', ('*a'):rep(20) .. 'b') end":                                 work,
		"coroutine.wrap(function() while true do end end)()":                                           work,
		"return ('a'):rep(40):find(('a*'):rep(30) .. 'b')":                                             work,
		"local t = {} for i = 1, 60 do t = {t, t} end return t":                                        work,
		"local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)":                          work,
		"while true do loadstring(('x=1 '):rep(9999)) end":                                             work,
		"local f = ('a'):gmatch('[' .. ('a'):rep(5e5)) while true do pcall(f) end":                     work,
		"return " + strings.Repeat("(", 50) + "f" + strings.Repeat(strings.Repeat("+1", 1900)+")", 50): "too many syntax levels",
		"return {" + strings.Repeat("4e-324,", 9999) + "}":                                             "too complex",
		"return ('x'):rep(1e10)":                                                                       memory,
		"return struct.pack('c999999999', '')":                                                         "",
		"local function f() return 1 + f() end return f()":                                             "stack overflow",
		"local function f() return ('x'):gsub('x', f) end return f()":                                  "stack overflow",
		"return " + strings.Repeat("{", 100_000):                                                       "too many syntax levels",
		"return cjson.decode(('['):rep(1e5))":                                                          "too many nested",
		"return cmsgpack.unpack(('\\145'):rep(1e5))":                                                   "",
		"return unpack({}, 1, 1e9)":                                                                    "too many results",
		strings.Repeat(" ", script.MaxBytes+1):                                                         "the limit is 1048576",
	} {
		origin, other := newReplica(t), newReplica(t)
		b := Batch{Ops: op("EVAL", program, "0").Append(op("SET", strings.Repeat("a", 500), "v").Append(nil)), Level: MaxLevel, Limits: Limits{Script: 200_000}}
		other.run(b, NoReplies)
		if reply := origin.run(b, AllReplies)[1]; !reply.IsError() || !strings.Contains(reply.Message(), want) {
			t.Errorf("%.60s gives %.200s, want %s", program, parse(t, reply), want)
		}
		if !bytes.Equal(encode(t, origin.Freeze()), encode(t, other.Freeze())) {
			t.Errorf("the replicas differ after %.60s", program)
		}
	}
}

func TestScriptsAreEvictedByTheirLastUse(t *testing.T) {
	r := newReplica(t)
	loaded, used, unused := r.do("SCRIPT", "LOAD", "return 'a'").Text, script.SHA([]byte("return 0")), script.SHA([]byte("return 1"))
	for i := range 501 {
		if r.do("EVAL", fmt.Sprint("return ", i), "0"); i == 100 {
			r.do("EVALSHA", used, "0")
			r.reload()
		}
	}
	if got := r.do("SCRIPT", "EXISTS", loaded, used, unused).String(); got != "[1 1 0]" {
		t.Errorf("got %s", got)
	}
	for i := range 17 {
		r.do("SCRIPT", "LOAD", fmt.Sprint("return ", i, strings.Repeat(" ", script.MaxBytes-20)))
	}
	if r.reload(); len(r.scripts.Freeze()) != 16 {
		t.Errorf("%d scripts are kept", len(r.scripts.Freeze()))
	}
}

func TestALongReadOnlyScriptSeesOneMoment(t *testing.T) {
	r := newReplica(t)
	r.fill("z", 1000)
	q := Query{Ops: op("EVAL_RO", "for i = 1, 1e6 do end return redis.call('zscore', 'z', 'm7')", "0").Append(nil)}
	part, release := r.excerpt(q.Ops)
	defer release()
	r.apply(op("ZADD", "z", "9999", "m7"), op("ZREMRANGEBYRANK", "z", "0", "500"))
	if replies, _ := r.reading(part, q).answer(q); parse(t, replies[0]).Text != "7" {
		t.Errorf("got %s", parse(t, replies[0]))
	}
	if replies, _ := r.Query(q); parse(t, replies[0]).Text != "9999" {
		t.Errorf("got %s", parse(t, replies[0]))
	}
}

// fuzzScript runs inputs within small limits. Whatever they are, it insists on one well-formed reply.
func fuzzScript(f *testing.F, program string, seeds ...string) {
	for _, seed := range seeds {
		f.Add(seed, "a(b) 12")
	}
	f.Fuzz(func(t *testing.T, input, other string) {
		b := Batch{Ops: op("EVAL", cmp.Or(program, input), "0", input, other).Append(nil), Level: MaxLevel, Limits: Limits{Script: 20_000}}
		if a, b := parse(t, newReplica(t).run(b, AllReplies)[0]), parse(t, newReplica(t).run(b, AllReplies)[0]); a.Raw != b.Raw {
			t.Errorf("one run gives %s, and another %s", a, b)
		}
	})
}

func FuzzLua(f *testing.F) {
	programs, err := os.ReadFile("../e2e/testdata/programs.lua")
	if err != nil {
		f.Fatal(err)
	}
	fuzzScript(f, "", strings.Split(string(programs), "\n\n")...)
}

func FuzzLuaPatterns(f *testing.F) {
	fuzzScript(f, "local p, s = unpack(ARGV) return {{s:find(p)}, {s:gmatch(p)()}, {s:gsub(p, s)}, p:format(s, 1, 2)}", "(%a)%b()", "^[%d-z]-%f[%w]()$", "%5s%d%1")
}

func FuzzLuaJSON(f *testing.F) {
	fuzzScript(f, "return cjson.encode(cjson.decode(ARGV[1]))", `{"a":[1e3,null,"\ud83d\ude00"],"b":true}`)
}

func FuzzLuaMessagePack(f *testing.F) {
	fuzzScript(f, "return cmsgpack.pack(cmsgpack.unpack(ARGV[1]))", "\x93\x01\xa1x\x81\xc3\xcb12345678", "\xdd\xff\xff\xff\xff")
}

func FuzzLuaStruct(f *testing.F) {
	fuzzScript(f, "return {pcall(struct.size, ARGV[1]), struct.pack(ARGV[1], struct.unpack(ARGV[1], ARGV[2]))}", ">!4bI2c2", "Bc0", "xs")
}
