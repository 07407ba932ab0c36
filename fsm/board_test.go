package fsm

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/zraft/zraft/internal/resp/resptest"
)

// A plainBoard is a board as one would first write it: a slice, sorted after
// every change, and ranks found by counting.
type plainBoard struct {
	order, keep, ranks string
	cap                int
	resets             bool
	periods            map[int64][]plainEntry
	tokens             map[[2]string]int64
}

type plainEntry struct {
	member, meta string
	score        float64
	at           int64
}

const plainPeriodMillis, plainDedupMillis = 10_000, 5_000

func (b *plainBoard) period(now int64) int64 {
	if b.resets {
		return (now - 3000) / plainPeriodMillis
	}
	return 0
}

func (b *plainBoard) compare(x, y float64) int {
	if b.order == "DESC" {
		return cmp.Compare(y, x)
	}
	return cmp.Compare(x, y)
}

func indexOf(entries []plainEntry, member string) int {
	return slices.IndexFunc(entries, func(e plainEntry) bool { return e.member == member })
}

func (b *plainBoard) submit(e plainEntry, token string) {
	if lapse := b.tokens[[2]string{e.member, token}]; token != "" && e.at < lapse {
		return
	}
	b.tokens[[2]string{e.member, token}] = e.at + plainDedupMillis
	entries := b.periods[b.period(e.at)]
	if i := indexOf(entries, e.member); i >= 0 {
		if e.meta = cmp.Or(e.meta, entries[i].meta); b.keep == "SUM" {
			e.score += entries[i].score
		}
		if b.keep == "BEST" && b.compare(e.score, entries[i].score) >= 0 {
			return
		}
		if e.score == entries[i].score {
			entries[i].meta = e.meta
			return
		}
		entries = slices.Delete(entries, i, i+1)
	}
	entries = append(entries, e)
	slices.SortStableFunc(entries, func(x, y plainEntry) int { return b.compare(x.score, y.score) })
	b.periods[b.period(e.at)] = entries[:min(len(entries), cmp.Or(b.cap, len(entries)))]
}

// describe prints an entry as resptest does, and counts those that rank better.
func (b *plainBoard) describe(entries []plainEntry, i int) (text string, ahead int) {
	e, better, meta := entries[i], map[float64]bool{}, "nil"
	for _, other := range entries[:i] {
		if other.score != e.score || b.ranks == "ORDINAL" {
			better[other.score], ahead = true, ahead+1
		}
	}
	rank := ahead + 1
	if b.ranks == "DENSE" {
		rank = len(better) + 1
	}
	if e.meta != "" {
		meta = strconv.Quote(e.meta)
	}
	return fmt.Sprintf(`"rank" %d "member" %q "score" "%v" "meta" %s "at" %d`, rank, e.member, e.score+0, meta, e.at), ahead
}

func (b *plainBoard) one(entries []plainEntry, member string) string {
	i, n := indexOf(entries, member), len(entries)
	if i < 0 {
		return "nil"
	}
	text, ahead := b.describe(entries, i)
	return fmt.Sprintf(`[%s "total" %d "percentile" "%.9g"]`, text, n, float64(100*(n-ahead))/float64(n))
}

func (b *plainBoard) list(entries []plainEntry, numbered bool, wanted func(i int) bool) string {
	var items []string
	for i := range entries {
		if !wanted(i) {
			continue
		}
		text, _ := b.describe(entries, i)
		if numbered {
			text += fmt.Sprintf(` "position" %d`, len(items)+1)
		}
		items = append(items, "["+text+"]")
	}
	return "[" + strings.Join(items, " ") + "]"
}

// boardSession holds a real board and a plain one to the same answers.
type boardSession struct {
	*replica
	plain   *plainBoard
	members int
}

func (s *boardSession) check(t *rapid.T, want, format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	got := s.do(strings.Fields(line)...)
	if n := len(got.Items); n > 2 && got.Items[n-2].Text == "percentile" {
		percentile, _ := strconv.ParseFloat(got.Items[n-1].Text, 64)
		got.Items[n-1].Text = fmt.Sprintf("%.9g", percentile)
	}
	if got.String() != want {
		t.Fatalf("%s\n got: %s\nwant: %s", line, got, want)
	}
}

func (s *boardSession) member(t *rapid.T) string {
	return fmt.Sprint("m", rapid.IntRange(0, s.members).Draw(t, "member"))
}

