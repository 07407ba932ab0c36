package fsm

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/zraft/zraft/internal/resp/resptest"
)

// boardSession holds a real board and a plain one to the same answers.
type boardSession struct {
	*replica
	plain   *plainBoard
	members int
	events  []string // that have been published, less what was expected
}

func (s *boardSession) check(t *rapid.T, want, format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	got := s.do(resptest.Split(line)...)
	if i := slices.Index(got.Texts(), "percentile"); i > 0 {
		percentile, _ := strconv.ParseFloat(got.Items[i+1].Text, 64)
		got.Items[i+1].Text = fmt.Sprintf("%.9g", percentile)
	}
	if got.String() != want {
		t.Fatalf("%s\n got: %s\nwant: %s", line, got, want)
	}
}

func (s *boardSession) member(t *rapid.T) string {
	return fmt.Sprint("m", rapid.IntRange(0, s.members).Draw(t, "member"))
}

func digit(b bool) string { return map[bool]string{false: "0", true: "1"}[b] }

func (s *boardSession) submit(t *rapid.T, e plainEntry, token string, force bool) {
	line := fmt.Sprint("LB.SUBMIT b ", e.member, " ", e.score)
	for option, given := range map[string]bool{" META " + e.meta: e.meta != "", " ID " + token: token != "", " FORCE": force,
		fmt.Sprint(" SUBSCORE ", e.sub): e.sub != 0, ` GROUP ""`: e.groups != nil} {
		if given {
			line += option
		}
	}
	for _, group := range slices.Backward(e.groups) {
		line += " GROUP " + group
	}
	b, past := s.plain, `"previous_rank" nil "previous_score" nil`
	if i := indexOf(b.current().entries, e.member); i >= 0 {
		rank, _ := b.rank(b.current().entries, i)
		past = fmt.Sprintf(`"previous_rank" %d "previous_score" "%v"`, rank, b.current().entries[i].score+0)
	}
	e.at = s.now
	changed := b.submit(e, token, force)
	s.check(t, b.one(b.current().entries, e.member, ` "changed" `+digit(changed)+" "+past), "%s", line)
}

func (s *boardSession) read(t *rapid.T) {
	b, group := s.plain, rapid.SampledFrom([]string{"", "", "g", "gg"}).Draw(t, "group")
	back := rapid.IntRange(0, len(b.periods)-1).Draw(t, "period")
	p, within := b.periods[len(b.periods)-1-back], ""
	if group != "" {
		within = " GROUP " + group
	}
	scope := rapid.SampledFrom([]string{fmt.Sprint("PERIOD ", back), fmt.Sprint("NUMBER ", p.number)}).Draw(t, "scope") + within
	entries, member, n := p.within(group), s.member(t), rapid.IntRange(0, 6).Draw(t, "n")
	at, offset := indexOf(entries, member), rapid.IntRange(0, len(entries)+1).Draw(t, "offset")
	friends := []string{member, s.member(t), s.member(t), s.member(t)}
	s.check(t, b.listPeriods(group), "LB.PERIODS b%s", within)
	s.check(t, b.one(entries, member, ""), "LB.RANK b %s %s", member, scope)
	s.check(t, b.list(entries, false, func(i int) bool { return i >= offset && i < offset+n }), "LB.TOP b %d OFFSET %d %s", n, offset, scope)
	s.check(t, b.list(entries, false, func(i int) bool { return at >= 0 && i >= at-n && i <= at+n }), "LB.AROUND b %s %d %s", member, n, scope)
	s.check(t, b.list(entries, true, func(i int) bool { return slices.Contains(friends, entries[i].member) }),
		"LB.AMONG b 4 %s %s", strings.Join(friends, " "), scope)
	s.check(t, b.list(entries, false, func(i int) bool { return strings.Contains(entries[i].member, "m1") }), "LB.SEARCH b M1 999 %s", scope)
	for _, bucket := range s.do(strings.Fields("LB.HISTOGRAM b 3 " + scope)...).Items {
		from, _ := strconv.ParseFloat(bucket.Items[1].Text, 64)
		count, _ := strconv.Atoi(bucket.Items[5].Text)
		if slices.SortFunc(entries, func(x, y plainEntry) int { return cmp.Compare(x.score, y.score) }); entries[0].score < from {
			t.Fatalf("the histogram leaves an entry below %v", from)
		}
		entries = entries[count:]
	}
	if len(entries) > 0 {
		t.Fatalf("the histogram lacks %d entries", len(entries))
	}
}

