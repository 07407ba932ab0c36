package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/command/commandtest"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/resp/resptest"
)

func encodeLines(lines ...string) (ops []byte) {
	for _, line := range lines {
		ops = op(strings.Fields(line)...).Append(ops)
	}
	return ops
}

func transaction(lines ...string) []byte {
	return append(Watches(nil).Begin(len(lines)).Append(nil), encodeLines(lines...)...)
}

func (r *replica) run(b Batch, interest Interest) []resp.Reply {
	r.t.Helper()
	b.Time, b.Level = r.now, max(b.Level, FirstLevel)
	replies, err := r.Run(b, interest)
	if err != nil {
		r.t.Fatal(err)
	}
	return replies
}

func (r *replica) fill(key string, members int) {
	words := []string{"ZADD", key}
	for i := range members {
		words = append(words, strconv.Itoa(i), "m"+strconv.Itoa(i))
	}
	r.do(words...)
}

// A command whose cost is left out must be one that takes only a search for each argument.
func TestEveryCommandHasBeenWeighed(t *testing.T) {
	perArgument := strings.Fields("set setex psetex blpop brpop lmove blmove rpoplpush brpoplpush flushdb flushall object|encoding")
	for _, cmd := range table {
		if cmd.Run != nil && cmd.Cost == nil && !cmd.Has(command.Fast) && !slices.Contains(perArgument, cmd.Name) {
			t.Errorf("what does the worst %s cost?", cmd.Name)
		}
	}
}

func TestTheWorstOfEachKindIsRefused(t *testing.T) {
	r := newReplica(t)
	r.fill("z", 30_000)
	r.do("ZADD", "z", "-1", strings.Repeat("x", 2<<20))
	r.do("SET", "tiny", "1e-4000")
	r.do("SET", strings.Repeat("a", 20_000), "v")
	for i := range 5000 {
		r.do("SET", strconv.Itoa(i), "v")
	}
	r.propose("0") // which the first of these would do, even though it is refused
	before := encode(t, r.Freeze())
	for _, line := range []string{
		"ZUNIONSTORE d 1 z", "ZINTERSTORE d 2 z z", "ZDIFFSTORE d 2 z z", "ZUNION 1 z", "ZINTER 2 z z", "ZDIFF 2 z z", "ZINTERCARD 2 z z",
		"ZRANGESTORE d z 1 -1", "ZRANGESTORE d z 0 0", "COPY z d", "ZREMRANGEBYRANK z 1 -1", "ZREMRANGEBYSCORE z 0 inf",
		"ZPOPMIN z 20000", "ZMPOP 2 missing z MAX COUNT 20000", "BZMPOP 0 1 z MIN COUNT 20000", "ZSCAN z 0 COUNT 20000",
		"KEYS *", "SCAN 0 COUNT 4500", "ZSCAN z 0 COUNT 3000 MATCH *" + strings.Repeat("?", 30) + "x" + strings.Repeat("[^z]", 30), "INCRBYFLOAT tiny 1",
		"DEL" + strings.Repeat(" z", 5000),
	} {
		replies := r.run(Batch{Ops: encodeLines(line), Level: MaxLevel, Limits: Limits{Work: 3100}}, AllReplies)
		if got := parse(t, replies[0]).Text; !strings.HasPrefix(got, "ERR") || !strings.Contains(got, "the limit is 3100 (--max-work)") {
			t.Errorf("%.50s gives %.100q", line, got)
		}
	}
	if !bytes.Equal(before, encode(t, r.Freeze())) {
		t.Error("a refused command changed the data")
	}
}

func TestATransactionIsRefusedWhole(t *testing.T) {
	r := newReplica(t)
	r.fill("z", 20_000)
	copies := []string{"SET first 1"}
	for i := range 10 {
		copies = append(copies, fmt.Sprint("ZRANGESTORE copy", i, " z 0 -1"))
	}
	for want, limits := range map[string]Limits{"--max-work": {Work: 100_000}, "OOM": {Memory: 2 << 20}} {
		replies := r.run(Batch{Ops: append(transaction(copies...), encodeLines("DBSIZE")...), Level: MaxLevel, Limits: limits}, AllReplies)
		if got := parse(t, replies[0]).Text; !strings.Contains(got, want) || replies[len(replies)-1].Int() != 1 {
			t.Errorf("under %+v it gives %q, and leaves %d keys", limits, got, replies[len(replies)-1].Int())
		}
	}
	// What cannot be foreseen is stopped as it happens.
	replies := r.run(Batch{Ops: transaction("COPY z a", "ZUNIONSTORE b 9 a a a a a a a a a"), Level: MaxLevel, Limits: Limits{Work: 100_000}}, AllReplies)
	if replies[1].Int() != 1 || !replies[2].IsError() {
		t.Errorf("got %s and %s", parse(t, replies[1]), parse(t, replies[2]))
	}
}

