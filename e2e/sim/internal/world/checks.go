//go:build faults

package world

import (
	"fmt"
	"slices"
	"time"

	"github.com/zraft/zraft/internal/slot"
)

// compareReplicas fails the run if two nodes of one group ever have different states at one index.
// It looks at all nodes at once, since those are likely to be at the same one.
func (w *world) compareReplicas() {
	type position struct {
		cluster string
		index   uint64
	}
	type finding struct{ digest, machine string }
	seen := map[position]finding{}
	for ; ; time.Sleep(w.upTo(8 * w.electionTimeout)) {
		for _, m := range pick(w.rand, w.groups).machines {
			p := m.process
			if p == nil {
				continue
			}
			cluster := p.node.Status().Cluster
			index, digest, err := p.node.Digest()
			if err != nil || index == 0 || p.dead() || p.node.Status().Cluster != cluster {
				continue
			}
			at := position{cluster, index}
			if earlier, ok := seen[at]; ok && earlier.digest != digest {
				w.fail("%s and %s differ at index %d", earlier.machine, m.name, index)
			}
			seen[at] = finding{digest, m.name}
		}
	}
}

// checkHealing waits for every node to be ready, and for every group to have become a shard.
func (w *world) checkHealing() {
	w.await("every node to be ready, with every shard in its map", func() bool {
		return !slices.ContainsFunc(w.machines, func(m *machine) bool { return !w.rejoins(m) || len(m.process.node.Map().Shards) != len(w.groups) })
	})
	w.note("the cluster has healed")
}

// checkAtRest looks at a cluster that has healed, and has no clients.
func (w *world) checkAtRest() {
	c := w.newClient()
	owners := make([]int, slot.Count)
	for _, g := range w.groups {
		w.await("the replicas to be at one index", func() bool {
			return ready(g.machines...) && !slices.ContainsFunc(g.machines, func(m *machine) bool {
				return m.process.node.AppliedIndex() != g.machines[0].process.node.AppliedIndex()
			})
		})
		digests := map[string]bool{}
		for _, m := range g.machines {
			index, digest, err := m.process.node.Digest()
			w.must(err)
			digests[fmt.Sprint(index, " ", digest)] = true
		}
		if len(digests) > 1 {
			w.fail("the replicas of %s differ: %v", g.machines[0].name, digests)
		}
		owned := g.machines[0].process.node.State().Slots()
		for s := owned.First; s < owned.End; s++ {
			owners[s]++
		}
		m := pick(w.rand, g.machines) // which it cannot take while its split is open
		w.await(m.name+" to take a snapshot", func() bool { return c.doOn(m, "ZRAFT", "SNAPSHOT").ok() })
	}
	if s := slices.IndexFunc(owners, func(n int) bool { return n != 1 }); s >= 0 {
		w.fail("slot %d has %d owners", s, owners[s])
	}
}
