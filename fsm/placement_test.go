package fsm

import (
	"bytes"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/restore"
	"github.com/zraft/zraft/internal/slot"
)

var lowerHalf = Slots{End: slot.Count / 2}

func (r *replica) step(step placement.Step) resp.Reply { return r.apply(PlacementStep(step).To(0))[0] }

func (r *replica) propose(edit string) resp.Reply {
	return r.step(placement.Step{Verb: placement.Propose, Edit: strings.Fields(edit), Version: r.Rules().Version() + 1})
}

func inDB(db int, op Op) Op {
	op.DB = db
	return op
}

func TestEveryReplicaKeepsTheSameDatabasesTogether(t *testing.T) {
	var ops []byte
	for db, op := range []Op{op("SINTER", "a", "b"), op("EVAL", "return redis.call('get', 'b')", "0"), op("EVAL_RO", "return redis.call('get', 'b')", "0"), op("MGET", "a", "b")} {
		ops = inDB(db, op).Append(ops)
	}
	for level, want := range map[Level]placement.DBSet{2: 0, 3: 0b11} {
		for interest, needs := range map[Interest]placement.DBSet{NoReplies: 0, AllReplies: 0b111 &^ want} {
			s := New()
			s.Seed(1)
			if _, err := s.Run(Batch{Ops: ops, Time: 1, Level: level}, interest); err != nil {
				t.Fatal(err)
			}
			var left placement.DBSet
			s.MeetNeeds(func(n placement.Need) bool { left |= n.DBs; return true })
			if got := s.Rules().Diff(nil); got != want || left != needs {
				t.Errorf("at level %d with interest %d, it keeps %b and leaves %b to its node", level, interest, got, left)
			}
		}
	}
}

func TestAScriptThatStraysEndsItsDatabasesExceptions(t *testing.T) {
	r := newReplica(t)
	r.propose("0 except board:")
	if r.apply(op("EVAL", "redis.call('get', 'a') redis.call('get', 'b')", "0"), op("ZADD", "board:1", "1", "a")); r.Rules().Whole(0) >= 0 {
		t.Error("a script that stays in its slot has ended the exception")
	}
	if r.apply(op("EVAL", "redis.call('zcard', 'board:1')", "0")); r.Rules().Whole(0) < 0 {
		t.Errorf("the rule is still %+v", r.Rules().Of(0))
	}
}

func TestAShardRunsNothingInADatabaseWhoseRuleIsChanging(t *testing.T) {
	r := newReplica(t)
	r.Own(lowerHalf)
	r.propose("1")
	r.reload()
	proposed := r.Proposal()
	replies := r.apply(
		inDB(2, op("SET", "b", "1")).To(3300),
		inDB(3, op("SET", "b", "1")).To(3300).By(proposed),
		inDB(3, op("EVAL", "redis.call('select', 1) return redis.pcall('set', 'b', 1)", "1", "b")).To(3300),
		op("COPY", "b", "b", "DB", "1").To(3300),
		op("SET", "b", "1").To(3300), // which must not overtake that
		inDB(1, op("SET", "b", "1")).To(3300),
		inDB(2, op("GET", "b")).To(3300),
	)
	for i, reply := range replies {
		if SentBack(reply) != (i >= 3 && i < 6) || reply.IsError() != (i == 2) {
			t.Errorf("reply %d is %v", i, reply)
		}
	}
	r.step(placement.Step{Verb: placement.Commit, Rules: proposed})
	if replies := r.apply(op("GET", "b").To(3300), inDB(2, op("EXISTS", "b")).To(3300).By(proposed)); !SentBack(replies[0]) || replies[1].Int() != 1 {
		t.Errorf("after the commit, the replies are %v", replies)
	}
}

func TestNewRulesBringBackNoKeyThatASplitGaveAway(t *testing.T) {
	steady, reloaded := newReplica(t), newReplica(t)
	for _, r := range []*replica{steady, reloaded} {
		var ops []Op
		for i := range 20_000 {
			ops = append(ops, op("SET", "{a}"+strconv.Itoa(i), "v", "PX", []string{"10", "1000000"}[i%2]))
		}
		r.apply(ops...)
		r.now += 1000
		if r.Own(lowerHalf); r == reloaded {
			r.reload()
		}
		r.propose("0")
		r.step(placement.Step{Verb: placement.Commit, Rules: r.Proposal()})
		if n := r.apply(op("DBSIZE").To(512).By(r.Rules()))[0]; r.Rules().Whole(0) != 512 || n.IsError() || n.Int() != 0 {
			t.Errorf("it has %v keys under %+v", n, r.Rules().Of(0))
		}
	}
	if !bytes.Equal(encode(t, steady.Freeze()), encode(t, reloaded.Freeze())) {
		t.Error("the replicas differ")
	}
}

