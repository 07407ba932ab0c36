package board

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/wire"
)

var submitCommands = []handler.Command{
	{Spec: command.Spec{Name: "lb.submit", Arity: -4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax: "board member score [META bytes] [ID token] [FORCE] [NOCREATE] [SUBSCORE n] [GROUP name [GROUP name ...]]",
		Summary: "Submits a member's score, and replies with its rank and score afterwards. " +
			"Sent again with the same ID, it changes nothing, so it is safe to retry."},
		Run: submitScore, Cost: submitCost, Decimals: true, Warm: handler.Places{Member: 2, Score: 3}},
	{Spec: command.Spec{Name: "lb.msubmit", Arity: -6, Flags: command.Write | command.Grows, Keys: command.Keys{Counted: 1},
		Syntax: "numkeys board [board ...] numargs argument [argument ...]",
		Summary: "Submits one score to each of several boards, in one atomic step. After the boards comes a submission for each: " +
			"the number of its arguments, and then the arguments that LB.SUBMIT takes after the board. " +
			"For example, LB.MSUBMIT 2 {race}:daily {race}:weekly 2 ada 70 4 ada 70 ID m1 submits 70 for ada to both boards, to the second with an ID. " +
			"If any submission is invalid, none is made."},
		Run: submitMany, Cost: submitManyCost, Decimals: true},
	{Spec: command.Spec{Name: "lb.meta", Arity: 4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "board member bytes",
		Summary: "Replaces the meta, such as a display name, that is stored with a member's score in the current period."},
		Run: setMeta, Cost: changeCost},
}

const (
	maxMetaBytes  = 4 << 10
	maxTokenBytes = 256
	maxGroups     = 8
	maxGroupBytes = 128
)

var (
	errLongMeta = fmt.Errorf("ERR META can have at most %d bytes", maxMetaBytes)
	errBadToken = fmt.Errorf("ERR ID must have between 1 and %d bytes", maxTokenBytes)
	errBadGroup = fmt.Errorf("ERR GROUP must have between 1 and %d bytes", maxGroupBytes)
)

// A submission is the arguments of LB.SUBMIT.
type submission struct {
	member     []byte
	score, sub float64
	meta       []byte   // nil to keep what the member has
	groups     [][]byte // likewise
	token      []byte   // nil for none

	force, noCreate bool
}

func parseSubmission(args [][]byte) (s submission, err error) {
	score, isScore := number.ParseFloat(args[1])
	s.member, s.score = args[0], score
	var sub []byte
	for args = args[2:]; len(args) > 0 && err == nil; args = args[1:] {
		switch {
		case command.Is(args[0], "force"):
			s.force = true
		case command.Is(args[0], "nocreate"):
			s.noCreate = true
		case command.Is(args[0], "group") && len(args) > 1:
			err, args = s.join(args[1]), args[1:]
		default:
			pair := args[:min(len(args), 2)]
			err, args = readOptions(pair, []string{"meta", "id", "subscore"}, &s.meta, &s.token, &sub), args[len(pair)-1:]
		}
	}
	if sub != nil && isScore {
		s.sub, isScore = number.ParseFloat(sub)
	}
	switch {
	case err != nil:
		return s, err
	case !isScore:
		return s, handler.ErrNotFloat
	case math.IsInf(s.sub, 0):
		return s, errors.New("ERR SUBSCORE must be finite")
	case len(s.meta) > maxMetaBytes:
		return s, errLongMeta
	case s.token != nil && (len(s.token) == 0 || len(s.token) > maxTokenBytes):
		return s, errBadToken
	}
	return s, nil
}

// join adds a group, in order. An empty name only says that the member's groups are to be replaced.
func (s *submission) join(group []byte) error {
	if s.groups == nil {
		s.groups = [][]byte{}
	}
	switch i, seen := slices.BinarySearchFunc(s.groups, group, bytes.Compare); {
	case seen || len(group) == 0:
	case len(group) > maxGroupBytes:
		return errBadGroup
	case len(s.groups) == maxGroups:
		return fmt.Errorf("ERR a member can be in at most %d groups", maxGroups)
	default:
		s.groups = slices.Insert(s.groups, i, group)
	}
	return nil
}