// turning runs something that may end periods, and insists that each is announced.
func (s *boardSession) turning(t *rapid.T, f func()) {
	from := s.plain.current().number
	f()
	var want []string
	for n := from; n < s.plain.current().number; n++ {
		want = append(want, fmt.Sprint("__board@0__:b reset ", n))
	}
	if !slices.Equal(s.events, want) {
		t.Fatalf("it announced %q, want %q", s.events, want)
	}
	s.events = nil
}

func (s *boardSession) alter(t *rapid.T) {
	b := s.plain
	b.ranks, b.cap = rapid.SampledFrom([]string{"ORDINAL", "COMPETITION", "DENSE"}).Draw(t, "ranks"), rapid.IntRange(0, 6).Draw(t, "cap")
	b.history, b.every = rapid.IntRange(0, 3).Draw(t, "history"), rapid.SampledFrom([]int64{0, 7000, 10_000}).Draw(t, "every")
	b.current().end = b.boundary(s.now)
	b.trim()
	s.check(t, "OK", "%s", strings.NewReplacer("CAP 0", "CAP NONE", "RESET 0 SHIFT 3", "RESET NEVER").Replace(
		fmt.Sprintf("LB.ALTER b RANKS %s CAP %d HISTORY %d RESET %d SHIFT 3", b.ranks, b.cap, b.history, b.every/1000)))
}

func (s *boardSession) actions() map[string]func(*rapid.T) {
	b, optional, halves := s.plain, rapid.SampledFrom([]string{"", "x", "y"}), rapid.Map(rapid.IntRange(-4, 4), func(n int) float64 { return float64(n) / 2 })
	submit := func(t *rapid.T) {
		s.submit(t, plainEntry{member: s.member(t), score: halves.Draw(t, "score"), meta: optional.Draw(t, "meta"),
			sub:    rapid.SampledFrom([]float64{0, 0, 1, -1, -2.5}).Draw(t, "subscore"),
			groups: rapid.SampledFrom([][]string{nil, {"g"}, {"g", "gg"}, {"gg"}, nil, {}}).Draw(t, "groups"),
		}, optional.Draw(t, "token"), rapid.IntRange(0, 5).Draw(t, "force") == 5)
	}
	return map[string]func(*rapid.T){
		"": s.read, "submit": submit, "submit again": submit, "and again": submit, "and once more": submit, "alter": s.alter,
		"moderate": func(t *rapid.T) {
			member := s.member(t)
			switch was := b.banned[member]; rapid.IntRange(0, 4).Draw(t, "how") {
			case 0:
				s.check(t, digit(b.current().remove(member)), "LB.REMOVE b %s %[1]s", member)
			case 1:
				s.check(t, digit(b.erase(member)), "LB.ERASE b %s %[1]s", member)
			case 2:
				b.erase(member)
				b.banned[member] = true
				s.check(t, digit(!was), "LB.BAN b %s", member)
			case 3:
				delete(b.banned, member)
				s.check(t, digit(was), "LB.UNBAN b %s", member)
			case 4:
				i := indexOf(b.current().entries, member)
				if s.check(t, digit(i >= 0), "LB.META b %s renamed", member); i >= 0 {
					b.current().entries[i].meta = "renamed"
				}
			}
			s.check(t, fmt.Sprintf("%q", slices.Sorted(maps.Keys(b.banned))), "LB.BANNED b")
		},
		"reset": func(t *rapid.T) {
			id := rapid.StringMatching("[a-f]").Draw(t, "id")
			s.turning(t, func() {
				if _, seen := b.resets[id]; !seen {
					b.resets[id] = b.current().number
					b.endPeriod(s.now)
				}
				s.check(t, fmt.Sprint(b.resets[id]), "LB.RESET b ID %s", id)
			})
		},
		"wait": func(t *rapid.T) {
			s.turning(t, func() {
				s.now += rapid.SampledFrom([]int64{1, 999, 1000, 4000, 25_000}).Draw(t, "millis")
				b.advance(s.now)
				s.apply()
			})
		},
		"snapshot": func(t *rapid.T) {
			size := s.do("MEMORY", "USAGE", "b").Text
			s.reload()
			s.check(t, size, "MEMORY USAGE b")
		},
	}
}

