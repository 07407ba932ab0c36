package stream

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm/internal/deque"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
)

// Commands are those on streams.
var Commands = slices.Concat(writeCommands, readCommands)

var writeCommands = []handler.Command{
	{Spec: command.Spec{Name: "xadd", Arity: -5, Flags: command.Write | command.Grows | command.Fast, Keys: command.OneKey,
		Syntax:  "key [NOMKSTREAM] [<MAXLEN|MINID> [=|~] threshold [LIMIT count]] <*|id> field value [field value ...]",
		Summary: "Adds an entry, and may trim the stream."},
		Run: xadd, Cost: trimCost},
	{Spec: command.Spec{Name: "xtrim", Arity: -4, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "key <MAXLEN|MINID> [=|~] threshold [LIMIT count]",
		Summary: "Removes the oldest entries. With ~ it removes them only a hundred at a time, so a few more may stay."},
		Run: xtrim, Cost: trimCost},
	{Spec: command.Spec{Name: "xdel", Arity: -3, Flags: command.Write, Keys: command.OneKey,
		Syntax:  "key id [id ...]",
		Summary: "Removes entries."},
		Run: xdel, Cost: xdelCost},
	{Spec: command.Spec{Name: "xsetid", Arity: 3, Flags: command.Write | command.Fast, Keys: command.OneKey,
		Syntax:  "key id",
		Summary: "Sets the stream's last ID. New entries must have higher ones."},
		Run: xsetid},
}

// node is how many entries Redis keeps together, and so trims together.
const node = 100

// A trimming is the options of XADD and XTRIM.
type trimming struct {
	strategy    string // maxlen, minid or none
	maxLen      int64
	minID       id
	approximate bool
	limit       int64 // zero is none
	existing    bool  // NOMKSTREAM
}

// parseTrimming returns what follows the options too, which is nothing unless adding.
func parseTrimming(args [][]byte, adding bool) (t trimming, rest [][]byte, err error) {
	limited := false
options:
	for ; len(args) > 0; args = args[1:] {
		switch option := command.Keyword(args[0]); {
		case (option == "maxlen" || option == "minid") && len(args) > 1:
			if t.strategy != "" {
				return t, nil, errors.New("ERR syntax error, MAXLEN and MINID options at the same time are not compatible")
			}
			if args = args[1:]; len(args) > 1 && (command.Is(args[0], "~") || command.Is(args[0], "=")) {
				t.approximate, args = command.Is(args[0], "~"), args[1:]
			}
			if t.strategy = option; option == "minid" {
				t.minID, err = parseID(args[0], 0)
			} else {
				t.maxLen, err = parseAmount(option, args[0])
			}
		case option == "limit" && len(args) > 1:
			limited, args = true, args[1:]
			t.limit, err = parseAmount(option, args[0])
		case adding && option == "nomkstream":
			t.existing = true
		case adding:
			_, _, err = parseNewID(args[0])
			break options
		default:
			err = command.ErrSyntax
		}
		if err != nil {
			break
		}
	}
	switch {
	case err != nil:
	case t.limit > 0 && t.strategy == "":
		err = errors.New("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy")
	case !adding && t.strategy == "":
		err = errors.New("ERR syntax error, XTRIM must be called with a trimming strategy")
	case limited && !t.approximate:
		err = errors.New("ERR syntax error, LIMIT cannot be used without the special ~ option")
	case !limited && t.approximate:
		t.limit = 100 * node
	}
	return t, args, err
}

func parseAmount(option string, arg []byte) (int64, error) {
	n, err := command.Int(arg)
	if n < 0 {
		err = fmt.Errorf("ERR The %s argument must be >= 0.", strings.ToUpper(option))
	}
	return n, err
}

// excess counts the entries that are to go.
func (t trimming) excess(s stream) (n int) {
	length := s.entries.Len()
	switch t.strategy {
	case "maxlen":
		n = length - handler.Clamp(t.maxLen, length)
	case "minid":
		n = s.before(t.minID)
	}
	if t.limit > 0 {
		n = handler.Clamp(t.limit, n)
	}
	if t.approximate && n < length {
		n -= n % node
	}
	return n
}

