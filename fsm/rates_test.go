package fsm

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/resp"
)

// counted runs one batch at the latest level.
func (r *replica) counted(limits Limits, ops []byte) outcome {
	r.run(Batch{Level: MaxLevel}, NoReplies) // which moves the clock
	return count(r.t, r.State, limits, ops, true)
}

func datasetNamed(t *testing.T, kind, name string) *replica {
	all := datasets()
	return all[slices.IndexFunc(all, func(d dataset) bool { return d.kind == kind && d.name == name })].load(t, false)
}

func TestHardNumbersTakeMoreSteps(t *testing.T) {
	long := "0." + strings.Repeat("1", 5000)
	for line, want := range map[string]int{
		"ZADD z 1.5 m": 4, "ZADD z 1734567890123.456 m": 4, "BLPOP l 0.5": 3, "SET k " + long: 42,
		"ZADD z 4e-324 m": 13, "ZINCRBY z 4e-324 m": 13, "ZCOUNT z (4e-324 1": 13, "ZUNION 1 y WEIGHTS 4e-324": 14, "LB.SUBMIT b m 4e-324": 13,
		"ZADD z " + long + " m": 1301, "BLPOP l " + long: 1300, "BZPOPMIN z " + long: 1300, "BLMOVE l l LEFT LEFT " + long: 1303,
	} {
		if got := newReplica(t).counted(Limits{}, encodeLines(line)).steps; got != want {
			t.Errorf("%.40s takes %d steps, want %d", line, got, want)
		}
	}
	// Working out what a command would cost may read its numbers, so a refusal is not free.
	if o := newReplica(t).counted(Limits{Work: 100}, encodeLines("ZUNION 1 z WEIGHTS "+long)); !o.replies[0].IsError() || o.steps < 1300 {
		t.Errorf("a refusal takes %d steps", o.steps)
	}
}

func TestABoardsPartsCountTowardsItsCommands(t *testing.T) {
	withIDs, grouped := newReplica(t), newReplica(t)
	withIDs.do("EVAL", "for i = 1, 25600 do redis.call('lb.submit', 'k', 'm', 1, 'id', i) end", "0")
	grouped.do("EVAL", "for i = 1, 100 do redis.call('lb.submit', 'k', i, i, 'group', 'a', 'group', 'b') end", "0")
	for least, lines := range map[int]map[*replica][]string{
		125: {datasetNamed(t, "board", "deep and empty"): {
			"LB.REMOVE k m", "LB.SUBMIT k m 1", "LB.MSUBMIT 1 k 2 m 1", "LB.META k m x", "LB.UNBAN k m", "MEMORY USAGE k", "COPY k c", "RENAME k k", "RENAMENX k k",
		}},
		100: {withIDs: {"MEMORY USAGE k"}, grouped: {"LB.SUBMIT k 1 5", "LB.REMOVE k 2 3", "LB.ERASE k 4 5", "LB.HISTOGRAM k 25 GROUP a"}},
	} {
		for r, lines := range lines {
			for _, line := range lines {
				if o := r.counted(Limits{}, encodeLines(line)); o.steps < least || o.replies[0].IsError() {
					t.Errorf("%s takes %d steps, want at least %d", line, o.steps, least)
				}
			}
		}
	}
	if got := newReplica(t).counted(Limits{}, encodeLines("LB.CREATE k RESET DAILY HISTORY 7", "LB.SUBMIT k m 1", "LB.REMOVE k m")).steps; got != 6+4+3 {
		t.Errorf("an ordinary board takes %d steps", got)
	}
}

func TestResetsInOneBatchLeaveNoPeriodsToGoThrough(t *testing.T) {
	r := newReplica(t)
	if r.counted(Limits{}, encodeLines(slices.Repeat([]string{"LB.SUBMIT k m 1", "LB.RESET k"}, 1000)...)); r.space.Size() > 1000 {
		t.Errorf("a board with one ended period holds %d bytes", r.space.Size())
	}
}

