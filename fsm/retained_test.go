package fsm

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/resp"
)

// retained returns by how much the live heap grows while f runs and its result is kept.
func retained[T any](f func() T) (result T, bytes int) {
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	result = f()
	runtime.GC()
	runtime.ReadMemStats(&after)
	return result, int(after.HeapAlloc) - int(before.HeapAlloc)
}

func TestAScriptsResultKeepsNoLongerString(t *testing.T) {
	for _, result := range []string{"s", "{big_number = s}", "{verbatim_string = {format = 'txt', string = s}}"} {
		r, ops := newReplica(t), op("EVAL", "local s = ('x'):rep(2e7):sub(1, 1e5) return "+result, "0").Append(nil)
		replies, bytes := retained(func() []resp.Reply { return r.counted(Limits{}, ops).replies })
		if got := parse(t, replies[0]).Text; bytes > 2<<20 || got != strings.Repeat("x", 1e5) {
			t.Errorf("returning %s gives %d bytes, and keeps %d", result, len(got), bytes)
		}
		// A node bounds the replies that its clients have yet to read by their sizes.
		if size := replies[0].Size(); size < 1e5 {
			t.Errorf("returning %s gives a reply whose size is %d", result, size)
		}
	}
}

func TestWhateverAUnitBuildsCountsOnceOnlyRepliesKeepIt(t *testing.T) {
	for _, lines := range [][]string{
		{"EVAL redis.call('rpush','l',('x'):rep(2e6)) 0", "LPOP l"},
		{"LB.CREATE c FROM z", "LB.TOP c 3000", "DEL c"},
		{"LB.ALTER b RANKS DENSE", "LB.TOP b 3000", "LB.ALTER b RANKS ORDINAL"},
	} {
		r := newReplica(t)
		r.fill("z", 20_000)
		r.do("LB.CREATE", "b", "FROM", "z")
		c := r.newCall(r.space.Writing(), MaxLevel, Limits{})
		replies, err := c.runAll(transaction(slices.Repeat(lines, 6)...))
		if taken := resp.MaxReplyBytes - c.Out.Room(); err != nil || slices.ContainsFunc(replies, resp.Reply.IsError) || taken < 4<<20 {
			t.Errorf("%q counts %d bytes towards the limit on replies (%v)", lines, taken, err)
		}
	}
}

func TestWhatScriptsHavePublishedCountsTowardsTheNextOnesMemory(t *testing.T) {
	publish := op("EVAL", "local s = ('x'):rep(1e6) for i = 1, 40 do redis.call('publish', 'c', s) end return 1", "0").Append(nil)
	twice := slices.Concat(publish, publish)
	unit := append(Watches(nil).Begin(2).Append(nil), twice...)
	for _, c := range []struct {
		level Level
		ops   []byte
		stops bool
	}{{MaxLevel, unit, true}, {MaxLevel, twice, false}, {2, unit, false}} {
		replies := newReplica(t).run(Batch{Ops: c.ops, Level: c.level, Limits: leastScriptMemory}, AllReplies)
		first, second := parse(t, replies[len(replies)-2]).Text, parse(t, replies[len(replies)-1]).Text
		if first != "1" || strings.Contains(second, outOfMemory) != c.stops {
			t.Errorf("at level %d, they give %s and %s", c.level, first, second)
		}
	}
}

func TestALongNameIsInMemoryOnce(t *testing.T) {
	const keys, size = 8, 1 << 20
	tied := strings.Repeat("x", size)
	for _, lines := range []string{"SET %[1]s v EX 1000", "LB.CREATE %[1]s RESET DAILY;EXPIRE %[1]s 1000", "ZADD z 1 %[1]s"} {
		r := newReplica(t)
		for _, step := range []func(){
			func() {
				for i := range keys {
					r.counted(Limits{}, encodeLines(strings.Split(fmt.Sprintf(lines, fmt.Sprint(tied, i)), ";")...))
				}
			},
			func() { r.reload() },
		} {
			before := r.space.Size()
			_, bytes := retained(func() *replica { step(); return r })
			if counted := r.space.Size() - before; r.space.Size() < keys*size || bytes > counted+2*size {
				t.Errorf("%s takes %d bytes, and counts %d", lines, bytes, counted)
			}
		}
	}
}
