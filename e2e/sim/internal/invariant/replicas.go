//go:build faults

// Package invariant looks inside the nodes. It checks at every entry that any of them applies that
// replicas are equal (replicas.go) and that each slot has one group (owners.go). It also checks that
// the cluster heals (healing.go).
package invariant

import (
	"hash/crc32"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

// digestInterval is after how many entries replicas compare all of their state.
const digestInterval = 64

// A Checker watches one deployment.
type Checker struct {
	*deployment.Deployment
	Owners
	states map[position]finding
}

type position struct {
	cluster string
	index   uint64
}

// An entryID tells an entry from those of any other log.
type entryID struct {
	index, term uint64
	checksum    uint32
}

// A summary is what replicas at one index have in common.
type summary struct {
	entry       entryID
	keys, bytes int
	clock       int64
	digest      string
}

type finding struct {
	summary
	machine *deployment.Machine
}

// Watch has every entry checked from now on.
func Watch(d *deployment.Deployment) *Checker {
	c := &Checker{Deployment: d, Owners: newOwners(), states: map[position]finding{}}
	d.Applied = func(m *deployment.Machine, e deployment.Entry) {
		node, id := m.Node(), entryID{e.Index, e.Term, crc32.ChecksumIEEE(e.Data)}
		status := node.Status()
		ranges := len(c.ranges)
		if err := c.noteEntry(m, status, id, e.Data); err != nil {
			d.Fail("%v", err)
		} else if len(c.ranges) > ranges {
			d.Trouble.Lasts(0) // groups that wait for their turn have the healing time after each split
		}
		c.compare(m, node, status, id)
	}
	return c
}

func (c *Checker) compare(m *deployment.Machine, node *cluster.Node, status cluster.Status, entry entryID) {
	found := finding{summary{entry: entry, keys: status.Keys, bytes: status.DataBytes, clock: node.State().Clock()}, m}
	if entry.index%digestInterval == 0 {
		var err error
		if _, found.digest, err = node.Digest(); err != nil { // it is stopping
			return
		}
	}
	at := position{status.Cluster, entry.index}
	if earlier, ok := c.states[at]; !ok {
		c.states[at] = found
	} else if earlier.summary != found.summary {
		c.Fail("%s and %s differ at index %d: %+v and %+v", earlier.machine, m, entry.index, earlier.summary, found.summary)
	}
}
