package placement

import (
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/resp/resptest"
	"github.com/zraft/zraft/internal/slot"
)

func rulesOf(t *testing.T, edits ...string) (r *Rules) {
	t.Helper()
	for _, text := range edits {
		var e Edit
		err := e.UnmarshalText([]byte(text))
		if err == nil {
			r, err = r.Edited(e)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return r
}

func TestSlotsOfKeys(t *testing.T) {
	r := rulesOf(t, "0 except board: except {x}", "1", "2", "3 with 1", "4", "4 off", "15")
	for _, c := range []struct {
		db   int
		key  string
		want int
	}{
		{0, "a", 512}, {0, "board", 512}, {0, "board:{a}", 15495}, {0, "{x}", 16287}, {1, "board:", 8704},
		{2, "", 4608}, {3, "a", 8704}, {4, "a", 15495}, {15, "a", 15872},
	} {
		if got := r.Slot(c.db, []byte(c.key)); got != c.want {
			t.Errorf("%q in database %d has slot %d, want %d", c.key, c.db, got, c.want)
		}
	}
	if a, b := rulesOf(t, "0 except a except b"), rulesOf(t, "1", "0 except b except a except b", "1 off"); a.Stamp() != b.Stamp() || a.Stamp() == r.Stamp() {
		t.Error("stamps do not go by what rules do")
	}
}

func TestEditsThatAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"": "a rule is", "16": "not a database", "-1": "not a database", "0 except": "a rule is", "0 board:": "a rule is",
		"0 off except a": "no exceptions", "0 with 0": "another database", "0 with 1 with 2": "a rule is", "0 except a*": "no pattern",
		"0 except \xff": "must be text", "0 except " + strings.Repeat("a", MaxPrefixBytes+1): "must be text",
		"0" + strings.Repeat(" except a", MaxPrefixes+1): "at most 16",
	} {
		if err := new(Edit).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q gives %v, want %q", text, err, want)
		}
	}
}

func TestKeepingLetsAllRunThatRanBefore(t *testing.T) {
	r := rulesOf(t, "1 except a:", "2 with 1", "3", "4 except b:").Keep(Need{DBSet(0).With(2).With(3), "MULTI"})
	if !r.meet(DBSet(0).With(1).With(2).With(3)) || r.Whole(1) != homeSlot(1) || r.Whole(4) >= 0 || r.Of(0) != nil {
		t.Errorf("got %+v", slices.Collect(r.All()))
	}
	if !r.Overrules(Edit{DB: 1, Except: []string{"a:"}}) || r.Overrules(Edit{DB: 1, Except: []string{"c:"}}) || r.Of(2).Cause != "" {
		t.Errorf("got %+v and %+v", r.Of(1), r.Of(2))
	}
}

func TestRulesReadBack(t *testing.T) {
	want := State{rulesOf(t, "1 except a:", "2 except é").Keep(Need{2, "MSET"}).At(7), rulesOf(t, "0").At(8), 3}
	var fromJSON State
	text, _ := json.Marshal(want)
	got, err := DecodeState(want.Encode())
	if err != nil || json.Unmarshal(text, &fromJSON) != nil || !reflect.DeepEqual(got, want) || !reflect.DeepEqual(fromJSON, want) {
		t.Errorf("%s reads back as %+v and %+v, with %v", text, got, fromJSON, err)
	}
	for _, text := range []string{`{"together":[{"db":16}]}`, `{"together":[{"db":0,"slot":16384}]}`, `{"together":[{"db":1},{"db":1}]}`, `{"together":[{"except":[""]}]}`} {
		if json.Unmarshal([]byte(text), new(Rules)) == nil {
			t.Errorf("%s passes", text)
		}
	}
}

// A fakeShard has some keys of database 0.
type fakeShard struct {
	State
	slots slot.Range
	keys  []string
}

func (s *fakeShard) Slots() slot.Range    { return s.slots }
func (s *fakeShard) DropMisplaced(*Rules) {}

