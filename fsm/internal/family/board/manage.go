package board

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
)

// Commands are those on boards.
var Commands = slices.Concat(manageCommands, submitCommands, moderateCommands, readCommands)

var manageCommands = []handler.Command{
	{Spec: command.Spec{Name: "lb.create", Arity: -2, Flags: command.Write | command.Grows, Keys: command.Keys{First: 1, Last: 1, Step: 1, Option: "from"},
		Syntax: "board [ORDER <DESC|ASC>] [KEEP <BEST|LATEST|SUM>] [RANKS <ORDINAL|COMPETITION|DENSE>] [CAP count] " +
			"[RESET <DAILY|WEEKLY|MONTHLY|seconds> [SHIFT seconds]] [HISTORY count] [DEDUP seconds] [LIFETIME seconds] [FROM key]",
		Summary: "Creates a board with these rules. If the board exists, it succeeds only if the rules are the same."},
		Run: createBoard, Cost: createCost},
	{Spec: command.Spec{Name: "lb.alter", Arity: -4, Flags: command.Write, Keys: command.OneKey,
		Syntax: "board [RANKS <ORDINAL|COMPETITION|DENSE>] [CAP <NONE|count>] [RESET <NEVER|DAILY|WEEKLY|MONTHLY|seconds>] " +
			"[SHIFT seconds] [HISTORY count] [DEDUP seconds]",
		Summary: "Changes the given rules of a board, and keeps the others."},
		Run: alterBoard, Cost: alterCost},
	{Spec: command.Spec{Name: "lb.reset", Arity: -2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax: "board [ID token]",
		Summary: "Ends the current period and starts an empty one. Replies with the number of the period that ended. " +
			"Sent again with the same ID, it gives the same reply and resets nothing."},
		Run: resetBoard, Cost: periodsCost},
	{Spec: command.Spec{Name: "lb.delete", Arity: 2, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "board",
		Summary: "Deletes a board, and refuses any other kind of key."},
		Run: deleteBoard},
}

var errNoSuchBoard = errors.New("ERR no such board")

// existing returns the command's board.
func existing(c *handler.Call) (*keyspace.Object, error) {
	o, err := c.FindType(c.Args[0], Type)
	if o == nil && err == nil {
		err = errNoSuchBoard
	}
	return o, err
}