func TestBoardsAgreeWithAPlainList(t *testing.T) {
	for i := range 2 * 3 * 3 * 2 {
		shape := plainBoard{
			order: []string{"DESC", "ASC"}[i%2], keep: []string{"BEST", "LATEST", "SUM"}[i/2%3], ranks: []string{"ORDINAL", "COMPETITION", "DENSE"}[i/6%3],
			every: int64(i / 18 * 10_000), history: 2, cap: i % 5 / 4 * 4, lifetime: int64(i % 7 / 4 * 6000),
		}
		rules := strings.NewReplacer(" CAP 0", "", " RESET 0 SHIFT 3", "", " LIFETIME 0", "").Replace(
			fmt.Sprintf("ORDER %s KEEP %s RANKS %s DEDUP 5 HISTORY 2 CAP %d RESET %d SHIFT 3 LIFETIME %d",
				shape.order, shape.keep, shape.ranks, shape.cap, shape.every/1000, shape.lifetime/1000))
		t.Run(rules, func(t *testing.T) {
			t.Parallel()
			rapid.Check(t, func(rt *rapid.T) {
				plain := shape
				s := &boardSession{replica: newReplica(t), plain: &plain, members: 8}
				s.Listen(func(messages []Message) {
					for _, m := range messages {
						s.events = append(s.events, fmt.Sprintf("%s %s", m.Channel, m.Payload))
					}
				})
				plain.create(s.now)
				s.check(rt, "OK", "LB.CREATE b %s", rules)
				if rapid.IntRange(0, 99).Draw(rt, "size") == 50 { // now and then, ties that span blocks
					for s.members = 0; s.members < 300; s.members++ {
						s.submit(rt, plainEntry{member: fmt.Sprint("m", s.members), score: float64(s.members % 2), groups: []string{"g"}}, "", false)
					}
				}
				rt.Repeat(s.actions())
			})
		})
	}
}

func TestEntriesThatLapseTogetherGoInBoundedSteps(t *testing.T) {
	for later, want := range map[int]int{10: 1, 30_000: 4} {
		r := newReplica(t)
		r.fill("z", 30_000)
		r.do("LB.CREATE", "z", "LIFETIME", "10", "RANKS", "DENSE", "FROM", "z")
		r.now += 5000
		for i := range later {
			r.apply(op("LB.SUBMIT", "z", strconv.Itoa(i), "1"))
		}
		r.now += 5000
		ticks := 0
		for ; r.Due(r.now); ticks++ {
			r.apply()
		}
		if got := r.do("LB.RANK", "z", "7").String(); ticks != want || !strings.Contains(got, fmt.Sprintf(`"rank" 1 "member" "7" "score" "1" "meta" nil "at" 1005000 "total" %d`, later)) {
			t.Errorf("after %d entries of the log, it has %s", ticks, got)
		}
	}
}