func (s submission) tokenName() []byte { return append(wire.AppendBytes(nil, s.member), s.token...) }

// ignores reports whether the submission is a repeat, or from a banned member.
func (b *board) ignores(s submission, now int64) bool {
	if b.banned != nil && b.banned.Find(s.member).Found {
		return true
	} else if s.token == nil {
		return false
	}
	token := b.tokens.Find(s.tokenName())
	return token.Found && token.Score > float64(now)
}

// An effect is what a submission came to.
type effect uint8

const (
	nothing effect = iota
	amended        // its meta or groups
	scored
)

func better(key, sub, otherKey, otherSub float64) bool {
	return key < otherKey || key == otherKey && sub < otherSub
}

// submit fails if a sum is not a number.
func (b *board) submit(s submission, now int64) (effect, error) {
	p := b.open(b.periodAt(now))
	if b.lifetime > 0 && p.lapses.Find(s.member).Score <= float64(now) {
		p.remove(s.member)
	}
	old, key, was := p.entries.Find(s.member), b.sortKey(s.score), details{}
	if old.Found {
		was = entry(old.Entry).details()
	}
	d := was
	if d.sub = b.sortKey(s.sub); old.Found && b.keep == keepSum && !s.force {
		key, d.sub = key+old.Score, d.sub+was.sub
	}
	if math.IsNaN(key) {
		return nothing, members.ErrNaNScore
	}
	if s.token != nil {
		b.tokens.Put(skiplist.Entry{Score: float64(now + b.dedup*1000), Member: s.tokenName()})
	}
	if old.Found && b.keep == keepBest && !s.force && !better(key, d.sub, old.Score, was.sub) {
		key, d.sub = old.Score, was.sub
	} else if s.meta != nil {
		d.meta = s.meta
	}
	if s.groups != nil {
		d.groups = s.groups
	}
	if !old.Found && b.cap != 0 && int64(p.entries.Len()) >= b.cap {
		last := entry(p.entries.At(p.entries.Len() - 1))
		if !better(key, d.sub, last.Score, last.details().sub) {
			return nothing, nil
		}
		p.remove(last.Member)
		old = p.entries.Find(s.member) // the map has changed
	}
	if b.lifetime > 0 {
		include(&p.lapses, b.seed, float64(now+b.lifetime*1000), s.member)
	}
	outcome := amended
	if !old.Found || key != old.Score || d.sub != was.sub {
		b.arrivals++
		outcome, d.arrival, d.at = scored, b.arrivals, now
	} else if bytes.Equal(d.meta, was.meta) && slices.EqualFunc(d.groups, was.groups, bytes.Equal) {
		return nothing, nil
	}
	p.set(&old, s.member, key+0, d, b.dense(), b.seed) // the sum has no negative zero
	return outcome, nil
}

// submitCost allows for an entry, a token, a lapse and a score of its own, in a new period.
// Groups, if there are any, each take the member twice more.
func submitCost(c *handler.Call) handler.Cost { return costOfSubmitting(c, c.Args[0], c.Args[1:]) }

func costOfSubmitting(c *handler.Call, key []byte, args [][]byte) handler.Cost {
	groups := 0
	for i := 2; i < len(args); i++ {
		if command.Is(args[i], "group") {
			groups = min(groups+1, maxGroups)
		}
	}
	if len(args[0]) > handler.BytesPerStep && c.Find(key) != nil { // which may be in groups already
		groups = maxGroups
	}
	member := len(args[0])
	return handler.Cost{
		Steps: groups*(2+member/handler.BytesPerStep) + c.Rates.GroupEntries.Of(groups) + costOfChanging(c, key, 1).Steps,
		Bytes: member + 4*keyspace.PerEntry + 2*keyspace.PerMap + groups*(member+3*keyspace.PerEntry),
	}
}

