package stream

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

var readCommands = []handler.Command{
	{Spec: command.Spec{Name: "xlen", Arity: 2, Flags: command.Read | command.Fast, Keys: command.OneKey,
		Syntax:  "key",
		Summary: "Counts the entries."},
		Run: xlen},
	{Spec: command.Spec{Name: "xrange", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key start end [COUNT count]",
		Summary: "Lists the entries between two IDs."},
		Run: xrange, Cost: xrangeCost},
	{Spec: command.Spec{Name: "xrevrange", Arity: -4, Flags: command.Read, Keys: command.OneKey,
		Syntax:  "key end start [COUNT count]",
		Summary: "Lists the entries between two IDs, newest first."},
		Run: xrange, Cost: xrangeCost},
	{Spec: command.Spec{Name: "xread", Arity: -4, Flags: command.Read | command.Blocking, Keys: command.Keys{After: "streams"},
		Syntax:  "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
		Summary: "Lists the entries after an ID in each stream. With BLOCK, it waits if there are none."},
		Run: xread, Cost: xreadCost},
}

func xlen(c *handler.Call) error {
	_, s, err := find(&c.Access, c.Args[0])
	if err == nil {
		c.Out.Int(s.entries.Len())
	}
	return err
}

// A span is the places [start, stop) of a stream.
type span struct {
	stream
	start, stop int
}

func (s span) cost() handler.Cost { return handler.Items(s.entries, max(s.stop-s.start, 0)) }

// parseBound reads the start or the end of an interval.
func parseBound(arg []byte, end bool) (i id, exclusive bool, err error) {
	sequence, which, edge := uint64(0), "start", maxID
	if end {
		sequence, which, edge = math.MaxUint64, "end", id{}
	}
	switch string(arg) {
	case "-":
		return id{}, false, nil
	case "+":
		return maxID, false, nil
	}
	arg, exclusive = bytes.CutPrefix(arg, []byte("("))
	if i, err = parseID(arg, sequence); err == nil && exclusive && i == edge {
		err = fmt.Errorf("ERR invalid %s ID for the interval", which)
	}
	return i, exclusive, err
}

// findRange returns the count too, which is -1 if none is given.
func findRange(c *handler.Call, reverse bool) (s span, count int64, err error) {
	low, high := c.Args[1], c.Args[2]
	if reverse {
		low, high = high, low
	}
	first, afterFirst, errFirst := parseBound(low, false)
	last, beforeLast, errLast := parseBound(high, true)
	count, err = -1, cmp.Or(errFirst, errLast)
	for args := c.Args[3:]; err == nil && len(args) > 0; args = args[2:] {
		if len(args) < 2 || !command.Is(args[0], "count") {
			return s, 0, command.ErrSyntax
		}
		count, err = command.Int(args[1])
		count = max(count, 0)
	}
	if err != nil {
		return s, 0, err
	}
	if _, s.stream, err = find(&c.Access, c.Args[0]); afterFirst {
		first = first.next()
	}
	if s.start, s.stop = s.before(first), s.through(last); beforeLast {
		s.stop = s.before(last)
	}
	if n := handler.Clamp(count, s.entries.Len()); count >= 0 && reverse {
		s.start = max(s.start, s.stop-n)
	} else if count >= 0 {
		s.stop = min(s.stop, s.start+n)
	}
	return s, count, err
}

func xrangeCost(c *handler.Call) handler.Cost {
	s, _, _ := findRange(c, c.Name == "xrevrange")
	return s.cost()
}

func xrange(c *handler.Call) error {
	reverse := c.Name == "xrevrange"
	switch s, count, err := findRange(c, reverse); {
	case err != nil:
		return err
	case count == 0 && s.entries != nil:
		c.Out.NullArray()
	default:
		c.EmitItems(s.entries, s.start, s.stop, reverse, writeEntry)
	}
	return nil
}

// A Read is the arguments of XREAD.
type Read struct {
	Keys    [][]byte
	Blocks  bool
	Timeout time.Duration

	ids   [][]byte
	count int64
}

// ParseRead reads all but the IDs.
func ParseRead(args [][]byte) (r Read, err error) {
	for ; err == nil && len(args) > 1; args = args[2:] {
		switch option := command.Keyword(args[0]); {
		case option == "count":
			r.count, err = command.Int(args[1])
		case option == "block":
			millis, ok := number.ParseInt(args[1])
			if !ok {
				return r, errors.New("ERR timeout is not an integer or out of range")
			}
			r.Blocks = true
			r.Timeout, err = handler.Timeout(float64(millis))
		case option == "streams" && len(args)%2 == 0:
			return r, errors.New("ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be specified.")
		case option == "streams":
			r.Keys, r.ids = args[1:1+len(args)/2], args[1+len(args)/2:]
			return r, nil
		case option == "group" && len(args) > 2, option == "noack":
			err = fmt.Errorf("ERR The %s option is only supported by XREADGROUP. You called XREAD instead.", strings.ToUpper(option))
		default:
			err = command.ErrSyntax
		}
	}
	return r, cmp.Or(err, command.ErrSyntax)
}

// Pin returns the arguments of XREAD with what "$" and "+" mean now, for trying again later.
func Pin(a *keyspace.Access, args [][]byte) [][]byte {
	args = slices.Clone(args)
	r, _ := ParseRead(args[1:])
	for i, arg := range r.ids {
		if _, s, _ := find(a, r.Keys[i]); string(arg) == "$" || string(arg) == "+" && s.entries.Len() == 0 {
			r.ids[i] = s.last.text()
		}
	}
	return args
}

// newEntries returns what is new in each of the streams.
func newEntries(c *handler.Call) (r Read, spans []span, err error) {
	if r, err = ParseRead(c.Args); err != nil {
		return r, nil, err
	}
	for i, key := range r.Keys {
		_, s, err := find(&c.Access, key)
		if err != nil {
			return r, nil, err
		}
		var start int
		length := s.entries.Len()
		switch string(r.ids[i]) {
		case "$":
			start = length
		case "+":
			start = max(length-1, 0)
		case ">":
			return r, nil, errors.New("ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.")
		default:
			after, err := parseID(r.ids[i], 0)
			if err != nil {
				return r, nil, err
			}
			start = s.through(after)
		}
		if r.count > 0 {
			length = start + handler.Clamp(r.count, length-start)
		}
		spans = append(spans, span{s, start, length})
	}
	return r, spans, nil
}

func xreadCost(c *handler.Call) (total handler.Cost) {
	_, spans, _ := newEntries(c)
	for _, s := range spans {
		total = total.Plus(s.cost())
	}
	return total
}

func xread(c *handler.Call) error {
	r, spans, err := newEntries(c)
	n := 0
	for _, s := range spans {
		n += min(s.stop-s.start, 1)
	}
	switch {
	case err != nil:
		return err
	case n == 0:
		c.Out.NullArray()
	case c.Out.RESP3:
		c.Out.Map(n)
	default:
		c.Out.Array(n)
	}
	for i, s := range spans {
		if s.start == s.stop {
			continue
		} else if !c.Out.RESP3 {
			c.Out.Array(2)
		}
		c.Out.Bulk(r.Keys[i])
		c.EmitItems(s.entries, s.start, s.stop, false, writeEntry)
	}
	return nil
}