func TestPeriodsFollowTheCalendar(t *testing.T) {
	at := func(text string) int64 {
		when, err := time.Parse(time.DateTime, text)
		if err != nil {
			t.Fatal(err)
		}
		return when.UnixMilli()
	}
	for _, tt := range []struct{ reset, now, start, end string }{
		{"DAILY", "2027-03-28 23:59:59.999", "2027-03-28 00:00:00", "2027-03-29 00:00:00"},
		{"DAILY SHIFT -32400", "2027-03-28 15:00:00", "2027-03-28 15:00:00", "2027-03-29 15:00:00"},
		{"WEEKLY", "2027-01-03 12:00:00", "2026-12-28 00:00:00", "2027-01-04 00:00:00"},
		{"MONTHLY", "2028-02-29 12:00:00", "2028-02-01 00:00:00", "2028-03-01 00:00:00"},
		{"MONTHLY SHIFT 3600", "2027-01-01 00:30:00", "2026-12-01 01:00:00", "2027-01-01 01:00:00"},
		{"3600 SHIFT 900", "1970-01-01 00:10:00", "1969-12-31 23:15:00", "1970-01-01 00:15:00"},
	} {
		r := newReplica(t)
		r.now = at(tt.now)
		resptest.Converse(t, fmt.Sprintf("> LB.CREATE b RESET %s\nOK\n> LB.INFO b\n[… \"period_start\" %d \"period_end\" %d …]", tt.reset, at(tt.start), at(tt.end)), r.do)
	}
}

func TestAResetIsSeenOnlyThroughTheLog(t *testing.T) {
	r := newReplica(t)
	r.do("LB.CREATE", "b", "RESET", "1")
	r.do("LB.SUBMIT", "b", "ada", "1")
	watches := Watches(nil).Add(r.reply(op("WATCH", "b")))
	r.now += 1000
	if _, err := r.Read(r.now, op("LB.TOP", "b", "1").Append(nil)); !errors.Is(err, ErrClockBehind) || !r.Due(r.now) {
		t.Errorf("reading a period that is over gives %v", err)
	}
	if !r.apply(watches.Begin(0))[0].IsNull() {
		t.Error("WATCH missed the reset")
	}
}

func TestWhatIsOverIsFreedUnasked(t *testing.T) {
	r := newReplica(t)
	r.do("LB.CREATE", "b", "RESET", "60", "DEDUP", "5")
	empty := r.Bytes()
	for i := range 3 * 2048 {
		r.do("LB.SUBMIT", "b", strconv.Itoa(i), "1", "ID", "token")
	}
	r.do("RENAME", "b", "c")
	r.now += 120_000
	r.apply()
	partlyFreed := encode(t, r.Freeze())
	for ticks := 0; r.Due(r.now); ticks++ {
		if r.apply(); ticks > 10 {
			t.Fatal("there is always more to do")
		}
	}
	if r.Bytes() != empty || !bytes.Equal(partlyFreed, encode(t, r.Freeze())) {
		t.Errorf("it takes %d bytes instead of %d, or freeing changed the state", r.Bytes(), empty)
	}
}

// With a tenth of the members tied on one score, and the rest on many.
func BenchmarkBoard(b *testing.B) {
	for _, ranks := range []string{"ORDINAL", "COMPETITION", "DENSE"} {
		for _, size := range []int{10_000, 1_000_000, 10_000_000} {
			b.Run(fmt.Sprintf("%s/%d", ranks, size), func(b *testing.B) {
				r, rng := newReplica(b), rand.New(rand.NewPCG(1, 1))
				member := func() string { return strconv.Itoa(rng.IntN(size)) }
				score := func() string { return strconv.Itoa(max(rng.IntN(size), size/10)) }
				r.do("LB.CREATE", "b", "KEEP", "LATEST", "RANKS", ranks)
				for i := range size {
					if _, err := r.Apply(r.now, op("LB.SUBMIT", "b", strconv.Itoa(i), score()).Append(nil), false); err != nil {
						b.Fatal(err)
					}
				}
				for _, command := range []func() Op{
					func() Op { return op("LB.SUBMIT", "b", member(), score()) },
					func() Op { return op("LB.RANK", "b", member()) },
					func() Op { return op("LB.AROUND", "b", member(), "5") },
				} {
					b.Run(string(command().Args[0]), func(b *testing.B) {
						for b.Loop() {
							r.apply(command())
						}
					})
				}
			})
		}
	}
}
