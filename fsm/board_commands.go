package fsm

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

var boardCommands = []tableEntry{
	{spec{Name: "lb.create", Arity: -2, Flags: write | grows | fast, Keys: oneKey,
		Syntax: "board [ORDER <DESC|ASC>] [KEEP <BEST|LATEST|SUM>] [RANKS <ORDINAL|COMPETITION|DENSE>] [CAP count] " +
			"[RESET <DAILY|WEEKLY|MONTHLY|seconds> [SHIFT seconds] [HISTORY count]] [DEDUP seconds]",
		Summary: "Creates a board, or confirms that it has these rules."}, createBoard, nil},
	{spec{Name: "lb.submit", Arity: -4, Flags: write | grows | fast, Keys: oneKey,
		Syntax:  "board member score [META bytes] [ID token] [NOCREATE]",
		Summary: "Submits a score and gives the member's entry. A repeated ID changes nothing."}, submitScore, nil},
	{spec{Name: "lb.remove", Arity: -3, Flags: write | fast, Keys: oneKey,
		Syntax:  "board member [member ...]",
		Summary: "Removes members from the current period."}, removeFromBoard, nil},
	{spec{Name: "lb.delete", Arity: 2, Flags: write | fast, Keys: oneKey,
		Syntax:  "board",
		Summary: "Deletes a board, and refuses any other kind of key."}, deleteBoard, nil},
	{spec{Name: "lb.histogram", Arity: -3, Flags: read, Keys: oneKey,
		Syntax:  "board count [PERIOD n]",
		Summary: "Counts the members in up to so many equal ranges of score, lowest first."}, boardHistogram, histogramCost},
	{spec{Name: "lb.rank", Arity: -3, Flags: read | fast, Keys: oneKey,
		Syntax:  "board member [PERIOD n]",
		Summary: "Gives a member's entry, with the total and a percentile."}, boardRank, nil},
	{spec{Name: "lb.top", Arity: -3, Flags: read, Keys: oneKey,
		Syntax:  "board count [OFFSET n] [PERIOD n]",
		Summary: "Gives the best entries."}, boardTop, standingsCost(1)},
	{spec{Name: "lb.around", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "board member radius [PERIOD n]",
		Summary: "Gives a member's entry and those on either side."}, boardAround, standingsCost(2)},
	{spec{Name: "lb.among", Arity: -4, Flags: read, Keys: oneKey,
		Syntax:  "board nummembers member [member ...] [PERIOD n]",
		Summary: "Gives the entries of some members, with their positions among themselves."}, boardAmong, nil},
	{spec{Name: "lb.info", Arity: 2, Flags: read | fast, Keys: oneKey,
		Syntax:  "board",
		Summary: "Gives a board's rules, size and current period."}, boardInfo, nil},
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

func createBoard(c *call) error {
	r, err := parseRules(c.args[1:])
	if err != nil {
		return err
	}
	switch o, err := c.findKind(c.args[0], kindBoard); {
	case err != nil:
		return err
	case o == nil:
		c.put(c.args[0], &object{kind: kindBoard, board: newBoard(r, c.seed)})
	case o.board.rules != r:
		return fmt.Errorf("ERR the board exists with other rules: %s", strings.ToUpper(strings.Join(o.board.words(), " ")))
	}
	return c.ok()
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
		return s, errNotFloat
	case len(s.meta) > maxMetaBytes:
		return s, fmt.Errorf("ERR META can have at most %d bytes", maxMetaBytes)
	case s.token != nil && (len(s.token) == 0 || len(s.token) > maxTokenBytes):
		return s, fmt.Errorf("ERR ID must have between 1 and %d bytes", maxTokenBytes)
	}
	return s, nil
}

func submitScore(c *call) error {
	s, err := parseSubmission(c.args[1:])
	if err != nil {
		return err
	}
	o, err := c.findKind(c.args[0], kindBoard)
	if err != nil {
		return err
	}
	if o == nil && s.noCreate {
		return errNoSuchBoard
	} else if o == nil {
		o = &object{kind: kindBoard, board: newBoard(defaultRules, c.seed)}
		c.put(c.args[0], o)
	}
	if !o.board.hasSeen(s, c.now) {
		var changed bool
		if o = c.changeBoard(c.db, o, func(b *board) { changed, err = b.submit(s, c.now, c.seed) }); changed {
			c.touch(o)
		}
	}
	if err == nil && !c.out.Stopped() {
		standings{o.board.rules, o.board.period(o.board.periodAt(c.now)), false}.writeOne(&c.out, s.member)
	}
	return err
}

