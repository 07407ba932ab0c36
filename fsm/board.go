package fsm

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/wire"
)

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
	choreAt  int64         // when its database has it down for tidying, or zero
}

// A period's entries are scored by their sort key, so the best comes first. The
// list orders equal scores by value, and a value is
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

func (b *board) copy(copyList func(*skiplist.Map) *skiplist.Map) *board {
	c := *b
	c.tokens, c.periods = copyList(b.tokens), slices.Clone(b.periods)
	for i := range c.periods {
		p := &c.periods[i]
		p.entries, p.scores = copyList(p.entries), copyList(p.scores)
	}
	return &c
}

func (b *board) size() int {
	size := perBoard + listSize(b.tokens)
	for _, p := range b.periods {
		if p.entries.Len() > 0 { // a snapshot leaves the others out
			size += listSize(p.entries) + listSize(p.scores)
		}
	}
	return size
}

// keptSize is size without what is over by now, freed or not.
func (b *board) keptSize(now int64) int {
	lapsed := b.tokens.CountThrough(float64(now))
	kept := board{periods: b.kept(now)}
	return kept.size() + perEntry*(b.tokens.Len()-lapsed) + b.tokens.BytesIn(lapsed, b.tokens.Len())
}

func (b *board) findPeriod(number int64) (int, bool) {
	return slices.BinarySearchFunc(b.periods, number, func(p period, number int64) int { return cmp.Compare(p.number, number) })
}

// period returns a period for reading. One without entries has nil lists.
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

// gained and lost keep the list of different scores in step with the entries.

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
		return false, errNaNScore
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
		old = p.entries.Find(s.member) // the list has changed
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

// nextChore returns when the board will next have something to free or a period
// will end, or zero.
func (b *board) nextChore(now int64) (at int64) {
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

// tidy frees what is over, and returns how many tokens that was, up to budget.
func (b *board) tidy(now int64, budget int) int {
	b.periods = slices.Clone(b.kept(now))
	n := min(b.tokens.CountThrough(float64(now)), budget)
	b.tokens.DeleteRange(0, n)
	return n
}

// changeBoard applies change to a board that has been found, and does the
// bookkeeping. It returns the board as it is afterwards.
func (k *keyspace) changeBoard(db int, o *object, change func(*board)) *object {
	o = k.own(db, o)
	before := o.size()
	change(o.board)
	k.dbs[db].bytes += o.size() - before
	if at := o.board.nextChore(k.clock); at != o.board.choreAt {
		k.scheduleChore(db, o, at)
	}
	return o
}

func (k *keyspace) scheduleChore(db int, o *object, at int64) {
	d, key := &k.dbs[db], []byte(o.key)
	if d.chores == nil {
		d.chores = skiplist.New(k.seed)
	}
	if o.board.choreAt = at; at == 0 {
		d.chores.Delete(key)
	} else {
		d.chores.Put(skiplist.Entry{Score: float64(at), Member: key})
	}
}

func (db *database) choreDueBy(now int64) bool {
	return db.chores.Len() > 0 && db.chores.At(0).Score <= float64(now)
}

// wholeSeconds is the time by which chores are done as a matter of course, which
// keeps such moments few.
func wholeSeconds(now int64) int64 { return now / 1000 * 1000 }

// doChores tidies the boards that are due by a time, and returns what is left of the budget.
func (k *keyspace) doChores(db int, by int64, budget int) int {
	for d := &k.dbs[db]; budget > 0 && d.choreDueBy(by); budget-- {
		k.changeBoard(db, k.stored(db, d.chores.At(0).Member), func(b *board) { budget -= b.tidy(k.clock, budget) })
	}
	return max(budget, 0)
}
