package skiplist

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"
)

func TestNoLongFloorOutlivesItsEntry(t *testing.T) {
	tied := bytes.Repeat([]byte("x"), maxBlockBytes)
	rapid.Check(t, func(t *rapid.T) {
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		l, m := New(rng.Uint64()), model{}
		for range 300 {
			e := Entry{Score: float64(rng.IntN(8)), Member: fmt.Append(nil, rng.IntN(400))}
			switch rng.IntN(8) {
			case 0:
				e.Member = fmt.Appendf(nil, "%s%d", tied[:maxHashedBytes<<rng.IntN(6)], rng.IntN(9))
				l.PutName(e.Score, NewName(e.Member))
				m = m.with(e)
			case 1:
				start := rng.IntN(len(m) + 1)
				stop := min(start+rng.IntN(4), len(m))
				l.DeleteRange(start, stop)
				m = append(m[:start:start], m[stop:]...)
			default:
				l.Put(e)
				m = m.with(e)
			}
		}
		checkAgrees(t, l, m)
		for _, e := range m.slice(0, len(m), false) {
			if len(e.Member) > maxHashedBytes {
				l.Delete(e.Member)
				m = m.without(e.Member)
			}
		}
		if checkAgrees(t, l, m); l.small() {
			return
		}
		for id := l.many.link(head, 0).next; id != head; id = l.many.link(id, 0).next {
			if size := l.many.nodes.at(id).floor.size(); size > maxStaleFloorBytes {
				t.Fatalf("a floor of %d bytes is left", size)
			}
		}
	})
}
