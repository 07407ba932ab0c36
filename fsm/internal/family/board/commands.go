package board

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// Commands are those on boards.
var Commands = []handler.Command{
	{Spec: command.Spec{Name: "lb.create", Arity: -2, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax: "board [ORDER <DESC|ASC>] [KEEP <BEST|LATEST|SUM>] [RANKS <ORDINAL|COMPETITION|DENSE>] [CAP count] " +
			"[RESET <DAILY|WEEKLY|MONTHLY|seconds> [SHIFT seconds] [HISTORY count]] [DEDUP seconds]",
		Summary: "Creates a board, or confirms that it has these rules."},
		Run: createBoard, Cost: func(*handler.Call) handler.Cost { return handler.Cost{Bytes: perBoard} }},
	{Spec: command.Spec{Name: "lb.submit", Arity: -4, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "board member score [META bytes] [ID token] [NOCREATE]",
		Summary: "Submits a score and gives the member's entry. A repeated ID changes nothing."},
		Run: submitScore, Cost: submitCost, Warm: handler.Places{Member: 2, Score: 3}},
	{Spec: command.Spec{Name: "lb.remove", Arity: -3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "board member [member ...]",
		Summary: "Removes members from the current period."},
		Run: removeFromBoard},
	{Spec: command.Spec{Name: "lb.delete", Arity: 2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "board",
		Summary: "Deletes a board, and refuses any other kind of key."},
		Run: deleteBoard},
	{Spec: command.Spec{Name: "lb.histogram", Arity: -3, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board count [PERIOD n]",
		Summary: "Counts the members in up to so many equal ranges of score, lowest first."},
		Run: boardHistogram, Cost: histogramCost},
	{Spec: command.Spec{Name: "lb.rank", Arity: -3, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "board member [PERIOD n]",
		Summary: "Gives a member's entry, with the total and a percentile."},
		Run: boardRank, Warm: handler.Places{Member: 2}},
	{Spec: command.Spec{Name: "lb.top", Arity: -3, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board count [OFFSET n] [PERIOD n]",
		Summary: "Gives the best entries."},
		Run: boardTop, Cost: standingsCost(1)},
	{Spec: command.Spec{Name: "lb.around", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board member radius [PERIOD n]",
		Summary: "Gives a member's entry and those on either side."},
		Run: boardAround, Cost: standingsCost(2)},
	{Spec: command.Spec{Name: "lb.among", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "board nummembers member [member ...] [PERIOD n]",
		Summary: "Gives the entries of some members, with their positions among themselves."},
		Run: boardAmong},
	{Spec: command.Spec{Name: "lb.info", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "board",
		Summary: "Gives a board's rules, size and current period."},
		Run: boardInfo},
}

const (
	maxMetaBytes  = 4 << 10
	maxTokenBytes = 256
)

var errNoSuchBoard = errors.New("ERR no such board")

// cutFlags takes the named keywords out of options that otherwise have one value
// each, and reports which of them were there.
func cutFlags(args [][]byte, names ...string) (rest [][]byte, given [4]bool) {
	for len(args) > 0 {
		if i := slices.IndexFunc(names, func(name string) bool { return command.Is(args[0], name) }); i >= 0 {
			given[i], args = true, args[1:]
		} else {
			pair := args[:min(len(args), 2)]
			rest, args = append(rest, pair...), args[len(pair):]
		}
	}
	return rest, given
}

// readOptions sets values[i] to the argument after the keyword names[i].
func readOptions(args [][]byte, names []string, values ...*[]byte) error {
	for ; len(args) > 0; args = args[2:] {
		i := slices.IndexFunc(names, func(name string) bool { return command.Is(args[0], name) })
		if i < 0 || len(args) < 2 || *values[i] != nil {
			return command.ErrSyntax
		}
		if *values[i] = args[1]; args[1] == nil {
			*values[i] = []byte{}
		}
	}
	return nil
}