// target returns the board that a submission is for, which is nil if it has to be created.
func target(c *handler.Call, key []byte, s submission) (*keyspace.Object, error) {
	o, err := c.FindType(key, Type)
	if o == nil && err == nil && s.noCreate {
		err = errNoSuchBoard
	}
	return o, err
}

func submitScore(c *handler.Call) error {
	s, err := parseSubmission(c.Args[1:])
	if err != nil {
		return err
	}
	return submitTo(c, c.Args[0], s)
}

func submitTo(c *handler.Call, key []byte, s submission) error {
	o, err := target(c, key, s)
	if err != nil {
		return err
	} else if o == nil {
		o = c.Put(key, Type, found(c, defaultRules), 0)
	}
	var past progress
	if !c.Out.Stopped() {
		past = boardOf(o).standings(c.Now).progressOf(s.member)
	}
	if !boardOf(o).ignores(s, c.Now) {
		o = c.Edit(o, func(v keyspace.Value) bool {
			var outcome effect
			outcome, err = v.(*board).submit(s, c.Now)
			past.changed = outcome == scored
			return outcome != nothing
		})
	}
	if err == nil && !c.Out.Stopped() {
		boardOf(o).standings(c.Now).writeOne(&c.Out, s.member, &past)
	}
	return err
}

// splitMany returns the boards of LB.MSUBMIT, and the arguments for each.
func splitMany(args [][]byte) (keys [][]byte, each [][][]byte, err error) {
	n, err := bounded("numkeys", args[0], 1, int64(len(args)-1))
	if err != nil {
		return nil, nil, err
	}
	keys, args = args[1:1+n], args[1+n:]
	for len(args) > 2 {
		if n, err = bounded("numargs", args[0], 2, int64(len(args)-1)); err != nil {
			return nil, nil, err
		}
		each, args = append(each, args[1:1+n]), args[1+n:]
	}
	if len(each) != len(keys) || len(args) > 0 {
		return nil, nil, errors.New("ERR there must be one submission for each board")
	}
	return keys, each, nil
}

func submitManyCost(c *handler.Call) (total handler.Cost) {
	keys, each, _ := splitMany(c.Args)
	for i, key := range keys {
		if total = total.Plus(costOfSubmitting(c, key, each[i])); c.Find(key) == nil {
			total.Bytes += keyspace.PerKey + perBoard
		}
	}
	return total
}

func submitMany(c *handler.Call) error {
	keys, each, err := splitMany(c.Args)
	if err != nil {
		return err
	}
	all := make([]submission, len(keys))
	for i, key := range keys {
		var o *keyspace.Object
		if all[i], err = parseSubmission(each[i]); err == nil {
			o, err = target(c, key, all[i])
		}
		if o != nil && boardOf(o).keep == keepSum && !all[i].force && math.IsInf(all[i].score, 0) {
			err = errors.New("ERR an infinite score could make a sum fail") // and nothing else can
		}
		if err != nil {
			return fmt.Errorf("%w (submission %d)", err, i+1)
		}
	}
	c.Out.Array(len(all))
	for i, s := range all {
		_ = submitTo(c, keys[i], s) // which has been checked
	}
	return nil
}

func setMeta(c *handler.Call) error {
	o, err := c.FindType(c.Args[0], Type)
	if member, meta := c.Args[1], c.Args[2]; err != nil {
		return err
	} else if len(meta) > maxMetaBytes {
		return errLongMeta
	} else if o == nil || !boardOf(o).standings(c.Now).entries.Find(member).Found {
		c.Out.Int(0)
		return nil
	}
	edit(c, o, func(b *board) bool {
		p := b.open(b.periodAt(c.Now))
		place := p.entries.Find(c.Args[1])
		d := entry(place.Entry).details()
		d.meta = c.Args[2]
		place.Set(place.Score, d.appendTo(nil))
		return true
	})
	c.Out.Int(1)
	return nil
}
