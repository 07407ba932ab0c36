package board

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

const scopeSyntax = " [PERIOD n|NUMBER n] [GROUP name]"

var readCommands = []handler.Command{
	{Spec: command.Spec{Name: "lb.histogram", Arity: -3, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board count" + scopeSyntax,
		Summary: "Divides the scores into at most count ranges of equal width, and gives the number of members in each, lowest range first."},
		Run: boardHistogram, Cost: histogramCost},
	{Spec: command.Spec{Name: "lb.rank", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "board member" + scopeSyntax,
		Summary: "Gives a member's rank, score and percentile, and the number of members on the board."},
		Run: boardRank, Warm: handler.Places{Member: 2}},
	{Spec: command.Spec{Name: "lb.top", Arity: -3, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board count [OFFSET n]" + scopeSyntax,
		Summary: "Gives the best count rows, after skipping OFFSET of them."},
		Run: boardTop, Cost: standingsCost(1)},
	{Spec: command.Spec{Name: "lb.around", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board member radius" + scopeSyntax,
		Summary: "Gives a member's row, with up to radius rows above it and as many below."},
		Run: boardAround, Cost: standingsCost(2)},
	{Spec: command.Spec{Name: "lb.among", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax: "board nummembers member [member ...]" + scopeSyntax,
		Summary: "Gives the rows of the named members, such as a player's friends, best first. " +
			"Each has its rank on the board and its position in this list."},
		Run: boardAmong, Cost: amongCost},
	{Spec: command.Spec{Name: "lb.search", Arity: -4, Flags: command.Read | command.Bulky, Keys: command.OneKey,
		Syntax:  "board text count" + scopeSyntax,
		Summary: "Gives the best rows whose member name or meta contains the text, ignoring case. It may have to read the whole board."},
		Run: boardSearch, Cost: searchCost},
	{Spec: command.Spec{Name: "lb.periods", Arity: -2, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board [GROUP name]",
		Summary: "Lists the current period and the past ones that the board still keeps, newest first."},
		Run: boardPeriods, Cost: periodsCost},
	{Spec: command.Spec{Name: "lb.info", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "board",
		Summary: "Gives a board's rules, size and current period."},
		Run: boardInfo},
}

// A scope is the options that say which entries a read is about. Each may be nil.
type scope struct{ back, number, group, offset []byte }

func parseScope(args [][]byte, paged bool) (sc scope, err error) {
	err = readOptions(args, []string{"period", "number", "group", "offset"}, &sc.back, &sc.number, &sc.group, &sc.offset)
	switch {
	case err != nil, sc.offset != nil && !paged, sc.back != nil && sc.number != nil:
		return sc, command.ErrSyntax
	case sc.group != nil && (len(sc.group) == 0 || len(sc.group) > maxGroupBytes):
		return sc, errBadGroup
	}
	return sc, nil
}

// standingsOf returns what a read of the command's key sees.
func standingsOf(c *handler.Call, sc scope) (s standings, err error) {
	var back, wanted int64
	if sc.back != nil {
		back, err = bounded("PERIOD", sc.back, 0, math.MaxInt64)
	} else if sc.number != nil {
		wanted, err = command.Int(sc.number)
	}
	switch o := c.Find(c.Args[0]); {
	case err != nil:
	case o == nil:
		s.period = new(period)
	case o.Type() == Type:
		s, err = boardOf(o).choose(c, back, wanted, sc.number != nil)
	case o.Type() != members.SortedSet:
		err = keyspace.ErrWrongType
	case back > 0 || sc.number != nil:
		err = errNoPeriods
	case sc.group != nil:
		err = errors.New("ERR GROUP needs a board")
	default:
		s = standings{period: &period{entries: members.Of(o)}, plain: true}
	}
	if err == nil && sc.group != nil {
		s = s.within(sc.group)
	}
	return s, err
}