func TestAShareCutsOnlyBetweenUnits(t *testing.T) {
	r := newReplica(t)
	r.fill("z", 1000)
	const heavy = "ZUNIONSTORE d 1 z"
	for want, ops := range map[int][]byte{
		1: encodeLines(heavy, "INCR n"),
		2: encodeLines("INCR n", "ZINTERCARD 1 z", "INCR n"),
		3: append(transaction(heavy, heavy), encodeLines("INCR n")...),
		4: append(AppendJoined(nil, encodeLines(heavy, heavy, "INCR n", heavy)), encodeLines("INCR n")...),
	} {
		if got := r.run(Batch{Ops: ops, Level: MaxLevel, Share: 500}, AllReplies); len(got) != want {
			t.Errorf("%d operations of %q ran, want %d", len(got), ops, want)
		}
	}
}

// Replicas differ in which replies they build, and in what they have freed. That
// must not change what they refuse, or where they cut a batch.
func TestReplicasKeepToLimitsAlike(t *testing.T) {
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	g, commands := commandtest.Generator{Rand: rng, Members: 1000}, dataCommands()
	origin, leader, follower := newReplica(t), newReplica(t), newReplica(t)
	refusals, cuts := 0, 0
	for round := range 80 {
		b, count := Batch{Level: MaxLevel, Share: 20_000}, 0
		add := func(words ...string) {
			if o := op(words...); Check(o.Append(nil)) == nil {
				b.Ops, count = o.Append(b.Ops), count+1
			}
		}
		for i := range rng.IntN(2) * rng.IntN(3000) { // more than one batch frees
			add("PSETEX", fmt.Sprint("brief", round, ":", i), "700", "v")
			add("LB.SUBMIT", fmt.Sprint("b", i%3), g.Member(), "1", "ID", strconv.Itoa(i))
		}
		add("LB.CREATE", fmt.Sprint("b", rng.IntN(3)), "RESET", "2", "DEDUP", "1")
		for range 30 {
			add(g.Command(commands[rng.IntN(len(commands))])...)
			add("ZADD", "z1", g.Score(), g.Member())
		}
		b.Limits = Limits{Memory: int64(max(follower.Bytes()+rng.IntN(2000)-1000, 1) * (1 + rng.IntN(2)*9)), Work: 300}
		now := origin.now + int64(rng.IntN(900))
		origin.now, leader.now, follower.now = now, now, now
		replies := origin.run(b, AllReplies)
		leader.run(b, LightReplies)
		follower.run(b, NoReplies)
		if len(replies) < count {
			cuts++
		}
		if slices.ContainsFunc(replies, func(r resp.Reply) bool { return r.IsError() && string(r.ErrorCode()) == "OOM" }) {
			refusals++
		}
		if want := encode(t, origin.Freeze()); !bytes.Equal(want, encode(t, leader.Freeze())) || !bytes.Equal(want, encode(t, follower.Freeze())) {
			t.Fatalf("the replicas differ after round %d", round)
		}
		follower.reload()
	}
	if refusals == 0 || cuts == 0 {
		t.Errorf("only %d batches met the memory limit, and %d were cut", refusals, cuts)
	}
}

func TestACostlyReadRunsOnAFrozenCopy(t *testing.T) {
	r := newReplica(t)
	r.fill("z", LightSteps)
	for i := range LightSteps + 1 {
		r.apply(op("SET", strconv.Itoa(i), "v", "EX", "99"))
	}
	for _, ops := range [][]byte{
		encodeLines("ZINTERCARD 2 z z"), encodeLines("KEYS 4999?"), encodeLines("ZSCAN z 0 COUNT 99999 MATCH m77"),
		encodeLines("MGET" + strings.Repeat(" 7", LightSteps)), transaction("ZSCORE z m7", "DBSIZE", "ZDIFF 2 z z", "TTL 7"),
	} {
		if _, err := r.Query(Query{Ops: ops, Light: true}); !errors.Is(err, ErrCostly) {
			t.Errorf("%.40q as a light query gives %v", ops, err)
		}
		if r.run(Batch{Ops: ops}, LightReplies) != nil {
			t.Errorf("a leader ran %.40q for another node", ops)
		}
		want := r.run(Batch{Ops: ops}, AllReplies)
		part, _ := r.excerpt(ops)
		direct, err := r.Query(Query{Ops: append(slices.Clip(ops), encodeLines("GET later")...), Divisible: true})
		r.apply(op("ZADD", "z", "0", "m7"), op("DEL", "49991"), op("EXPIRE", "7", "5"))
		frozen, _ := r.reading(part, Query{}).answer(Query{Ops: ops})
		r.apply(op("ZADD", "z", "7", "m7"), op("SET", "49991", "v"), op("EXPIRE", "7", "99"))
		for i := range want {
			if err != nil || len(direct) != len(want) || parse(t, direct[i]).Raw != parse(t, want[i]).Raw || parse(t, frozen[i]).Raw != parse(t, want[i]).Raw {
				t.Errorf("%.40q: reply %d differs (%v)", ops, i, err)
			}
		}
	}
}