func TestARecoveredShardDropsOnlyKeysThatLaterRulesGiveAway(t *testing.T) {
	r, latest := newReplica(t), newReplica(t)
	r.Own(lowerHalf)
	r.apply(op("SET", "b", "1").To(3300), inDB(1, op("SET", "b", "1")).To(3300), inDB(2, op("SET", "b", "1")).To(3300))
	if reply := r.propose("1"); !reply.IsError() || !strings.Contains(reply.Message(), `"b" in database 1`) {
		t.Errorf("got %v", reply)
	}
	latest.propose("0")
	latest.propose("1")
	if err := r.TakeStep(placement.Step{Verb: placement.Yield, Rules: latest.Rules().At(2)}); err != nil || r.Keys() != 2 || r.Rules().Version() != 2 {
		t.Errorf("it has %d keys at version %d, with %v", r.Keys(), r.Rules().Version(), err)
	}
}

func TestASplitIsWorthMakingIfItCanMoveSomething(t *testing.T) {
	for _, c := range []struct {
		rule          string
		kept, spread  int // keys of 1 KiB
		worthDividing bool
	}{{"1", 0, 0, true}, {"1", 1, 0, false}, {"1", 100, 4, false}, {"1", 100, 6, true}, {"1 except x", 100, 0, true}, {"1 except x", 2000, 0, false}} {
		r := newReplica(t)
		r.propose(c.rule)
		for db, keys := range []int{c.spread, c.kept} {
			for i := range keys {
				r.apply(inDB(db, op("SET", strconv.Itoa(i), strings.Repeat("v", 1024))))
			}
		}
		if _, err := r.Freeze().Halve(); (err == nil) != c.worthDividing {
			t.Errorf("%+v gives %v", c, err)
		}
	}
}

func TestRulesFromBeforeASplitOutrankThoseOfANodeThatMissedIt(t *testing.T) {
	missed, split := newReplica(t), newReplica(t)
	split.do("MSET", "a", "1", "b", "2")
	split.Own(lowerHalf)
	if missed.Own(lowerHalf); split.Rules().Version() <= missed.Rules().Version() {
		t.Errorf("the versions are %d and %d", split.Rules().Version(), missed.Rules().Version())
	}
	if err := split.TakeStep(placement.Step{Verb: placement.Yield, Rules: missed.Rules().At(split.Rules().Version())}); err == nil || split.Keys() != 2 {
		t.Errorf("rules that are no later leave %d keys, with %v", split.Keys(), err)
	}
}

func TestAShardThatWaitsForARestoreAcceptsARecoveredShardThatHasItsRules(t *testing.T) {
	p, first := withUpload(t, 0, backupOf(t, op("SET", "saved", "1"))), newReplica(t)
	first.propose("0")
	rules := first.Rules().At(1)
	p.Own(Slots{First: slot.Count / 2, End: slot.Count})
	p.converse("> SET a 1\nOK")
	p.expect(restore.Agree, restore.Terms{Force: true, Rules: rules}, restore.Agreed)
	if err := p.TakeStep(placement.Step{Verb: placement.Interrupt, Rules: rules}); err != nil {
		t.Error(err)
	}
	if p.expect(restore.Commit, restore.Terms{}, restore.Committed); !p.Rules().Same(rules) || p.Keys() != 0 {
		t.Errorf("it has %d keys at version %d", p.Keys(), p.Rules().Version())
	}
}

func TestCheckingKeysAgainstARuleKeepsToTheLimitOfWork(t *testing.T) {
	r := filled(t, 3000)
	r.propose("0")
	r.Own(lowerHalf)
	step := PlacementStep(placement.Step{Verb: placement.Propose, Edit: []string{"0", "except", "x"}, Version: 9}).To(0)
	if reply := r.run(Batch{Ops: step.Append(nil), Level: MaxLevel, Limits: Limits{Work: 1000}}, AllReplies)[0]; !reply.IsError() ||
		!strings.Contains(reply.Message(), "--max-work") || r.Proposal() != nil {
		t.Errorf("got %v", reply)
	}
}