func edit(c *handler.Call, o *keyspace.Object, change func(*board) (changed bool)) {
	c.Edit(o, func(v keyspace.Value) bool { return change(v.(*board)) })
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

// cutSource takes FROM out of the options of LB.CREATE.
func cutSource(options [][]byte) (rest [][]byte, source []byte, given bool) {
	for i := 0; i+1 < len(options); i += 2 {
		if command.Is(options[i], "from") {
			return slices.Concat(options[:i], options[i+2:]), options[i+1], true
		}
	}
	return options, nil, false
}

func createCost(c *handler.Call) handler.Cost {
	cost := handler.Cost{Steps: 2 * c.Rates.TaskKeyBytes.Of(len(c.Args[0])), Bytes: perBoard}
	options, source, given := cutSource(c.Args[1:])
	if o := c.Find(c.Args[0]); !given || o != nil && o.Type() == Type {
		return cost
	}
	set, maps := members.Of(c.Find(source)), 1
	if r, _ := parseRules(options); r.lifetime > 0 {
		maps++
	} else if r.ranks == denseRanks {
		maps++
	}
	return cost.Plus(handler.Cost{Steps: maps * handler.Visiting(set), Bytes: maps*keyspace.MapSize(set) + minValue*set.Len()})
}

func createBoard(c *handler.Call) error {
	key := c.Args[0]
	options, source, filled := cutSource(c.Args[1:])
	r, err := parseRules(options)
	if err != nil {
		return err
	}
	var deadline int64
	switch o := c.Find(key); {
	case o == nil:
	case filled && bytes.Equal(source, key) && o.Type() == members.SortedSet:
		deadline = o.Deadline()
	case o.Type() != Type:
		return keyspace.ErrWrongType
	case boardOf(o).rules != r:
		return fmt.Errorf("ERR the board exists with other rules: %s", strings.ToUpper(strings.Join(boardOf(o).words(), " ")))
	default:
		return c.OK()
	}
	b := found(c, r)
	if filled {
		o, err := c.FindType(source, members.SortedSet)
		if o == nil {
			return cmp.Or(err, errors.New("ERR FROM names no such key"))
		}
		b.fill(members.Of(o), c.Now)
		c.Built(b.Size())
	}
	c.Put(key, Type, b, deadline)
	return c.OK()
}

// fill submits the members of a sorted set, best first.
func (b *board) fill(set *skiplist.Map, now int64) {
	for e := range set.Range(0, set.Len(), b.order == highestFirst) {
		if outcome, _ := b.submit(submission{member: e.Member, score: e.Score}, now); outcome == nothing {
			return // the board is full
		}
	}
}

// periodsCost is that of going through the command's board's calendar.
func periodsCost(c *handler.Call) handler.Cost {
	if o, _ := existing(c); o != nil {
		return handler.Cost{Steps: int(boardOf(o).depth())}
	}
	return handler.Cost{}
}

func alterCost(c *handler.Call) handler.Cost {
	o, err := existing(c)
	if err != nil {
		return handler.Cost{}
	}
	b, cost := boardOf(o), periodsCost(c)
	r, _ := b.altered(c.Args[1:])
	if p := b.standings(c.Now).period; r.cap != 0 && r.cap < int64(p.entries.Len()) {
		removed, maps := p.entries.Len()-int(r.cap), 1+min(p.grouped.Len(), maxGroups)
		cost.Steps += (2*maxGroups+1)*removed + p.groupSteps(c.Rates, removed) + c.Rates.CappedBytes.Of(maps*p.entries.BytesFrom(int(r.cap)))
	}
	if r.ranks != denseRanks || b.dense() {
		return cost
	}
	for _, p := range b.kept(c.Now) {
		cost.Steps += handler.Visiting(p.entries) + 2*handler.Visiting(p.grouped)
		cost.Bytes += 2 * keyspace.PerEntry * (p.entries.Len() + p.grouped.Len())
	}
	return cost
}

func alterBoard(c *handler.Call) error {
	o, err := existing(c)
	if err != nil {
		return err
	}
	r, err := boardOf(o).altered(c.Args[1:])
	growth := alterCost(c).Bytes
	if err == nil && growth > 0 {
		err = c.Room(growth)
	}
	if err != nil {
		return err
	}
	edit(c, o, func(b *board) bool {
		b.alter(r, c.Now)
		return true
	})
	c.Built(growth)
	return c.OK()
}

func (b *board) alter(r rules, now int64) {
	// What is over must stay so under a longer history, whether or not it has been freed.
	b.begin(now, 0)
	b.oldest, b.periods = b.firstKept(now), slices.Clone(b.kept(now))
	current, wasDense := b.periodAt(now), b.dense()
	b.history = r.history
	b.turn(current, b.start(current), now, r.timetable)
	b.rules = r
	for p := b.period(current); b.cap != 0 && int64(p.entries.Len()) > b.cap; {
		p.remove(p.entries.At(p.entries.Len() - 1).Member)
	}
	for i := range b.periods {
		if p := &b.periods[i]; !b.dense() {
			p.tiers, p.groupTiers = nil, nil
		} else if !wasDense {
			p.reindex(true, b.seed)
		}
	}
}

// maxResetTokens is how many IDs of resets a board remembers.
const maxResetTokens = 1024

func resetBoard(c *handler.Call) error {
	var token []byte
	if err := readOptions(c.Args[1:], []string{"id"}, &token); err != nil {
		return err
	} else if token != nil && (len(token) == 0 || len(token) > maxTokenBytes) {
		return errBadToken
	}
	o, err := existing(c)
	if err != nil {
		return err
	}
	if earlier := boardOf(o).resets.Find(token); earlier.Found {
		c.Out.Int64(int64(earlier.Score))
		return nil
	} else if err := c.RoomForAny(c.Rates.ResetBytes.Of(perEra + keyspace.PerEntry + len(token))); err != nil {
		return err
	}
	edit(c, o, func(b *board) bool {
		b.begin(c.Now, 0)
		ended := b.periodAt(c.Now)
		if b.turn(ended+1, c.Now, c.Now, b.timetable); token != nil {
			include(&b.resets, b.seed, float64(ended), token)
			b.resets.DeleteRange(0, max(b.resets.Len()-maxResetTokens, 0))
		}
		// Every change goes through the periods, so those of many resets in one batch must not pile up.
		b.dropEnded(c.Now)
		c.Out.Int64(ended)
		return true
	})
	return nil
}

func deleteBoard(c *handler.Call) error {
	if _, err := c.FindType(c.Args[0], Type); err != nil {
		return err
	}
	c.Out.Bool(c.Remove(c.Args[0]))
	return nil
}