func (s *fakeShard) Misplaced(r *Rules) (int, string, bool) {
	for _, key := range s.keys {
		if r.Slot(0, []byte(key)) != s.Rules.Slot(0, []byte(key)) {
			return 0, key, true
		}
	}
	return 0, "", false
}

func (s *fakeShard) take(step Step) (err error) {
	after, err := s.After(step, s)
	if err == nil {
		s.State = after
	}
	return err
}

// Steps arrive late, twice or never, and several nodes lead changes at once.
func TestNoOrderOfStepsLetsTwoShardsServeAKey(t *testing.T) {
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	edits, keys, commits := []string{"0", "0 off", "0 except a", "0 except b"}, []string{"a", "b", "c"}, 0
	for range 300 {
		shards := []*fakeShard{{slots: slot.Range{End: 3000}}, {slots: slot.Range{First: 3000, End: 9000}}, {slots: slot.Range{First: 9000, End: slot.Count}}}
		first := shards[0]
		var sent []func()
		propose := func() {
			if first.take(Step{Verb: Propose, Edit: strings.Fields(edits[rng.IntN(len(edits))]), Version: first.Rules.Version() + 1}) != nil {
				return
			}
			rules, agreed := first.Proposed, map[*fakeShard]bool{}
			sent = append(sent, func() { _ = first.take(Step{Verb: Abort, Rules: rules}) })
			for _, s := range shards[1:] {
				sent = append(sent, func() {
					if s.take(Step{Verb: Agree, Rules: rules}) == nil {
						agreed[s] = true
					}
					if len(agreed) == 2 {
						sent = append(sent, func() { commits, _ = commits+1, first.take(Step{Verb: Commit, Rules: rules}) })
					}
				})
			}
		}
		for range 300 {
			switch s, key := shards[rng.IntN(3)], keys[rng.IntN(3)]; rng.IntN(8) {
			case 0:
				propose()
			case 1:
				step := Step{Verb: Adopt, Rules: first.Rules}
				sent = append(sent, func() { _ = s.take(step) })
			case 2:
				if s.Changing() == 0 && s.slots.Has(s.Rules.Slot(0, []byte(key))) {
					s.keys = []string{key}[:rng.IntN(2)]
				}
			default:
				if len(sent) > 0 {
					sent[max(len(sent)-1-int(rng.ExpFloat64()*3), 0)]()
				}
			}
			for _, s := range shards {
				if _, key, hidden := s.Misplaced(first.Rules); hidden || s.Changing() == 0 && s.Rules.Stamp() != first.Rules.Stamp() {
					t.Fatalf("the shard %s has %q under %+v, and the first has %+v", s.slots, key, s.State, first.State)
				}
			}
		}
	}
	if commits < 100 {
		t.Errorf("only %d changes were committed", commits)
	}
}

func TestWhatALostFirstShardHasDecidedComesTooLateAfterItsRecovery(t *testing.T) {
	proposed := rulesOf(t, "0").At(1)
	s := &fakeShard{slots: slot.Range{First: 9000, End: slot.Count}}
	for _, step := range []Step{{Verb: Agree, Rules: proposed}, {Verb: Interrupt}, {Verb: Adopt, Rules: proposed}} {
		if err := s.take(step); err != nil || s.Rules.Stamp() != 0 || s.Changing() != 1 {
			t.Fatalf("after %s, it has %+v, with %v", step.Verb, s.State, err)
		}
	}
	if err := s.take(Step{Verb: Adopt, Rules: new(Rules).At(2), Interruptions: 1}); err != nil || s.Changing() != 0 {
		t.Errorf("it has %+v, with %v", s.State, err)
	}
	if s.keys = []string{"a"}; s.take(Step{Verb: Interrupt, Rules: proposed.At(3)}) == nil {
		t.Error("a recovered shard has moved the key of one that serves")
	}
}
