//go:build faults

package world

import (
	"errors"
	"slices"
	"time"
)

var errDisk = errors.New("a simulated failure of the disk")

// crashPoints are the product's fault points, at which a node can be made to crash.
var crashPoints = []string{
	"generation.accepted", "generation.logged", "journal.created", "journal.moved", "journal.moving", "journal.replayed",
	"journal.written", "log.cleared", "log.trimmed", "log.write", "snapshot.decoded", "snapshot.loaded", "snapshot.published",
	"snapshot.replaced", "snapshot.synced", "snapshot.written", "split.branched", "split.following", "split.heard",
	"split.left", "split.ready", "split.settled",
}

// faults each fall on one machine, or on more, and end by themselves within the given time.
var faults = []func(w *world, m *machine, d time.Duration){
	func(_ *world, m *machine, d time.Duration) { m.crash("by a fault", false, d) },
	func(_ *world, m *machine, d time.Duration) { m.crash("by a fault", true, d) },
	cutPowerEverywhere, crashAtAPoint, pause, partition, partitionOneWay, cutOneLink, delay, resetConnections,
	slowDisk, hangDisk, failDisk, moveClock,
}

// causeFaults returns when the last one has begun.
func (w *world) causeFaults() {
	on := slices.DeleteFunc(slices.Clone(faults), func(func(*world, *machine, time.Duration)) bool { return w.rand.IntN(3) == 0 })
	for time.Sleep(w.upTo(10 * w.electionTimeout)); w.elapsed() < w.duration && len(on) > 0; time.Sleep(w.upTo(4 * w.faultInterval)) {
		w.counts.faults++
		pick(w.rand, on)(w, w.victim(), w.upTo(w.maxFault()))
	}
	for _, m := range w.machines {
		m.crashAt = ""
	}
}

// victim returns any machine, but prefers leaders.
func (w *world) victim() *machine {
	g := pick(w.rand, w.groups)
	if leader := g.leader(); leader != nil && w.rand.IntN(2) == 0 {
		return leader
	}
	return pick(w.rand, g.machines)
}

// leader returns a node that takes itself for that, or nil.
func (g *group) leader() *machine {
	for _, m := range g.machines {
		if m.process != nil && m.process.node.Status().Role == "leader" {
			return m
		}
	}
	return nil
}

func cutPowerEverywhere(w *world, _ *machine, d time.Duration) {
	for _, m := range w.machines {
		m.crash("with all others", true, w.upTo(d))
	}
}

// crashAtAPoint arms a whole group, since most points are reached on few of its nodes, and seldom.
func crashAtAPoint(w *world, m *machine, _ time.Duration) {
	point := pick(w.rand, crashPoints)
	w.note("the group of %s is to crash at %s", m.name, point)
	for _, m := range m.group.machines {
		m.crashAt = point
	}
}

// pause holds back all that a node sends, receives and syncs. Its timers run on, unlike those of a stopped process.
func pause(w *world, m *machine, d time.Duration) {
	if m.process != nil {
		w.note("%s is paused for %v", m.name, d)
		m.process.network.Pause(d)
		m.disk.Hang(d)
	}
}

// sides puts a machine, and by chance some others, apart from the rest.
func (w *world) sides(m *machine) (near, far []string) {
	share := pick(w.rand, []float64{0, 0, 0.3, 0.5})
	for _, other := range w.machines {
		if other == m || w.rand.Float64() < share {
			near = append(near, other.name)
		} else {
			far = append(far, other.name)
		}
	}
	return near, far
}

func (w *world) block(from, to []string, d time.Duration) {
	w.note("%v cannot reach %v for %v", from, to, d)
	for _, a := range from {
		for _, b := range to {
			w.network.Block(a, b, d)
		}
	}
}

func partition(w *world, m *machine, d time.Duration) {
	near, far := w.sides(m)
	w.block(near, far, d)
	w.block(far, near, d)
}

func partitionOneWay(w *world, m *machine, d time.Duration) {
	from, to := w.sides(m)
	if w.rand.IntN(2) == 0 {
		from, to = to, from
	}
	w.block(from, to, d)
}

func cutOneLink(w *world, m *machine, d time.Duration) {
	a, b := []string{m.name}, []string{pick(w.rand, m.group.machines).name}
	w.block(a, b, d)
	w.block(b, a, d)
}

func delay(w *world, m *machine, d time.Duration) {
	by := w.upTo(2 * w.electionTimeout)
	w.note("what %s sends is up to %v late for %v", m.name, by, d)
	for _, other := range w.machines {
		w.network.Slow(m.name, other.name, by, d)
	}
}

func resetConnections(w *world, m *machine, _ time.Duration) {
	if m.process != nil {
		w.note("%s loses connections", m.name)
		m.process.network.Reset(pick(w.rand, []float64{0.3, 1}))
	}
}

func slowDisk(w *world, m *machine, d time.Duration) {
	by := w.upTo(w.electionTimeout)
	w.note("the disk of %s is up to %v slower for %v", m.name, by, d)
	m.disk.Slow(by, d)
}

func hangDisk(w *world, m *machine, d time.Duration) {
	w.note("the disk of %s hangs for %v", m.name, d)
	m.disk.Hang(d)
}

func failDisk(w *world, m *machine, d time.Duration) {
	w.note("the disk of %s fails for %v", m.name, d)
	m.disk.Fail(errDisk, d)
}

func moveClock(w *world, m *machine, d time.Duration) {
	m.skew = w.upTo(pick(w.rand, []time.Duration{time.Second, time.Hour})) * time.Duration(1-2*w.rand.IntN(2))
	w.note("the clock of %s is off by %v for %v", m.name, m.skew, d)
	time.AfterFunc(d, func() { m.skew = 0 })
}
