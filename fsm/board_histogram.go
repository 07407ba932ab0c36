package fsm

import (
	"math"

	"github.com/zraft/zraft/internal/number"
)

const maxBuckets = 1000

// below returns how many members score less than score.
func (s standings) below(score float64) int {
	if s.plain || s.order == lowestFirst {
		return s.entries.CountBelow(score)
	}
	return s.entries.Len() - s.entries.CountThrough(s.sortKey(score))
}

// finiteRange returns the lowest and highest finite scores, or zeros.
func (s standings) finiteRange() (lowest, highest float64) {
	first, end := s.entries.CountBelow(-math.MaxFloat64), s.entries.CountThrough(math.MaxFloat64)
	if first == end {
		return 0, 0
	}
	lowest, highest = s.entries.At(first).Score, s.entries.At(end-1).Score
	if s.plain || s.order == lowestFirst {
		return lowest, highest
	}
	return s.sortKey(highest), s.sortKey(lowest)
}

func histogramCost(c *call) cost {
	n, _ := number.ParseInt(c.args[1])
	return cost{steps: clamp(n, maxBuckets)}
}

// boardHistogram gives buckets that include their lower end. The last includes
// both ends, and infinite scores count in the outermost.
func boardHistogram(c *call) error {
	n, err := bounded("count", c.args[1], 1, maxBuckets)
	if err != nil {
		return err
	}
	s, err := c.standingsAfter(2)
	if err != nil {
		return err
	} else if s.entries.Len() == 0 {
		c.out.Array(0)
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
	c.out.Array(len(edges))
	counted := 0
	for i, from := range edges {
		to, upTo := highest, s.entries.Len()
		if i+1 < len(edges) {
			to, upTo = edges[i+1], s.below(edges[i+1])
		}
		c.out.Map(3)
		c.out.String("from")
		c.out.Float(from)
		c.out.String("to")
		c.out.Float(to)
		c.out.String("count")
		c.out.Int(upTo - counted)
		counted = upTo
	}
	return nil
}
