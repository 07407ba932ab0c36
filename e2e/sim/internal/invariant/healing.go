//go:build faults

package invariant

import (
	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/internal/slot"
)

// AwaitHealing waits for every node to be ready, for every group to have become a shard, and for
// no node to be in doubt about that.
func (c *Checker) AwaitHealing() {
	c.Await("every node to be ready, with every shard in its map", func() bool {
		return deployment.All(c.Groups, (*deployment.Group).Whole) && deployment.All(c.Machines, func(m *deployment.Machine) bool {
			s := m.Status()
			return s.Shards == len(c.Groups) && s.Dispute == ""
		})
	})
	c.Note("the cluster has healed")
}

// CheckAtRest looks at a cluster that has healed, and has no clients.
func (c *Checker) CheckAtRest() {
	var owners [slot.Count]int
	for _, g := range c.Groups {
		c.Await("the replicas of "+g.String()+" to be equal, and its split to be over", func() bool { return g.Whole() && atRest(g) })
		owned := g.Machines[0].Status().Slots
		for s := owned.First; s < owned.End; s++ {
			owners[s]++
		}
	}
	for s, n := range owners {
		if n != 1 {
			c.Fail("slot %d has %d owners", s, n)
		}
	}
}

func atRest(g *deployment.Group) bool {
	digests := map[string]bool{}
	for _, m := range g.Machines {
		node := m.Node()
		if node == nil || node.Status().Members != len(g.Machines) {
			return false
		}
		_, digest, err := node.Digest()
		if digests[digest] = true; err != nil {
			return false
		}
	}
	return len(digests) == 1
}