func removeFromBoard(c *call) error {
	o, err := c.findKind(c.args[0], kindBoard)
	removed := 0
	if err != nil {
		return err
	} else if o != nil {
		o = c.changeBoard(c.db, o, func(b *board) {
			p := b.period(b.periodAt(c.now))
			for _, member := range c.args[1:] {
				if b.remove(p, member) {
					removed++
				}
			}
		})
	}
	if removed > 0 {
		c.touch(o)
	}
	c.out.Int(removed)
	return nil
}

func deleteBoard(c *call) error {
	if _, err := c.findKind(c.args[0], kindBoard); err != nil {
		return err
	}
	return del(c)
}

// currentPeriod goes by the state's clock. A read that finds the period over must
// move that clock, so that no later read can be back in it.
func (c *call) currentPeriod(b *board) int64 {
	number := b.periodAt(c.clock)
	c.clockBehind = c.clockBehind || b.periodAt(c.now) != number
	return number
}

// standings returns what a read of the command's key sees, given its PERIOD option.
func (c *call) standings(periodArg []byte) (s standings, err error) {
	var back int64
	if periodArg != nil {
		if back, err = bounded("PERIOD", periodArg, 0, math.MaxInt64); err != nil {
			return s, err
		}
	}
	switch o := c.find(c.args[0]); {
	case o == nil:
		return s, nil
	case o.kind == kindSortedSet:
		s = standings{period: period{entries: o.list}, plain: true}
	case o.kind == kindBoard:
		s = standings{o.board.rules, o.board.period(c.currentPeriod(o.board) - back), false}
	default:
		return s, errWrongType
	}
	if back > 0 && s.reset == never {
		return s, errors.New("ERR PERIOD needs a board with RESET")
	} else if back > s.history {
		return s, fmt.Errorf("ERR PERIOD is beyond the board's HISTORY of %d", s.history)
	}
	return s, nil
}

// standingsAfter is for a command whose only option, after so many arguments, is PERIOD.
func (c *call) standingsAfter(n int) (standings, error) {
	var periodArg []byte
	if err := readOptions(c.args[n:], []string{"period"}, &periodArg); err != nil {
		return standings{}, err
	}
	return c.standings(periodArg)
}

// standingsCost is for a read whose count is at that place, and may reach either way.
func standingsCost(countAt int) func(*call) cost {
	return func(c *call) cost {
		count, _ := number.ParseInt(c.args[countAt])
		most := 0
		if o := c.find(c.args[0]); o != nil && o.board != nil {
			for _, p := range o.board.kept(c.clock) {
				most = max(most, p.entries.Len())
			}
		} else if o != nil {
			most = o.list.Len()
		}
		return streaming(min(2*clamp(count, most), most))
	}
}

func boardRank(c *call) error {
	s, err := c.standingsAfter(2)
	if err == nil {
		s.writeOne(&c.out, c.args[1])
	}
	return err
}

func boardTop(c *call) error {
	var offsetArg, periodArg []byte
	if err := readOptions(c.args[2:], []string{"offset", "period"}, &offsetArg, &periodArg); err != nil {
		return err
	}
	var offset int64
	count, err := bounded("count", c.args[1], 0, math.MaxInt64)
	if err == nil && offsetArg != nil {
		offset, err = bounded("OFFSET", offsetArg, 0, math.MaxInt64)
	}
	if err != nil {
		return err
	}
	s, err := c.standings(periodArg)
	if err == nil {
		total := int64(s.entries.Len())
		offset = min(offset, total)
		s.writeRange(&c.out, int(offset), int(offset+min(count, total-offset)))
	}
	return err
}

func boardAround(c *call) error {
	radius, err := bounded("radius", c.args[2], 0, math.MaxInt64)
	if err != nil {
		return err
	}
	s, err := c.standingsAfter(3)
	if err != nil {
		return err
	}
	var start, stop int
	if place := s.entries.Find(c.args[1]); place.Found {
		at, reach := s.position(&place), int(min(radius, int64(s.entries.Len())))
		start, stop = max(at-reach, 0), min(at+reach+1, s.entries.Len())
	}
	s.writeRange(&c.out, start, stop)
	return nil
}

func boardAmong(c *call) error {
	n, err := bounded("nummembers", c.args[1], 1, int64(len(c.args)-2))
	if err != nil {
		return err
	}
	s, err := c.standingsAfter(2 + int(n))
	if err == nil {
		s.writeAmong(&c.out, c.args[2:2+n])
	}
	return err
}

func boardInfo(c *call) error {
	s, err := c.standings(nil)
	if err != nil {
		return err
	}
	o, w := c.find(c.args[0]), &c.out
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
	w.Strings("type", o.kind.String(), "order", orderNames[s.order], "keep", keepingNames[s.keep], "ranks", rankingNames[s.ranks])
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
