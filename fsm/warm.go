package fsm

import (
	"bytes"
	"math"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/wire"
)

// coldSize is the size from which a list is unlikely to be in the CPU's cache.
const coldSize = 20_000

// memberAndScore says where the busiest commands have those, when they have one of each.
var memberAndScore = map[string][2]int{
	"zadd": {3, 2}, "lb.submit": {2, 3}, "zincrby": {3, 0},
	"zrem": {2, 0}, "zscore": {2, 0}, "zrank": {2, 0}, "zrevrank": {2, 0}, "lb.rank": {2, 0},
}

// warm looks ahead at the next few operations. If they are about members of one
// large key, it has what they need fetched together. It changes nothing.
func (c *call) warm(d wire.Decoder, op *Op) {
	var (
		key     []byte
		o       *object
		entries = make([]skiplist.Entry, 0, skiplist.WarmSize)
	)
	for i := 0; i < skiplist.WarmSize && d.More(); i++ {
		cmd, err := op.decode(&d, c.level)
		if err != nil {
			return
		}
		at, ok := memberAndScore[cmd.Name]
		if !ok || c.out.Discard && cmd.Has(read) || o != nil && !bytes.Equal(op.Args[1], key) {
			continue
		}
		if o == nil {
			if key, o = op.Args[1], c.stored(op.DB, op.Args[1]); !d.More() || c.ranked(o).Len() < coldSize {
				return
			}
		}
		e := skiplist.Entry{Member: op.Args[at[0]], Score: math.NaN()}
		if at[1] != 0 {
			e.Score, _ = number.ParseFloat(op.Args[at[1]]) // a wrong guess only wastes a little
		}
		if o.board != nil {
			e.Score = o.board.sortKey(e.Score)
		}
		entries = append(entries, e)
	}
	if len(entries) > 1 {
		c.ranked(o).Warm(entries)
	}
}

// ranked returns the list that commands on this object use, if any.
func (c *call) ranked(o *object) *skiplist.Map {
	switch {
	case o == nil:
		return nil
	case o.board != nil:
		return o.board.period(o.board.periodAt(c.clock)).entries
	}
	return o.list
}
