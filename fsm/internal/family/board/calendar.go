package board

import (
	"slices"
	"sort"
	"time"
)

// A timetable is when a board resets by itself. Its slots are numbered from 1970, so
// the time alone says which is current, and a reset is no event that could be missed.
type timetable struct {
	reset    schedule
	interval int64 // if it resets periodically
	shift    int64
}

// span returns how long a slot lasts and when slot 0 begins, in milliseconds. It is not for months.
func (t timetable) span() (length, origin int64) {
	switch t.reset {
	case daily:
		length = secondsPerDay
	case weekly:
		length, origin = 7*secondsPerDay, -3*secondsPerDay // 1970 began on a Thursday
	default:
		length = t.interval
	}
	return length * 1000, (origin + t.shift) * 1000
}

func (t timetable) slotAt(now int64) int64 {
	switch t.reset {
	case never:
		return 0
	case monthly:
		year, month, _ := time.UnixMilli(now - t.shift*1000).UTC().Date()
		return int64(year-1970)*12 + int64(month-time.January)
	}
	length, origin := t.span()
	if now < origin {
		now -= length - 1 // so that the division rounds down
	}
	return (now - origin) / length
}

// slotStart returns the first Unix millisecond of a slot, or zero if there are none.
func (t timetable) slotStart(slot int64) int64 {
	switch t.reset {
	case never:
		return 0
	case monthly:
		return time.Date(1970, time.January+time.Month(slot), 1, 0, 0, 0, 0, time.UTC).UnixMilli() + t.shift*1000
	}
	length, origin := t.span()
	return origin + slot*length
}

// An era is the periods that follow one timetable without a break. LB.RESET and
// LB.ALTER each begin another.
type era struct {
	timetable
	first int64 // the number of its first period
	slot  int64 // which ends with this slot
	start int64 // and began then, or zero if that is unknown
}

// A calendar numbers a board's periods. Until it has begun, which takes level 2, a
// period's number is that of its slot.
type calendar struct {
	eras      []era // never changed in place
	oldest    int64 // no earlier period is kept
	announced int64 // the ends of all periods before this one have been
}

func (b *board) eraOf(number int64) era {
	if len(b.eras) == 0 {
		return era{timetable: b.timetable, start: b.slotStart(0)}
	}
	later := sort.Search(len(b.eras), func(i int) bool { return b.eras[i].first > number })
	return b.eras[max(later-1, 0)]
}

func (b *board) periodAt(now int64) int64 {
	if len(b.eras) == 0 {
		return b.slotAt(now)
	}
	e := &b.eras[len(b.eras)-1]
	return e.first + b.slotAt(now) - e.slot
}

// start returns the first Unix millisecond of a period, or zero if that is unknown or not yet decided.
func (b *board) start(number int64) int64 {
	e := b.eraOf(number)
	if number == e.first {
		return e.start
	}
	return e.slotStart(e.slot + number - e.first)
}

// firstKept returns the number of the oldest period that is within the history.
func (b *board) firstKept(now int64) int64 {
	current := b.periodAt(now)
	return min(max(current-b.depth(), b.oldest), current)
}

// begin starts the calendar, unless that has been done. Born is zero for an existing board.
func (b *board) begin(now, born int64) {
	if len(b.eras) > 0 {
		return
	}
	current := b.periodAt(now)
	first := current
	for _, p := range b.kept(now) {
		if p.entries.Len() > 0 {
			first = min(first, p.number)
		}
	}
	if b.reset != never {
		born = b.slotStart(first)
	}
	b.calendar = calendar{[]era{{b.timetable, first, first, born}}, first, current}
}

// turn makes a period the current one at this time, from which on the timetable is t.
func (b *board) turn(number, start, now int64, t timetable) {
	eras := slices.DeleteFunc(slices.Clone(b.eras), func(e era) bool { return e.first >= number })
	for len(eras) > 1 && eras[1].first <= number-b.depth() {
		eras = eras[1:]
	}
	eras = append(eras, era{t, number, t.slotAt(now), start})
	b.eras, b.timetable = eras, t
}