func createBoard(c *handler.Call) error {
	r, err := parseRules(c.Args[1:])
	if err != nil {
		return err
	}
	switch o, err := c.FindType(c.Args[0], Type); {
	case err != nil:
		return err
	case o == nil:
		c.Put(c.Args[0], Type, newBoard(r, c.Seed()), 0)
	case boardOf(o).rules != r:
		return fmt.Errorf("ERR the board exists with other rules: %s", strings.ToUpper(strings.Join(boardOf(o).words(), " ")))
	}
	return c.OK()
}

func parseSubmission(args [][]byte) (s submission, err error) {
	var ok bool
	s.member = args[0]
	s.score, ok = number.ParseFloat(args[1])
	options, flags := cutFlags(args[2:], "nocreate")
	s.noCreate = flags[0]
	switch err := readOptions(options, []string{"meta", "id"}, &s.meta, &s.token); {
	case err != nil:
		return s, err
	case !ok:
		return s, handler.ErrNotFloat
	case len(s.meta) > maxMetaBytes:
		return s, fmt.Errorf("ERR META can have at most %d bytes", maxMetaBytes)
	case s.token != nil && (len(s.token) == 0 || len(s.token) > maxTokenBytes):
		return s, fmt.Errorf("ERR ID must have between 1 and %d bytes", maxTokenBytes)
	}
	return s, nil
}

func submitScore(c *handler.Call) error {
	s, err := parseSubmission(c.Args[1:])
	if err != nil {
		return err
	}
	o, err := c.FindType(c.Args[0], Type)
	if err != nil {
		return err
	}
	if o == nil && s.noCreate {
		return errNoSuchBoard
	} else if o == nil {
		o = c.Put(c.Args[0], Type, newBoard(defaultRules, c.Seed()), 0)
	}
	if !boardOf(o).hasSeen(s, c.Now) {
		o = c.Edit(o, func(v keyspace.Value) (changed bool) {
			changed, err = v.(*board).submit(s, c.Now, c.Seed())
			return changed
		})
	}
	if err == nil && !c.Out.Stopped() {
		b := boardOf(o)
		standings{b.rules, b.period(b.periodAt(c.Now)), false}.writeOne(&c.Out, s.member)
	}
	return err
}

func removeFromBoard(c *handler.Call) error {
	o, err := c.FindType(c.Args[0], Type)
	removed := 0
	if err != nil {
		return err
	} else if o != nil {
		c.Edit(o, func(v keyspace.Value) bool {
			b := v.(*board)
			p := b.period(b.periodAt(c.Now))
			for _, member := range c.Args[1:] {
				if b.remove(p, member) {
					removed++
				}
			}
			return removed > 0
		})
	}
	c.Out.Int(removed)
	return nil
}

func deleteBoard(c *handler.Call) error {
	if _, err := c.FindType(c.Args[0], Type); err != nil {
		return err
	}
	c.Out.Bool(c.Remove(c.Args[0]))
	return nil
}

// standingsOf returns what a read of the command's key sees, given its PERIOD option.
func standingsOf(c *handler.Call, periodArg []byte) (s standings, err error) {
	var back int64
	if periodArg != nil {
		if back, err = bounded("PERIOD", periodArg, 0, math.MaxInt64); err != nil {
			return s, err
		}
	}
	switch o := c.Find(c.Args[0]); {
	case o == nil:
		return s, nil
	case o.Type() == members.SortedSet:
		s = standings{period: period{entries: members.Of(o)}, plain: true}
	case o.Type() == Type:
		s = standings{boardOf(o).rules, boardOf(o).period(c.Phase(boardOf(o)) - back), false}
	default:
		return s, keyspace.ErrWrongType
	}
	if back > 0 && s.reset == never {
		return s, errors.New("ERR PERIOD needs a board with RESET")
	} else if back > s.history {
		return s, fmt.Errorf("ERR PERIOD is beyond the board's HISTORY of %d", s.history)
	}
	return s, nil
}