var errNoPeriods = errors.New("ERR PERIOD needs a board with RESET")

// hasPeriods reports whether there is, or is meant to be, more than one.
func (b *board) hasPeriods(current int64) bool { return b.history != noHistory || current != 0 }

func (b *board) choose(c *handler.Call, back, wanted int64, byNumber bool) (standings, error) {
	current := c.Phase(b)
	switch first := b.firstKept(c.Clock()); {
	case byNumber && (wanted < first || wanted > current):
		return standings{}, fmt.Errorf("ERR the board keeps periods %d to %d", first, current)
	case byNumber:
		return b.standingsIn(wanted), nil
	case back > 0 && !b.hasPeriods(current):
		return standings{}, errNoPeriods
	case back > b.depth():
		return standings{}, fmt.Errorf("ERR PERIOD is beyond the board's HISTORY of %d", b.depth())
	}
	return b.standingsIn(current - back), nil
}

// standingsAfter is for a command whose scope comes after so many arguments.
func standingsAfter(c *handler.Call, n int) (standings, error) {
	sc, err := parseScope(c.Args[n:], false)
	if err != nil {
		return standings{}, err
	}
	return standingsOf(c, sc)
}

// standingsCost is for a read whose count is at that place, and may reach either way.
func standingsCost(countAt int) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		count, _ := number.ParseInt(c.Args[countAt])
		sc, _ := parseScope(c.Args[countAt+1:], true)
		s, err := standingsOf(c, sc)
		if err != nil {
			return handler.Cost{}
		}
		n := min(2*handler.Clamp(count, s.total()), s.total())
		if s.group != nil { // whose entries are each looked up
			return handler.Cost{Steps: 2*n + min(n*maxMetaBytes, s.entries.Bytes())/handler.BytesPerStep/8}
		}
		return handler.Streaming(s.entries, n)
	}
}

func boardRank(c *handler.Call) error {
	s, err := standingsAfter(c, 2)
	if err == nil {
		s.writeOne(&c.Out, c.Args[1], nil)
	}
	return err
}

func boardTop(c *handler.Call) error {
	sc, err := parseScope(c.Args[2:], true)
	if err != nil {
		return err
	}
	var offset int64
	count, err := bounded("count", c.Args[1], 0, math.MaxInt64)
	if err == nil && sc.offset != nil {
		offset, err = bounded("OFFSET", sc.offset, 0, math.MaxInt64)
	}
	if err != nil {
		return err
	}
	s, err := standingsOf(c, sc)
	if err == nil {
		start := handler.Clamp(offset, s.total())
		s.writeRange(&c.Out, start, start+handler.Clamp(count, s.total()-start))
	}
	return err
}

func boardAround(c *handler.Call) error {
	radius, err := bounded("radius", c.Args[2], 0, math.MaxInt64)
	if err != nil {
		return err
	}
	s, err := standingsAfter(c, 3)
	if err != nil {
		return err
	}
	var start, stop int
	if m, ok := s.find(c.Args[1]); ok {
		reach := handler.Clamp(radius, s.total())
		start, stop = max(m.position-reach, 0), min(m.position+reach+1, s.total())
	}
	s.writeRange(&c.Out, start, stop)
	return nil
}

// amongCost allows for each member to be ranked, and to be put in order.
func amongCost(c *handler.Call) handler.Cost {
	n, _ := number.ParseInt(c.Args[1])
	return handler.Cost{Steps: 2 * c.Rates.FurtherMembers.Of(max(handler.Clamp(n, len(c.Args))-1, 0))}
}

func boardAmong(c *handler.Call) error {
	n, err := bounded("nummembers", c.Args[1], 1, int64(len(c.Args)-2))
	if err != nil {
		return err
	}
	s, err := standingsAfter(c, 2+int(n))
	if err == nil {
		s.writeAmong(&c.Out, c.Args[2:2+n])
	}
	return err
}