func TestTheRepliesOfATransactionShareOneBound(t *testing.T) {
	r := newReplica(t)
	r.do("SET", "k", strings.Repeat("v", 250))
	replies, err := r.Query(Query{Ops: transaction(slices.Repeat([]string{"MGET" + strings.Repeat(" k", 100_000)}, 12)...)})
	if err != nil || replies[1].IsError() || !strings.Contains(parse(t, replies[12]).Text, "larger than 256 MiB") {
		t.Errorf("replies of 300 MB were built (%v)", err)
	}
}

func TestABackupIsMeasuredBeforeItIsRestored(t *testing.T) {
	source := newReplica(t)
	source.fill("z", 30_000)
	source.apply(op("SET", "s", strings.Repeat("v", 1<<20)), op("HSET", "h", "f", "v"), op("LB.CREATE", "b", "RANKS", "DENSE"),
		op("LB.SUBMIT", "b", "ada", "1", "ID", "x"), op("LB.SUBMIT", "b", "bob", "1"))
	var file bytes.Buffer
	if err := source.Freeze().WriteBackup(&file); err != nil {
		t.Fatal(err)
	}
	if size, err := MeasureBackup(bytes.NewReader(file.Bytes())); err != nil || size != int64(source.Bytes()) {
		t.Errorf("a backup of %d bytes measures %d (%v)", source.Bytes(), size, err)
	}
	for limit, want := range map[int64]string{1 << 20: "OOM the backup holds 2.1 MiB of data, and --max-memory is 1.0 MiB; nothing was changed", 3 << 20: "OK"} {
		r := newReplica(t)
		r.do("SET", "old", "v")
		ops := op("ZRAFT", "RESTORE", "id", "FORCE").Append(op("ZRAFT", "UPLOAD", "id", "0", file.String()).Append(nil))
		got := parse(t, r.run(Batch{Ops: ops, Level: MaxLevel, Limits: Limits{Memory: limit}}, AllReplies)[1]).Text
		if restored := r.Bytes() == source.Bytes(); got != want || restored != (want == "OK") || restored == (r.do("EXISTS", "old").Text == "1") {
			t.Errorf("under %d bytes it gives %q, and leaves %d bytes", limit, got, r.Bytes())
		}
	}
}

func TestTheFirstLevelLacksWhatCameLater(t *testing.T) {
	r := newReplica(t)
	for _, ops := range [][]byte{encodeLines("GETSET k v"), AppendJoined(nil, encodeLines("GET k", "GET k"))} {
		if FirstLevel.Check(ops) == nil || MaxLevel.Check(ops) != nil {
			t.Errorf("%q is not of level 2", ops)
		}
	}
	replies := r.run(Batch{Ops: encodeLines("LB.SUBMIT b nocreate 1 META nocreate", "LB.SUBMIT b ada 1 ID x NOCREATE", "LB.RANK b ada")}, AllReplies)
	if replies[0].IsError() || !strings.Contains(parse(t, replies[1]).Text, "LB.SUBMIT with NOCREATE needs level 2") || !replies[2].IsNull() {
		t.Errorf("got %s, %s and %s", parse(t, replies[0]), parse(t, replies[1]), parse(t, replies[2]))
	}
}

