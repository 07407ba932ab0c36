package fsm

import (
	"bytes"
	"math"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/wire"
)

// coldSize is the size from which a map is unlikely to be in the CPU's cache.
const coldSize = 20_000

// warm looks ahead at the next few operations. If they are about members of one
// large key, it has what they need fetched together. It changes nothing.
func (c *call) warm(d wire.Decoder, op *Op) {
	var (
		key     []byte
		ranking *skiplist.Map
		negated bool
		entries = make([]skiplist.Entry, 0, skiplist.WarmSize)
	)
	for i := 0; i < skiplist.WarmSize && d.More(); i++ {
		cmd, err := op.decode(&d, c.level)
		if err != nil {
			return
		}
		if cmd.Warm.Member == 0 || c.Out.Discard && cmd.Has(command.Read) || ranking != nil && !bytes.Equal(op.Args[1], key) {
			continue
		}
		if ranking == nil {
			if key = op.Args[1]; d.More() {
				ranking, negated = c.ranking(op.DB, key)
			}
			if ranking.Len() < coldSize {
				return
			}
		}
		e := skiplist.Entry{Member: op.Args[cmd.Warm.Member], Score: math.NaN()}
		if cmd.Warm.Score != 0 && !number.Hard(op.Args[cmd.Warm.Score]) {
			e.Score, _ = number.ParseFloat(op.Args[cmd.Warm.Score]) // a wrong guess only wastes a little
		}
		if negated {
			e.Score = -e.Score
		}
		entries = append(entries, e)
	}
	if len(entries) > 1 {
		ranking.Warm(entries)
	}
}

func (c *call) ranking(db int, key []byte) (m *skiplist.Map, negated bool) {
	if o := c.Stored(db, key); o != nil {
		if v, ok := o.Value().(handler.Ranked); ok {
			return v.Ranking(c.Clock())
		}
	}
	return nil, false
}