func searchCost(c *handler.Call) handler.Cost {
	if s, err := standingsAfter(c, 3); err == nil {
		return handler.Cost{Steps: handler.Visiting(s.entries)}
	}
	return handler.Cost{}
}

func boardSearch(c *handler.Call) error {
	const maxTextBytes, maxFound = 64, 1000
	count, err := bounded("count", c.Args[2], 1, maxFound)
	if err != nil {
		return err
	} else if len(c.Args[1]) > maxTextBytes {
		return fmt.Errorf("ERR the text can have at most %d bytes", maxTextBytes)
	}
	s, err := standingsAfter(c, 3)
	if err != nil {
		return err
	}
	text, lowered := command.AppendLower(nil, c.Args[1]), []byte(nil)
	holds := func(p []byte) bool {
		const windowBytes = 4 << 10 // so that a long member is never copied whole
		for ; ; p = p[windowBytes:] {
			lowered = command.AppendLower(lowered[:0], p[:min(len(p), windowBytes+len(text))])
			if found := bytes.Contains(lowered, text); found || len(lowered) == len(p) {
				return found
			}
		}
	}
	found, position := []standing(nil), 0
	s.between(0, s.total())(func(e skiplist.Entry) bool {
		if holds(e.Member) || holds(entry(e).details().meta) {
			found = append(found, standing{entry(e), position})
		}
		position++
		return int64(len(found)) < count
	})
	c.Out.Array(len(found))
	for _, m := range found {
		s.writeEntry(&c.Out, m.entry, s.rank(m), 0, func() {})
	}
	return nil
}

func boardPeriods(c *handler.Call) error {
	sc, err := parseScope(c.Args[1:], false)
	if err != nil || sc.back != nil || sc.number != nil {
		return cmp.Or(err, command.ErrSyntax)
	}
	o, err := c.FindType(c.Args[0], Type)
	if o == nil {
		if err == nil {
			c.Out.Array(0)
		}
		return err
	}
	b, w := boardOf(o), &c.Out
	current, first := c.Phase(b), b.firstKept(c.Clock())
	w.Array(int(current - first + 1))
	for n := current; n >= first; n-- {
		s := b.standingsIn(n)
		if sc.group != nil {
			s = s.within(sc.group)
		}
		w.Map(4)
		writeOptional(w, "number", n, true)
		writeOptional(w, "start", b.start(n), b.start(n) != 0)
		writeOptional(w, "end", b.start(n+1), b.start(n+1) != 0)
		writeOptional(w, "total", int64(s.total()), true)
	}
	return nil
}

func boardInfo(c *handler.Call) error {
	s, err := standingsOf(c, scope{})
	if err != nil {
		return err
	}
	o, w, b := c.Find(c.Args[0]), &c.Out, &board{rules: defaultRules}
	if o == nil {
		w.Null()
		return nil
	} else if !s.plain {
		b = boardOf(o)
	}
	resets := b.reset != never
	w.Map(14)
	w.Strings("type", o.Type().Name, "order", orderNames[b.order], "keep", keepingNames[b.keep], "ranks", rankingNames[b.ranks])
	writeOptional(w, "cap", b.cap, b.cap != 0)
	if resets && b.reset != periodically {
		w.Strings("reset", b.resetName())
	} else {
		writeOptional(w, "reset", b.interval, resets)
	}
	writeOptional(w, "shift", b.shift, resets)
	writeOptional(w, "history", b.depth(), b.hasPeriods(s.number))
	writeOptional(w, "dedup", b.dedup, !s.plain)
	writeOptional(w, "total", int64(s.total()), true)
	writeOptional(w, "period_start", b.start(s.number), resets || s.number != 0)
	writeOptional(w, "period_end", b.start(s.number+1), resets)
	writeOptional(w, "lifetime", b.lifetime, b.lifetime != 0)
	writeOptional(w, "period_number", s.number, !s.plain)
	return nil
}