// Any transaction of reads may turn out costly, and then runs on an excerpt.
func TestAnExcerptAnswersAsTheStateDoes(t *testing.T) {
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	g, commands, r := commandtest.Generator{Rand: rng, Members: 400}, dataCommands(), newReplica(t)
	draw := func(flags command.Flags) Op {
		for {
			o := op(g.Command(commands[rng.IntN(len(commands))])...)
			if cmd, err := Lookup(o.Args); err == nil && cmd.Has(flags) {
				return o
			}
		}
	}
	for range 1500 {
		r.fill("z1", 200)
		watches := Watches(nil).Add(r.reply(op("WATCH", "missing")))
		r.apply(draw(command.Write), draw(command.Write))
		q := Query{Ops: draw(command.Read).Append(draw(command.Read).Append(watches.Begin(2).Append(nil))), Stale: true}
		draws := r.draws.Load()
		want, _ := r.Query(q)
		part, _ := r.excerpt(q.Ops)
		r.apply(draw(command.Write), draw(command.Write), draw(command.Write))
		r.draws.Store(draws) // so that random reads agree too
		got, _ := r.reading(part, q).answer(q)
		for i := range want {
			if a, b := parse(t, got[i]).Raw, parse(t, want[i]).Raw; a != b {
				t.Fatalf("%q: got %q, want %q", q.Ops, a, b)
			}
		}
	}
}

func TestACostlyReadAmongWritesRunsWhenItIsSent(t *testing.T) {
	r := newReplica(t)
	r.fill("z", LightSteps)
	replies := r.run(Batch{Ops: transaction("ZREM z m1", "ZINTERCARD 2 z z", "DEL z")}, AllReplies)
	if replies[2].Int() != 0 || parse(t, replies[2]).Text != strconv.Itoa(LightSteps-1) {
		t.Errorf("got %d at once, and %s when sent", replies[2].Int(), parse(t, replies[2]))
	}
}

func TestSmallWritesInATransactionArePrechecked(t *testing.T) {
	for _, format := range []string{"SET k%d v", "INCR k%d", "SADD k%d m", "ZINCRBY z 1 m%d", "HINCRBY h f%d 1", "LB.CREATE k%d", "LB.SUBMIT b m%d 1 ID x"} {
		for _, n := range []int{3000, 10_000, 30_000, 70_000} {
			lines := make([]string, n)
			for i := range lines {
				lines[i] = fmt.Sprintf(format, i)
			}
			replies := newReplica(t).run(Batch{Ops: transaction(lines...), Level: MaxLevel, Limits: Limits{Memory: 1 << 20}}, AllReplies)
			if slices.ContainsFunc(replies[1:], resp.Reply.IsError) || n == 3000 && replies[0].IsError() {
				t.Errorf("%d times %q was refused in part, or for nothing", n, format)
			}
		}
	}
}

func TestVettingSeesThroughATransactionsOwnWrites(t *testing.T) {
	r := newReplica(t)
	r.fill("z", 10_000)
	bomb := "ZUNIONSTORE d 1000" + strings.Repeat(" y", 1000)
	for want, lines := range map[bool][]string{true: {"RENAME z y", bomb}, false: {"ZADD y 1 a", "ZINCRBY z 1 a", bomb, "ZUNIONSTORE e 2 z d", "ZINTERSTORE f 2 e z"}} {
		if err := r.Vet(encodeLines(lines...), Limits{Work: 1_000_000}); (err != nil) != want {
			t.Errorf("%.40q gives %v", lines, err)
		}
	}
}

func TestRepliesThatShareLargeThingsHoldLittle(t *testing.T) {
	r := newReplica(t)
	for i := range 300 {
		r.do("HSET", strings.Repeat("h", 1<<20), strconv.Itoa(i), strings.Repeat("v", 40_000))
	}
	r.do("COPY", strings.Repeat("h", 1<<20), "h", "DB", "1")
	for db, line := range []string{"RANDOMKEY", "HGETALL h"} {
		read := op(strings.Fields(line)...)
		read.DB = db
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := r.Query(Query{Ops: bytes.Repeat(read.Append(nil), 3000), Divisible: true})
		if runtime.ReadMemStats(&after); err != nil || after.TotalAlloc-before.TotalAlloc > 32<<20 {
			t.Errorf("a pipeline of %s took %d bytes (%v)", line, after.TotalAlloc-before.TotalAlloc, err)
		}
	}
}

func TestAMovedElementKeepsNoNeighbourInMemory(t *testing.T) {
	const moves, neighbours = 1000, 300
	r, element := newReplica(t), strings.Repeat("e", 200)
	push := append([]string{"RPUSH", "source"}, slices.Repeat([]string{element}, neighbours)...)
	live := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before := live()
	for i := range moves {
		destination := strconv.Itoa(i)
		r.apply(op(push...), op("RPUSH", destination, element, element, element),
			op("LTRIM", "source", "64", "-1"), // to an inner block, whose elements share an allocation
			op("LMOVE", "source", destination, "LEFT", "LEFT"), op("DEL", "source"))
	}
	if held := live() - before; held > moves*20*len(element) || r.do("LLEN", "0").Text != "4" {
		t.Errorf("%d lists of %s elements hold %d bytes", moves, r.do("LLEN", "0"), held)
	}
}