func TestNewNamesKeepToTheMemoryLimit(t *testing.T) {
	const limit = 4 << 20
	for _, format := range []string{"RENAME k%d %s", "RENAMENX k%d %s", "SMOVE k%d %s m"} {
		r, refused := newReplica(t), 0
		for i := range 10 {
			r.do("SADD", fmt.Sprint("k", i), "m")
		}
		for i := range 10 {
			line := fmt.Sprintf(format, i, strings.Repeat("x", 1<<20)+strconv.Itoa(i))
			if reply := r.counted(Limits{Memory: limit}, encodeLines(line)).replies[0]; reply.IsError() && string(reply.ErrorCode()) == "OOM" {
				refused++
			}
		}
		if r.space.Size() > limit*5/4 || refused != 6 || r.do("DBSIZE").Text != "10" {
			t.Errorf("%s leaves %d bytes, after %d refusals", format, r.space.Size(), refused)
		}
		// What takes no more memory works however full the node is, as in Redis.
		for _, reply := range r.counted(Limits{Memory: 1}, encodeLines("RENAME k9 k", "RENAME k k8", "SMOVE k8 k7 m")).replies {
			if reply.IsError() {
				t.Error(reply.Message())
			}
		}
	}
}

func TestABoardsCalendarKeepsToTheMemoryLimit(t *testing.T) {
	r, limits, boards := newReplica(t), Limits{Memory: 200 << 10}, 0
	for ; boards < 10 && !r.counted(limits, encodeLines(fmt.Sprint("LB.CREATE k", boards, " HISTORY 1000"))).replies[0].IsError(); boards++ {
		r.counted(limits, encodeLines(slices.Repeat([]string{fmt.Sprint("LB.RESET k", boards)}, 1000)...))
	}
	extra := r.space.Extra()
	if r.reload(); boards != 5 || extra != 5*48_000 || r.space.Extra() != extra {
		t.Errorf("%d boards were created, whose calendars take %d bytes, and %d in a snapshot", boards, extra, r.space.Extra())
	}
}

func held(replies []resp.Reply) (bytes int) {
	for _, reply := range replies {
		bytes += reply.Size()
	}
	return bytes
}

func overflowed(reply resp.Reply) bool {
	return reply.IsError() && strings.Contains(reply.Message(), "larger than 256 MiB")
}

func TestIntegersCountTowardsTheLimitOnReplies(t *testing.T) {
	r := newReplica(t)
	r.do(append([]string{"RPUSH", "l"}, slices.Repeat([]string{"a"}, 200_000)...)...)
	replies, err := r.Query(Query{Ops: transaction(append(slices.Repeat([]string{"LPOS l a COUNT 0"}, 170), "LLEN l")...)})
	if err != nil || held(replies) > resp.MaxReplyBytes+1<<20 || replies[1].IsError() || !overflowed(replies[170]) || replies[171].Int() != 200_000 {
		t.Errorf("the replies hold %d bytes (%v)", held(replies), err)
	}
	if all, one := r.counted(Limits{}, encodeLines("LPOS l a COUNT 0")), r.counted(Limits{}, encodeLines("LPOS l a COUNT 1")); all.steps < one.steps+50_000 {
		t.Errorf("all places take %d steps, and one takes %d", all.steps, one.steps)
	}
}

func TestValuesThatOnlyRepliesKeepCountTowardsTheirLimit(t *testing.T) {
	const size = 10 << 20
	read, script := "GET k", "EVAL return('x'):rep("+strconv.Itoa(size)+") 0"
	for _, c := range []struct {
		lines     []string
		overflows bool
	}{
		{[]string{"SETRANGE k 0 x", read}, true},
		{[]string{script}, true},
		{[]string{"APPEND k x", read}, false}, // whose replies all share one value
	} {
		r := newReplica(t)
		replies := r.counted(Limits{}, transaction(append([]string{fmt.Sprint("SETRANGE k ", size, " x")}, slices.Repeat(c.lines, 28)...)...)).replies
		if overflowed(replies[20]) || overflowed(replies[len(replies)-1]) != c.overflows {
			t.Errorf("%q ends with %.50q", c.lines, parse(t, replies[len(replies)-1]).Text)
		}
	}
}
