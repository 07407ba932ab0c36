// Package board is leaderboards: the LB commands and their type of key.
package board

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
)

// Type is that of boards.
var Type = keyspace.Register(keyspace.Type{
	Tag: 5, Name: "board", Encode: encode, Decode: decode,
	Encoding: func(keyspace.Value) string { return "skiplist" },
})

var (
	_ keyspace.Scheduled  = (*board)(nil)
	_ keyspace.Underrated = (*board)(nil)
	_ handler.Divided     = (*board)(nil)
)

func boardOf(o *keyspace.Object) *board { return o.Value().(*board) }

const perBoard, perEra = 128, 48 // bytes of memory

// A board is a leaderboard: its rules, its recent periods, and the tokens of
// recent submissions. Unlike a sorted set, it exists while it is empty.
//
// Like expired keys, periods and tokens that are over count for nothing from
// that moment, and are freed later.
type board struct {
	rules
	calendar
	seed     uint64
	arrivals uint64        // counts the scores reached, to put ties in order
	periods  []period      // oldest first
	tokens   *skiplist.Map // scored by the Unix millisecond at which they lapse
	banned   *skiplist.Map // or nil
	resets   *skiplist.Map // the latest IDs of LB.RESET, scored by the period that each ended; or nil
}

func newBoard(r rules, seed uint64) *board {
	return &board{rules: r, seed: seed, tokens: skiplist.New(seed), calendar: calendar{oldest: math.MinInt64}}
}

// found returns a board that a command has created.
func found(c *handler.Call, r rules) *board {
	b := newBoard(r, c.Seed())
	if c.RunsTasks {
		b.begin(c.Now, c.Now)
	}
	return b
}

func (b *board) Empty() bool { return false }

func (b *board) dense() bool { return b.ranks == denseRanks }

func (b *board) Phase(now int64) (int64, bool) { return b.periodAt(now), b.reset != never }

func (b *board) Ranking(now int64) (*skiplist.Map, bool) {
	return b.period(b.periodAt(now)).entries, b.order == highestFirst
}

func (b *board) Copy(how keyspace.Copying) keyspace.Value {
	c := *b
	c.tokens, c.periods = how.Map(b.tokens), slices.Clone(b.periods)
	copyMap(&c.banned, how)
	copyMap(&c.resets, how)
	for i := range c.periods {
		for _, m := range c.periods[i].maps() {
			copyMap(m, how)
		}
	}
	return &c
}

func (b *board) Size() int { return b.sizeWith(b.periods) + keyspace.MapSize(b.tokens) }

// Extra is the calendar's memory, beyond the one era that any board has.
func (b *board) Extra() int { return perEra * max(len(b.eras)-1, 0) }

func (b *board) sizeWith(periods []period) int {
	size := perBoard + sizeOf(b.banned) + sizeOf(b.resets)
	for i := range periods {
		size += periods[i].size()
	}
	return size
}

// LiveSize is Size without what is over by now, freed or not.
func (b *board) LiveSize(now int64) int {
	lapsed := b.tokens.CountThrough(float64(now))
	return b.sizeWith(b.kept(now)) + keyspace.PerMap + keyspace.PerEntry*(b.tokens.Len()-lapsed) + b.tokens.BytesFrom(lapsed)
}

func (b *board) findPeriod(number int64) (int, bool) {
	return sort.Find(len(b.periods), func(i int) int { return cmp.Compare(number, b.periods[i].number) })
}

// period returns a period for reading and removing. One without entries may have nil maps.
func (b *board) period(number int64) *period {
	if i, ok := b.findPeriod(number); ok {
		return &b.periods[i]
	}
	return &period{number: number}
}

// open returns a period for writing.
func (b *board) open(number int64) *period {
	i, ok := b.findPeriod(number)
	if !ok {
		b.periods = slices.Insert(b.periods, i, period{number: number, entries: skiplist.New(b.seed)})
	}
	return &b.periods[i]
}

// kept returns the periods that are within the history at this time.
func (b *board) kept(now int64) []period {
	i, _ := b.findPeriod(b.firstKept(now))
	return b.periods[i:]
}

// NextChore returns when the board will next have something to free or a period
// will end, or zero.
func (b *board) NextChore(now int64) (at int64) {
	if len(b.periods) > 0 && b.reset != never {
		at = b.start(b.periodAt(now) + 1)
	}
	if len(b.kept(now)) < len(b.periods) {
		at = max(b.start(b.periodAt(now)), 1)
	}
	if b.tokens.Len() > 0 {
		lapse := int64(math.Ceil(b.tokens.At(0).Score))
		at = min(cmp.Or(at, lapse), lapse)
	}
	return at
}

// dropEnded frees the periods that are beyond the history, and those that have ended without
// entries, which count for no memory.
func (b *board) dropEnded(now int64) {
	first, current := b.firstKept(now), b.periodAt(now)
	b.periods = slices.DeleteFunc(b.periods, func(p period) bool { return p.number < first || p.number < current && p.entries.Len() == 0 })
	if len(b.periods) < cap(b.periods)/4 {
		b.periods = slices.Clone(b.periods)
	}
}

// Tidy frees what is over, and returns how many tokens that was, up to budget.
func (b *board) Tidy(now int64, budget int) int {
	b.dropEnded(now)
	n := min(b.tokens.CountThrough(float64(now)), budget)
	b.tokens.DeleteRange(0, n)
	return n
}

// NextTask returns when a reset is to be announced or an entry is to lapse, or zero.
func (b *board) NextTask() (at int64) {
	const atOnce = 1
	switch {
	case len(b.eras) == 0 && b.reset == never:
		return 0
	case len(b.eras) == 0, b.eras[len(b.eras)-1].first > b.announced:
		return atOnce
	case b.reset != never:
		at = max(b.start(b.announced+1), atOnce)
	}
	if b.lifetime == 0 {
		return at
	}
	if lapses := b.period(b.announced).lapses; lapses.Len() > 0 {
		lapse := max(int64(lapses.At(0).Score), atOnce)
		at = min(cmp.Or(at, lapse), lapse)
	}
	return at
}

// RunTasks announces resets, and drops entries of the current period. One that has ended stays as it was.
func (b *board) RunTasks(now int64, budget int) (d keyspace.TaskResult) {
	const maxAnnounced = 100 // after an outage
	b.begin(now, 0)
	current := b.periodAt(now)
	for ended := max(b.announced, current-maxAnnounced); ended < current; ended++ {
		d.Events = append(d.Events, fmt.Appendf(nil, "reset %d", ended))
	}
	b.announced = max(b.announced, current, b.eras[len(b.eras)-1].first)
	if p := b.period(b.announced); p.lapses.Len() > 0 && p.lapses.At(0).Score <= float64(now) {
		d.Work, d.Changed = p.lapse(now, budget, b.dense(), b.seed), true
	}
	return d
}

func (b *board) SetBack(from, to int64, written bool) {
	b.begin(from, 0)
	current := b.periodAt(from)
	if b.turn(current, min(b.start(current), to), to, b.timetable); !written {
		return
	}
	for _, times := range []*skiplist.Map{b.tokens, b.period(current).lapses} {
		for _, e := range slices.Collect(times.All()) {
			e.Score -= float64(from - to)
			times.Put(e)
		}
	}
}
