package fsm

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A plainBoard is a board as one would first write it: a slice, sorted after
// every change, ranks found by counting, and a clock that is walked forwards.
type plainBoard struct {
	order, keep, ranks string
	cap, history       int
	every, lifetime    int64 // in milliseconds; zero for never

	periods []*plainPeriod // oldest first
	tokens  map[[2]string]int64
	banned  map[string]bool
	resets  map[string]int64
}

type plainPeriod struct {
	number, start, end int64
	entries            []plainEntry
}

type plainEntry struct {
	member, meta string
	score, sub   float64
	groups       []string
	at, lapse    int64
}

const plainShiftMillis, plainDedupMillis = 3000, 5_000

func (b *plainBoard) current() *plainPeriod { return b.periods[len(b.periods)-1] }

// boundary returns the first scheduled reset after a time, or zero.
func (b *plainBoard) boundary(after int64) int64 {
	if b.every == 0 {
		return 0
	}
	return ((after-plainShiftMillis)/b.every+1)*b.every + plainShiftMillis
}

func (b *plainBoard) create(now int64) {
	first := &plainPeriod{start: now}
	if b.every != 0 {
		first = &plainPeriod{number: (now - plainShiftMillis) / b.every, start: b.boundary(now) - b.every, end: b.boundary(now)}
	}
	b.periods, b.tokens, b.banned, b.resets = []*plainPeriod{first}, map[[2]string]int64{}, map[string]bool{}, map[string]int64{}
}

func (b *plainBoard) endPeriod(at int64) {
	b.current().end = at
	b.periods = append(b.periods, &plainPeriod{number: b.current().number + 1, start: at, end: b.boundary(at)})
	b.trim()
}

func (b *plainBoard) trim() {
	b.periods = b.periods[max(len(b.periods)-b.history-1, 0):]
	if p := b.current(); b.cap != 0 {
		p.entries = p.entries[:min(len(p.entries), b.cap)]
	}
}

func (b *plainBoard) advance(now int64) {
	for b.current().end != 0 && b.current().end <= now {
		b.endPeriod(b.current().end)
	}
	p := b.current()
	p.entries = slices.DeleteFunc(p.entries, func(e plainEntry) bool { return b.lifetime != 0 && e.lapse <= now })
}

func (b *plainBoard) compare(x, y plainEntry) int {
	if b.order == "DESC" {
		x, y = y, x
	}
	return cmp.Or(cmp.Compare(x.score, y.score), cmp.Compare(x.sub, y.sub))
}

func indexOf(entries []plainEntry, member string) int {
	return slices.IndexFunc(entries, func(e plainEntry) bool { return e.member == member })
}

func (p *plainPeriod) remove(member string) bool {
	i := indexOf(p.entries, member)
	if i >= 0 {
		p.entries = slices.Delete(p.entries, i, i+1)
	}
	return i >= 0
}

func (b *plainBoard) erase(member string) (found bool) {
	for _, p := range b.periods {
		found = p.remove(member) || found
	}
	return found
}

// submit reports whether the member has a new score.
func (b *plainBoard) submit(e plainEntry, token string, force bool) bool {
	if lapse := b.tokens[[2]string{e.member, token}]; token != "" && e.at < lapse || b.banned[e.member] {
		return false
	}
	b.tokens[[2]string{e.member, token}], e.lapse = e.at+plainDedupMillis, e.at+b.lifetime
	p := b.current()
	if i := indexOf(p.entries, e.member); i >= 0 {
		old := &p.entries[i]
		if old.lapse = e.lapse; e.groups != nil {
			old.groups = e.groups
		}
		if e.groups, e.meta = old.groups, cmp.Or(e.meta, old.meta); b.keep == "SUM" && !force {
			e.score, e.sub = e.score+old.score, e.sub+old.sub
		}
		if b.keep == "BEST" && !force && b.compare(e, *old) >= 0 {
			return false
		} else if b.compare(e, *old) == 0 {
			old.meta = e.meta
			return false
		}
		p.remove(e.member)
	}
	p.entries = append(p.entries, e)
	slices.SortStableFunc(p.entries, b.compare)
	b.trim()
	return true
}

func (p *plainPeriod) within(group string) []plainEntry {
	return slices.DeleteFunc(slices.Clone(p.entries), func(e plainEntry) bool { return group != "" && !slices.Contains(e.groups, group) })
}

// rank also counts those that rank better.
func (b *plainBoard) rank(entries []plainEntry, i int) (rank, ahead int) {
	better := map[[2]float64]bool{}
	for _, other := range entries[:i] {
		if b.compare(other, entries[i]) != 0 || b.ranks == "ORDINAL" {
			better[[2]float64{other.score, other.sub}], ahead = true, ahead+1
		}
	}
	if b.ranks == "DENSE" {
		return len(better) + 1, ahead
	}
	return ahead + 1, ahead
}

// describe prints an entry as resptest does.
func (b *plainBoard) describe(entries []plainEntry, i int, more string) string {
	e, meta := entries[i], "nil"
	if e.meta != "" {
		meta = strconv.Quote(e.meta)
	}
	if e.sub != 0 {
		more += fmt.Sprintf(` "subscore" "%v"`, e.sub)
	}
	if len(e.groups) > 0 {
		more += fmt.Sprintf(` "groups" %q`, e.groups)
	}
	rank, _ := b.rank(entries, i)
	return fmt.Sprintf(`["rank" %d "member" %q "score" "%v" "meta" %s "at" %d%s]`, rank, e.member, e.score+0, meta, e.at, more)
}

func (b *plainBoard) one(entries []plainEntry, member, more string) string {
	i, n := indexOf(entries, member), len(entries)
	if i < 0 {
		return "nil"
	}
	_, ahead := b.rank(entries, i)
	return b.describe(entries, i, fmt.Sprintf(` "total" %d "percentile" "%.9g"%s`, n, float64(100*(n-ahead))/float64(n), more))
}

func (b *plainBoard) list(entries []plainEntry, numbered bool, wanted func(i int) bool) string {
	var items []string
	for i := range entries {
		if more := ""; wanted(i) {
			if numbered {
				more = fmt.Sprintf(` "position" %d`, len(items)+1)
			}
			items = append(items, b.describe(entries, i, more))
		}
	}
	return "[" + strings.Join(items, " ") + "]"
}

func (b *plainBoard) listPeriods(group string) string {
	var items []string
	for _, p := range slices.Backward(b.periods) {
		items = append(items, fmt.Sprintf(`["number" %d "start" %d "end" %d "total" %d]`, p.number, p.start, p.end, len(p.within(group))))
	}
	return "[" + strings.ReplaceAll(strings.Join(items, " "), `"end" 0`, `"end" nil`) + "]"
}