// standingsAfter is for a command whose only option, after so many arguments, is PERIOD.
func standingsAfter(c *handler.Call, n int) (standings, error) {
	var periodArg []byte
	if err := readOptions(c.Args[n:], []string{"period"}, &periodArg); err != nil {
		return standings{}, err
	}
	return standingsOf(c, periodArg)
}

// standingsCost is for a read whose count is at that place, and may reach either
// way, in any period.
func standingsCost(countAt int) handler.CostFunc {
	return func(c *handler.Call) handler.Cost {
		count, _ := number.ParseInt(c.Args[countAt])
		steps := func(m *skiplist.Map) int {
			return handler.Streaming(m, min(2*handler.Clamp(count, m.Len()), m.Len())).Steps
		}
		o := c.Find(c.Args[0])
		most := steps(members.Of(o))
		if o != nil && o.Type() == Type {
			for _, p := range boardOf(o).kept(c.Clock()) {
				most = max(most, steps(p.entries))
			}
		}
		return handler.Cost{Steps: most}
	}
}

// submitCost allows for an entry, a token and a score of its own, in a new period.
func submitCost(c *handler.Call) handler.Cost {
	return handler.Cost{Bytes: len(c.Args[1]) + 4*keyspace.PerEntry + 2*keyspace.PerMap}
}

func boardRank(c *handler.Call) error {
	s, err := standingsAfter(c, 2)
	if err == nil {
		s.writeOne(&c.Out, c.Args[1])
	}
	return err
}

func boardTop(c *handler.Call) error {
	var offsetArg, periodArg []byte
	if err := readOptions(c.Args[2:], []string{"offset", "period"}, &offsetArg, &periodArg); err != nil {
		return err
	}
	var offset int64
	count, err := bounded("count", c.Args[1], 0, math.MaxInt64)
	if err == nil && offsetArg != nil {
		offset, err = bounded("OFFSET", offsetArg, 0, math.MaxInt64)
	}
	if err != nil {
		return err
	}
	s, err := standingsOf(c, periodArg)
	if err == nil {
		total := int64(s.entries.Len())
		offset = min(offset, total)
		s.writeRange(&c.Out, int(offset), int(offset+min(count, total-offset)))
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
	if place := s.entries.Find(c.Args[1]); place.Found {
		at, reach := s.position(&place), int(min(radius, int64(s.entries.Len())))
		start, stop = max(at-reach, 0), min(at+reach+1, s.entries.Len())
	}
	s.writeRange(&c.Out, start, stop)
	return nil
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

func boardInfo(c *handler.Call) error {
	s, err := standingsOf(c, nil)
	if err != nil {
		return err
	}
	o, w := c.Find(c.Args[0]), &c.Out
	if o == nil {
		w.Null()
		return nil
	}
	field := func(name string, applies bool, value func() int64) {
		if w.String(name); applies {
			w.Int64(value())
		} else {
			w.Null()
		}
	}
	resets := s.reset != never
	w.Map(12)
	w.Strings("type", o.Type().Name, "order", orderNames[s.order], "keep", keepingNames[s.keep], "ranks", rankingNames[s.ranks])
	field("cap", s.cap != 0, func() int64 { return s.cap })
	if resets && s.reset != periodically {
		w.Strings("reset", s.resetName())
	} else {
		field("reset", resets, func() int64 { return s.interval })
	}
	field("shift", resets, func() int64 { return s.shift })
	field("history", resets, func() int64 { return s.history })
	field("dedup", !s.plain, func() int64 { return s.dedup })
	field("total", true, func() int64 { return int64(s.entries.Len()) })
	field("period_start", resets, func() int64 { return s.start(s.number) })
	field("period_end", resets, func() int64 { return s.start(s.number + 1) })
	return nil
}