func (s *boardSession) submit(t *rapid.T, member string, score float64, meta, token string) {
	line := fmt.Sprint("LB.SUBMIT b ", member, " ", score)
	if meta != "" {
		line += " META " + meta
	}
	if token != "" {
		line += " ID " + token
	}
	s.plain.submit(plainEntry{member, meta, score, s.now}, token)
	s.check(t, s.plain.one(s.plain.periods[s.plain.period(s.now)], member), "%s", line)
}

func (s *boardSession) read(t *rapid.T) {
	b, back := s.plain, 0
	if b.resets {
		back = rapid.IntRange(0, 2).Draw(t, "period")
	}
	entries, member, n := b.periods[b.period(s.now)-int64(back)], s.member(t), rapid.IntRange(0, 6).Draw(t, "n")
	at, offset := indexOf(entries, member), rapid.IntRange(0, len(entries)+1).Draw(t, "offset")
	friends := []string{member, s.member(t), s.member(t), s.member(t)}
	s.check(t, b.one(entries, member), "LB.RANK b %s PERIOD %d", member, back)
	s.check(t, b.list(entries, false, func(i int) bool { return i >= offset && i < offset+n }), "LB.TOP b %d OFFSET %d PERIOD %d", n, offset, back)
	s.check(t, b.list(entries, false, func(i int) bool { return at >= 0 && i >= at-n && i <= at+n }), "LB.AROUND b %s %d PERIOD %d", member, n, back)
	s.check(t, b.list(entries, true, func(i int) bool { return slices.Contains(friends, entries[i].member) }),
		"LB.AMONG b 4 %s PERIOD %d", strings.Join(friends, " "), back)
}

func (s *boardSession) actions() map[string]func(*rapid.T) {
	submit := func(t *rapid.T) {
		optional := rapid.SampledFrom([]string{"", "x", "y"})
		s.submit(t, s.member(t), float64(rapid.IntRange(-4, 4).Draw(t, "score"))/2, optional.Draw(t, "meta"), optional.Draw(t, "token"))
	}
	return map[string]func(*rapid.T){
		"": s.read, "submit": submit, "submit again": submit, "and again": submit,
		"remove": func(t *rapid.T) {
			member, now := s.member(t), s.plain.period(s.now)
			entries := s.plain.periods[now]
			before := len(entries)
			s.plain.periods[now] = slices.DeleteFunc(entries, func(e plainEntry) bool { return e.member == member })
			s.check(t, strconv.Itoa(before-len(s.plain.periods[now])), "LB.REMOVE b %s %[1]s", member)
		},
		"wait":     func(t *rapid.T) { s.now += rapid.SampledFrom([]int64{1, 999, 1000, 4000, 25_000}).Draw(t, "millis") },
		"snapshot": func(*rapid.T) { s.reload() },
	}
}

func TestBoardsAgreeWithAPlainList(t *testing.T) {
	for i := range 2 * 3 * 3 * 2 * 2 {
		shape := plainBoard{
			order: []string{"DESC", "ASC"}[i%2], keep: []string{"BEST", "LATEST", "SUM"}[i/2%3],
			ranks: []string{"ORDINAL", "COMPETITION", "DENSE"}[i/6%3], cap: i / 18 % 2 * 4, resets: i/36 == 1,
		}
		rules := fmt.Sprintf("ORDER %s KEEP %s RANKS %s DEDUP 5", shape.order, shape.keep, shape.ranks) +
			[]string{"", " CAP 4"}[i/18%2] + []string{"", " RESET 10 SHIFT 3 HISTORY 2"}[i/36]
		t.Run(rules, func(t *testing.T) {
			t.Parallel()
			rapid.Check(t, func(rt *rapid.T) {
				plain := shape
				plain.periods, plain.tokens = map[int64][]plainEntry{}, map[[2]string]int64{}
				s := &boardSession{newReplica(t), &plain, 8}
				s.check(rt, "OK", "LB.CREATE b %s", rules)
				if rapid.IntRange(0, 99).Draw(rt, "size") == 50 { // now and then, ties that span blocks
					for s.members = 0; s.members < 300; s.members++ {
						s.submit(rt, fmt.Sprint("m", s.members), float64(s.members%2), "", "")
					}
				}
				rt.Repeat(s.actions())
			})
		})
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
		resptest.Converse(t, fmt.Sprintf("> LB.CREATE b RESET %s\nOK\n> LB.INFO b\n[… \"period_start\" %d \"period_end\" %d]", tt.reset, at(tt.start), at(tt.end)), r.do)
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
