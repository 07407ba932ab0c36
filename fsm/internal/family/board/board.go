// Package board is leaderboards: the LB commands and their type of key.
package board

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/wire"
)

// Type is that of boards.
var Type = keyspace.Register(keyspace.Type{
	Tag: 5, Name: "board", Encode: encode, Decode: decode,
	Encoding: func(keyspace.Value) string { return "skiplist" },
})

var _ keyspace.Timed = (*board)(nil)

func boardOf(o *keyspace.Object) *board { return o.Value().(*board) }

const perBoard = 128 // bytes of memory

// A board is a leaderboard: its rules, its recent periods, and the tokens of
// recent submissions. Unlike a sorted set, it exists while it is empty.
//
// Like expired keys, periods and tokens that are over count for nothing from
// that moment, and are freed later.
type board struct {
	rules
	arrivals uint64        // counts the scores reached, to put ties in order
	periods  []period      // oldest first
	tokens   *skiplist.Map // scored by the Unix millisecond at which they lapse
}

// A period's entries are scored by their sort key, so the best comes first. The
// map orders equal scores by value, and a value is
//
//	arrival:u64 time:u64 meta
type period struct {
	number  int64
	entries *skiplist.Map
	scores  *skiplist.Map // each different score once; only with dense ranks
}

const (
	valueTimeAt = 8
	valueMetaAt = 16
)

func newBoard(r rules, seed uint64) *board { return &board{rules: r, tokens: skiplist.New(seed)} }

func (b *board) Empty() bool { return false }

func (b *board) Phase(now int64) (int64, bool) { return b.periodAt(now), b.reset != never }

func (b *board) Ranking(now int64) (*skiplist.Map, bool) {
	return b.period(b.periodAt(now)).entries, b.order == highestFirst
}

func (b *board) Copy(how keyspace.Copying) keyspace.Value {
	c := *b
	c.tokens, c.periods = how.Map(b.tokens), slices.Clone(b.periods)
	for i := range c.periods {
		p := &c.periods[i]
		p.entries, p.scores = how.Map(p.entries), how.Map(p.scores)
	}
	return &c
}

func (b *board) Size() int {
	size := perBoard + keyspace.MapSize(b.tokens)
	for _, p := range b.periods {
		if p.entries.Len() > 0 { // a snapshot leaves the others out
			size += keyspace.MapSize(p.entries) + keyspace.MapSize(p.scores)
		}
	}
	return size
}

// LiveSize is Size without what is over by now, freed or not.
func (b *board) LiveSize(now int64) int {
	lapsed := b.tokens.CountThrough(float64(now))
	kept := board{periods: b.kept(now)}
	return kept.Size() + keyspace.PerEntry*(b.tokens.Len()-lapsed) + b.tokens.BytesIn(lapsed, b.tokens.Len())
}

func (b *board) findPeriod(number int64) (int, bool) {
	return slices.BinarySearchFunc(b.periods, number, func(p period, number int64) int { return cmp.Compare(p.number, number) })
}

// period returns a period for reading. One without entries has nil maps.
func (b *board) period(number int64) period {
	if i, ok := b.findPeriod(number); ok {
		return b.periods[i]
	}
	return period{number: number}
}

// open returns a period for writing.
func (b *board) open(number int64, seed uint64) period {
	i, ok := b.findPeriod(number)
	if !ok {
		b.periods = slices.Insert(b.periods, i, period{number, skiplist.New(seed), skiplist.New(seed)})
	}
	return b.periods[i]
}

// kept returns the periods that are within the history at this time.
func (b *board) kept(now int64) []period {
	i, _ := b.findPeriod(b.periodAt(now) - b.history)
	return b.periods[i:]
}

func scoreName(key float64) []byte { return binary.BigEndian.AppendUint64(nil, math.Float64bits(key)) }

// gained and lost keep the map of different scores in step with the entries.

func (b *board) gained(p period, key float64) {
	if b.ranks != denseRanks {
		return
	}
	if place := p.scores.Find(scoreName(key)); !place.Found {
		place.Set(key, nil)
	}
}

func (b *board) lost(p period, key float64) {
	if b.ranks == denseRanks && p.entries.CountBelow(key) == p.entries.CountThrough(key) {
		p.scores.Delete(scoreName(key))
	}
}

func (b *board) remove(p period, member []byte) bool {
	place := p.entries.Find(member)
	found := place.Delete()
	if found {
		b.lost(p, place.Score)
	}
	return found
}

// A submission is the arguments of LB.SUBMIT.
type submission struct {
	member []byte
	score  float64
	meta   []byte // nil to keep what the member has
	token  []byte // nil for none

	noCreate bool
}

func (s submission) tokenName() []byte { return append(wire.AppendBytes(nil, s.member), s.token...) }

func (b *board) hasSeen(s submission, now int64) bool {
	if s.token == nil {
		return false
	}
	token := b.tokens.Find(s.tokenName())
	return token.Found && token.Score > float64(now)
}

// submit reports whether the entries changed, and fails if a sum is not a number.
func (b *board) submit(s submission, now int64, seed uint64) (changed bool, err error) {
	p := b.open(b.periodAt(now), seed)
	old, key := p.entries.Find(s.member), b.sortKey(s.score)
	if old.Found && b.keep == keepSum {
		key += old.Score
	}
	if math.IsNaN(key) {
		return false, members.ErrNaNScore
	}
	if key == 0 {
		key = 0 // without a sign
	}
	if s.token != nil {
		b.tokens.Put(skiplist.Entry{Score: float64(now + b.dedup*1000), Member: s.tokenName()})
	}
	if s.meta == nil && old.Found {
		s.meta = old.Value[valueMetaAt:]
	}

	value := make([]byte, 0, 64)
	switch {
	case old.Found && b.keep == keepBest && key >= old.Score:
		return false, nil
	case old.Found && key == old.Score:
		if string(s.meta) == string(old.Value[valueMetaAt:]) {
			return false, nil
		}
		value = append(value, old.Value[:valueMetaAt]...)
	case !old.Found && b.cap != 0 && int64(p.entries.Len()) >= b.cap:
		last := p.entries.At(p.entries.Len() - 1)
		if key >= last.Score {
			return false, nil
		}
		b.remove(p, last.Member)
		old = p.entries.Find(s.member) // the map has changed
		fallthrough
	default:
		b.arrivals++
		value = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(value, b.arrivals), uint64(now))
	}
	moved := old.Found
	old.Set(key, append(value, s.meta...))
	if b.gained(p, key); moved {
		b.lost(p, old.Score)
	}
	return true, nil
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

// Tidy frees what is over, and returns how many tokens that was, up to budget.
func (b *board) Tidy(now int64, budget int) int {
	b.periods = slices.Clone(b.kept(now))
	n := min(b.tokens.CountThrough(float64(now)), budget)
	b.tokens.DeleteRange(0, n)
	return n
}

func (b *board) SetBack(from, to int64, written bool) {
	for i := range b.periods {
		b.periods[i].number -= b.periodAt(from) - b.periodAt(to)
	}
	if !written {
		return
	}
	for _, token := range slices.Collect(b.tokens.All()) {
		token.Score -= float64(from - to)
		b.tokens.Put(token)
	}
}
