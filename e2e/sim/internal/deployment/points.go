//go:build faults

package deployment

import (
	"maps"
	"slices"
	"time"
)

// The points that the simulator adds to the product's fault points.
const (
	DiskChange   = "disk.change" // before each step of a write or a sync
	EntryApplied = "entry.applied"
)

// Points lets the simulator act at the very moment at which a node reaches a fault point.
type Points struct {
	// Observe, if set, is told of every arrival at a point, and must not block.
	Observe func(m *Machine, point string)

	reached map[string]bool
	waiting []*waiter
}

type waiter struct {
	point   string
	arrival chan *Machine
}

// Await returns the next machine to reach a point, or nil after some time. The goroutine that has
// reached it stays there until the caller blocks.
func (p *Points) Await(point string, within time.Duration) *Machine {
	w := &waiter{point, make(chan *Machine, 1)}
	p.waiting = append(p.waiting, w)
	select {
	case m := <-w.arrival:
		return m
	case <-time.After(within):
		p.waiting = slices.DeleteFunc(p.waiting, func(other *waiter) bool { return other == w })
		return nil
	}
}

func (p *Points) reach(m *Machine, point string) {
	if p.reached == nil {
		p.reached = map[string]bool{}
	}
	if p.reached[point] = true; p.Observe != nil {
		p.Observe(m, point)
	}
	before := len(p.waiting)
	p.waiting = slices.DeleteFunc(p.waiting, func(w *waiter) bool {
		if w.point == point && m.Group != nil {
			w.arrival <- m
			return true
		}
		return false
	})
	if len(p.waiting) < before {
		time.Sleep(time.Nanosecond)
	}
}

// Reached returns the points that any node has reached.
func (p *Points) Reached() []string { return slices.Sorted(maps.Keys(p.reached)) }

// The points at which trouble can begin. Each kind is as likely as another, however many points it has.
var pointKinds = [][]string{
	{DiskChange, DiskChange, EntryApplied, "log.write", "journal.written"},
	{"journal.created", "journal.moved", "journal.moving", "journal.replayed", "log.cleared", "log.trimmed"},
	{"snapshot.decoded", "snapshot.loaded", "snapshot.published", "snapshot.replaced", "snapshot.synced", "snapshot.written"},
	{"generation.accepted", "generation.logged", "restore.agreed", "restore.decided"},
	{"placement.agreed", "placement.decided"},
	splitPoints,
}

var splitPoints = []string{"split.following", "split.ready", "split.ready", "split.ready", "split.heard", "split.left", "split.branched", "split.settled"}

// AwaitAnyPoint draws a point, and is Points.Await for that.
func (d *Deployment) AwaitAnyPoint(within time.Duration) *Machine {
	return d.awaitPoint(Pick(d.Rand, Pick(d.Rand, pointKinds...)...), within)
}

// AwaitSplitPoint is like AwaitAnyPoint, for the steps of a split.
func (d *Deployment) AwaitSplitPoint(within time.Duration) *Machine {
	return d.awaitPoint(Pick(d.Rand, splitPoints...), within)
}

func (d *Deployment) awaitPoint(point string, within time.Duration) *Machine {
	m := d.Points.Await(point, within)
	if m != nil {
		d.Note("%s is at %s", m, point)
	}
	return m
}
