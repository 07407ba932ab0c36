package board

import (
	"math"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/number"
)

const maxBuckets = 1000

// keysBelow returns how many entries have a lower sort key, or with through, no higher one.
func (s standings) keysBelow(key float64, through bool) int {
	if s.group == nil && through {
		return s.entries.CountThrough(key)
	} else if s.group == nil {
		return s.entries.CountBelow(key)
	}
	name := appendSortable(appendGroup(nil, s.group), key)
	if through {
		name = append(name, 0xFF)
	}
	return before(s.grouped, name) - s.first
}

// below returns how many members score less than score.
func (s standings) below(score float64) int {
	if s.plain || s.order == lowestFirst {
		return s.keysBelow(score, false)
	}
	return s.total() - s.keysBelow(s.order.sortKey(score), true)
}

// finiteRange returns the lowest and highest finite scores, or zeros.
func (s standings) finiteRange() (lowest, highest float64) {
	first, end := s.keysBelow(-math.MaxFloat64, false), s.keysBelow(math.MaxFloat64, true)
	if first == end {
		return 0, 0
	} else if s.plain {
		return s.entries.At(first).Score, s.entries.At(end - 1).Score
	}
	best, worst := s.score(s.at(first)), s.score(s.at(end-1))
	return min(best, worst), max(best, worst)
}

func histogramCost(c *handler.Call) handler.Cost {
	n, _ := number.ParseInt(c.Args[1])
	buckets := handler.Clamp(n, maxBuckets)
	if sc, _ := parseScope(c.Args[2:], false); sc.group != nil {
		return handler.Cost{Steps: buckets + c.Rates.GroupBuckets.Of(buckets)}
	}
	return handler.Cost{Steps: buckets}
}

// boardHistogram gives buckets that include their lower end. The last includes
// both ends, and infinite scores count in the outermost.
func boardHistogram(c *handler.Call) error {
	n, err := bounded("count", c.Args[1], 1, maxBuckets)
	if err != nil {
		return err
	}
	s, err := standingsAfter(c, 2)
	if err != nil {
		return err
	} else if s.total() == 0 {
		c.Out.Array(0)
		return nil
	}
	lowest, highest := s.finiteRange()
	edges := []float64{lowest}
	// Halves, so that the widest range does not overflow. The conversions forbid
	// a fused multiply-add.
	low, high := float64(lowest/2), float64(highest/2)
	for i := range n - 1 {
		half := low + float64((high-low)/float64(n)*float64(i+1))
		if edge := 2 * half; edge > edges[len(edges)-1] && edge < highest {
			edges = append(edges, edge)
		}
	}
	c.Out.Array(len(edges))
	counted := 0
	for i, from := range edges {
		to, upTo := highest, s.total()
		if i+1 < len(edges) {
			to, upTo = edges[i+1], s.below(edges[i+1])
		}
		c.Out.Map(3)
		c.Out.String("from")
		c.Out.Float(from)
		c.Out.String("to")
		c.Out.Float(to)
		c.Out.String("count")
		c.Out.Int(upTo - counted)
		counted = upTo
	}
	return nil
}
