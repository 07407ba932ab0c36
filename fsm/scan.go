package fsm

import (
	"cmp"
	"errors"
	"iter"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/zraft/zraft/fsm/internal/hashtable"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/number"
)

// A cursor is the hash at which a scan goes on. Hashes are keyed by the
// replicated seed, so a cursor means the same on every replica, and nothing
// that happens to other keys or members can make a scan miss one.

func parseCursor(arg []byte) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimPrefix(string(arg), "+"), 10, 64)
	if err != nil {
		return 0, errors.New("ERR invalid cursor")
	}
	return uint32(min(n, math.MaxUint32)), nil
}

type scanOptions struct {
	pattern  *glob.Pattern
	count    int
	kindName []byte // nil for every kind
	noValues bool   // or no scores
}

// parseScanOptions reads the options for a scan of a key of kind k, or of the
// keyspace if k is zero.
func (c *call) parseScanOptions(args [][]byte, k kind) (scanOptions, error) {
	o := scanOptions{count: 10}
	for ; len(args) > 0; args = args[1:] {
		if command.Is(args[0], "novalues") {
			if o.noValues = true; k != kindHash {
				return o, errors.New("ERR NOVALUES option can only be used in HSCAN")
			}
			continue
		}
		if command.Is(args[0], "noscores") {
			if o.noValues = true; k != kindSortedSet {
				return o, errors.New("ERR NOSCORES option can only be used in ZSCAN")
			}
			continue
		}
		if len(args) < 2 {
			return o, command.ErrSyntax
		}
		option, value := args[0], args[1]
		switch args = args[1:]; {
		case command.Is(option, "match"):
			o.pattern = c.pattern(value)
		case command.Is(option, "type") && k == 0:
			o.kindName = value
		case command.Is(option, "count"):
			n, err := command.Int(value)
			if err != nil {
				return o, err
			}
			if o.count = int(min(n, math.MaxInt32)); n < 1 {
				return o, command.ErrSyntax
			}
		default:
			return o, command.ErrSyntax
		}
	}
	return o, nil
}

const matchStepsPerStep = 16

// pattern returns a pattern that gives up where the call would.
func (c *call) pattern(text []byte) *glob.Pattern {
	return glob.NewWithin(text, (c.stamina()+1)*matchStepsPerStep)
}

// matched accounts for a pattern's work, and says why its results are no good.
func (c *call) matched(p *glob.Pattern) error {
	return cmp.Or(c.exert(p.Used()/matchStepsPerStep), p.Err())
}

// liveKeys returns how many keys of the command's database have yet to expire.
func (c *call) liveKeys() int { return c.dbs[c.db].keys.Len() - c.dbs[c.db].expiredBy(c.clock) }

func keysCost(c *call) cost { return cost{steps: c.liveKeys()} }

func scanCost(c *call) cost {
	options, _ := c.parseScanOptions(c.args[1:], 0)
	return cost{steps: clamp(int64(options.count), c.liveKeys())}
}

func scanMembersCost(c *call) cost {
	o := c.find(c.args[0])
	if o == nil {
		return cost{}
	}
	options, _ := c.parseScanOptions(c.args[2:], o.kind)
	return cost{steps: clamp(int64(options.count), o.list.Len())}
}

// page returns the objects from cursor on, in an order that all replicas share.
func page(table *hashtable.Table[*object], buf []hashtable.Slot[*object], cursor uint32, count int) ([]hashtable.Slot[*object], uint32) {
	slots, next := table.Scan(buf, cursor, count)
	slices.SortFunc(slots, func(a, b hashtable.Slot[*object]) int {
		if a.Hash != b.Hash {
			return cmp.Compare(a.Hash, b.Hash)
		}
		return strings.Compare(a.Value.key, b.Value.key)
	})
	return slots, next
}

// objectsFrom yields every object from cursor on, expired or not.
func objectsFrom(table *hashtable.Table[*object], cursor uint32) iter.Seq[*object] {
	return func(yield func(*object) bool) {
		var slots []hashtable.Slot[*object]
		for count := 1; ; count = min(count*4, 1024) {
			slots, cursor = page(table, slots, cursor, count)
			for _, slot := range slots {
				if !yield(slot.Value) {
					return
				}
			}
			if cursor == 0 {
				return
			}
		}
	}
}

func (c *call) emitKeys(names []string) {
	c.out.Array(len(names))
	for _, name := range names {
		if c.out.Stopped() {
			return
		}
		c.out.String(name)
	}
}

func (c *call) emitCursor(cursor uint32) {
	c.out.Array(2)
	c.out.String(strconv.FormatUint(uint64(cursor), 10))
}

func keys(c *call) error {
	if err := c.exert(c.dbs[c.db].expiredBy(c.clock)); err != nil {
		return err
	}
	pattern := c.pattern(c.args[0])
	var names []string
	for o := range objectsFrom(&c.dbs[c.db].keys, 0) {
		if pattern.Match([]byte(o.key)) && c.alive(o) {
			names = append(names, o.key)
		}
	}
	if err := c.matched(pattern); err != nil {
		return err
	}
	c.emitKeys(names)
	return nil
}

func randomkey(c *call) error {
	for _, cursor := range []uint32{c.random().Uint32(), 0} {
		for o := range objectsFrom(&c.dbs[c.db].keys, cursor) {
			if c.alive(o) {
				c.out.String(o.key)
				return nil
			}
			if err := c.exert(1); err != nil {
				return err
			}
		}
	}
	c.out.Null()
	return nil
}

func scan(c *call) error {
	cursor, err := parseCursor(c.args[0])
	if err != nil {
		return err
	}
	options, err := c.parseScanOptions(c.args[1:], 0)
	if err != nil {
		return err
	}
	if err := c.exert(min(options.count, c.dbs[c.db].expiredBy(c.clock))); err != nil {
		return err
	}
	slots, cursor := page(&c.dbs[c.db].keys, nil, cursor, options.count)
	var names []string
	for _, slot := range slots {
		o := slot.Value
		wanted := options.kindName == nil || command.Is(options.kindName, o.kind.String())
		if wanted && options.pattern.Match([]byte(o.key)) && c.alive(o) {
			names = append(names, o.key)
		}
	}
	if err := c.matched(options.pattern); err != nil {
		return err
	}
	c.emitCursor(cursor)
	c.emitKeys(names)
	return nil
}

func scanMembers(k kind) func(*call) error {
	return func(c *call) error {
		cursor, err := parseCursor(c.args[1])
		if err != nil {
			return err
		}
		list, err := c.list(c.args[0], k)
		if err != nil {
			return err
		}
		options, err := c.parseScanOptions(c.args[2:], k)
		if err != nil && list != nil { // Redis reads no options for a missing key
			return err
		}
		entries, cursor := list.Scan(cursor, options.count)
		entries = slices.DeleteFunc(entries, func(e skiplist.Entry) bool { return !options.pattern.Match(e.Member) })
		if err := c.matched(options.pattern); err != nil {
			return err
		}

		c.emitCursor(cursor)
		if k == kindSet || options.noValues {
			members.begin(&c.out, len(entries))
			members.write(&c.out, slices.Values(entries))
			return nil
		}
		c.out.Array(2 * len(entries))
		for _, e := range entries {
			if k == kindSortedSet {
				e.Value = number.AppendFloat(nil, e.Score) // a string, even in RESP3
			}
			c.out.Bulk(e.Member)
			c.out.Bulk(e.Value)
		}
		return nil
	}
}