func trimCost(c *handler.Call) handler.Cost {
	const entriesPerStep, perEntry = 16, keyspace.PerEntry + idBytes + 1
	t, _, _ := parseTrimming(c.Args[1:], c.Name == "xadd")
	_, s, _ := find(&c.Access, c.Args[0])
	return handler.Cost{Steps: t.excess(s) / entriesPerStep, Bytes: perEntry + len(c.Args)}
}

// parseNewID reads an ID, and counts its parts that are "*".
func parseNewID(arg []byte) (i id, open int, err error) {
	if command.Is(arg, "*") {
		return i, 2, nil
	}
	if millis, ok := bytes.CutSuffix(arg, []byte("-*")); ok && !bytes.Contains(millis, []byte("-")) {
		arg, open = millis, 1
	}
	i, err = parseID(arg, 0)
	return i, open, err
}

func xadd(c *handler.Call) error {
	t, args, err := parseTrimming(c.Args[1:], true)
	if err != nil {
		return err
	} else if len(args) < 3 || len(args)%2 == 0 {
		return command.ArityError(c.Name)
	}
	i, open, _ := parseNewID(args[0])
	if open == 0 && i == (id{}) {
		return errors.New("ERR The ID specified in XADD must be greater than 0-0")
	}
	o, s, err := find(&c.Access, c.Args[0])
	if open == 2 {
		i.millis = max(uint64(c.Now), s.last.millis)
	}
	if i.millis == s.last.millis && (open == 2 || open == 1 && s.last.sequence < math.MaxUint64) {
		i = s.last.next()
	}
	switch {
	case err != nil:
		return err
	case o == nil && t.existing:
		c.Out.Null()
		return nil
	case s.last == maxID:
		return errors.New("ERR The stream has exhausted the last possible ID, unable to add more items")
	case i.compare(s.last) <= 0:
		return errors.New("ERR The ID specified in XADD is equal or smaller than the target stream top item")
	case o == nil:
		o = c.Put(c.Args[0], Type, &stream{entries: new(deque.Deque)}, 0)
	default:
		c.Announce(o)
	}
	edit(c, o, func(s *stream) {
		s.entries.PushBack(newEntry(i, args[1:]))
		s.last = i
		s.entries.DropFront(t.excess(*s))
	})
	c.Out.Bulk(i.text())
	return nil
}

func xtrim(c *handler.Call) error {
	t, _, err := parseTrimming(c.Args[1:], false)
	if err != nil {
		return err
	}
	o, s, err := find(&c.Access, c.Args[0])
	if err != nil {
		return err
	}
	n := t.excess(s)
	if c.Out.Int(n); n > 0 {
		edit(c, o, func(s *stream) { s.entries.DropFront(n) })
	}
	return nil
}

func xdelCost(c *handler.Call) handler.Cost {
	_, s, _ := find(&c.Access, c.Args[0])
	return handler.Cost{Steps: 4*len(c.Args) + s.entries.Len()/handler.StreamedPerStep}
}

func xdel(c *handler.Call) error {
	o, s, err := find(&c.Access, c.Args[0])
	if err != nil {
		return err
	}
	var places []int
	for _, arg := range c.Args[1:] {
		i, err := parseID(arg, 0)
		if err != nil && o != nil { // Redis reads no IDs for a missing key
			return err
		}
		if at := s.before(i); at < s.entries.Len() && idOf(s.entries.At(at)) == i {
			places = append(places, at)
		}
	}
	slices.Sort(places)
	places = slices.Compact(places)
	if c.Out.Int(len(places)); len(places) > 0 {
		edit(c, o, func(s *stream) { s.entries.Delete(places) })
	}
	return nil
}

func xsetid(c *handler.Call) error {
	i, err := parseID(c.Args[1], 0)
	if err != nil {
		return err
	}
	o, s, err := find(&c.Access, c.Args[0])
	switch {
	case err != nil:
		return err
	case o == nil:
		return errors.New("ERR no such key")
	case s.through(i) < s.entries.Len():
		return errors.New("ERR The ID specified in XSETID is smaller than the target stream top item")
	}
	edit(c, o, func(s *stream) { s.last = i })
	return c.OK()
}
