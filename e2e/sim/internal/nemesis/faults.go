//go:build faults

package nemesis

import (
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

func kill(_ *Nemesis, m *deployment.Machine, d time.Duration) { m.Crash("by a fault", false, d) }

func cutPower(_ *Nemesis, m *deployment.Machine, d time.Duration) { m.Crash("by a fault", true, d) }

func crashSeveral(n *Nemesis, m *deployment.Machine, d time.Duration) {
	for _, m := range deployment.Some(n.Rand, 0.7, m.Group.Machines...) {
		m.Crash("with others of its group", n.OneIn(2), n.UpTo(d))
	}
}

// killThenCutPower has a node start on what its last process has left unsynced.
func killThenCutPower(n *Nemesis, m *deployment.Machine, d time.Duration) {
	m.Crash("by a fault", false, 0)
	n.later(n.ElectionTimeout+n.UpTo(n.ElectionTimeout), cutPower, m, d)
}

// stallThenCrashSeveral lets much that is unsynced gather on one disk, and then loses it.
func stallThenCrashSeveral(n *Nemesis, m *deployment.Machine, d time.Duration) {
	stall := n.UpTo(n.Timeouts(3))
	hangDisk(n, m, stall+1)
	cutOneLink(n, m, stall)
	n.later(stall, cutPower, m, d/4)
	n.later(stall, crashSeveral, m, d)
}

func cutPowerEverywhere(n *Nemesis, _ *deployment.Machine, d time.Duration) {
	for _, m := range n.Machines {
		m.Crash("with all others", true, n.UpTo(d))
	}
}

func pause(n *Nemesis, m *deployment.Machine, d time.Duration) {
	n.Note("%s is paused for %v", m, d)
	m.Pause(d)
}

func stick(n *Nemesis, m *deployment.Machine, d time.Duration) {
	n.Note("%s is stuck in a log entry for %v", m, d)
	m.Stick(d)
}

// sides puts a machine, and by chance some others or its whole group, apart from the rest.
func (n *Nemesis) sides(m *deployment.Machine) (near, far []*deployment.Machine) {
	share, withGroup := deployment.Pick(n.Rand, 0, 0, 0.3, 0.5), len(n.Groups) > 1 && n.OneIn(4)
	for _, other := range n.Machines {
		if other == m || withGroup && other.Group == m.Group || n.Rand.Float64() < share {
			near = append(near, other)
		} else {
			far = append(far, other)
		}
	}
	return near, far
}

func (n *Nemesis) block(from, to []*deployment.Machine, d time.Duration) {
	n.Note("%v cannot reach %v for %v", from, to, d)
	for _, a := range from {
		for _, b := range to {
			n.Network.Block(a.Name, b.Name, d)
		}
	}
}

func partition(n *Nemesis, m *deployment.Machine, d time.Duration) {
	near, far := n.sides(m)
	n.block(near, far, d)
	n.block(far, near, d)
}

func partitionOneWay(n *Nemesis, m *deployment.Machine, d time.Duration) {
	from, to := n.sides(m)
	if n.OneIn(2) {
		from, to = to, from
	}
	n.block(from, to, d)
}

func cutOneLink(n *Nemesis, m *deployment.Machine, d time.Duration) {
	a, b := []*deployment.Machine{m}, []*deployment.Machine{deployment.Pick(n.Rand, m.Group.Machines...)}
	n.block(a, b, d)
	n.block(b, a, d)
}

func delay(n *Nemesis, m *deployment.Machine, d time.Duration) {
	by := n.UpTo(n.Timeouts(2))
	n.Note("what %s sends is up to %v late for %v", m, by, d)
	n.Trouble.Lasts(d + by)
	for _, other := range n.Machines {
		n.Network.Slow(m.Name, other.Name, by, d)
	}
}

func resetConnections(n *Nemesis, m *deployment.Machine, _ time.Duration) {
	n.Note("%s loses connections", m)
	m.ResetConnections(deployment.Pick(n.Rand, 0.3, 1))
}

func slowDisk(n *Nemesis, m *deployment.Machine, d time.Duration) {
	by := n.UpTo(n.ElectionTimeout)
	n.Note("the disk of %s is up to %v slower for %v", m, by, d)
	n.Trouble.Lasts(d + by)
	m.Disk.Slow(by, d)
}

func hangDisk(n *Nemesis, m *deployment.Machine, d time.Duration) {
	n.Note("the disk of %s hangs for %v", m, d)
	m.Disk.Hang(d)
}

func failDisk(n *Nemesis, m *deployment.Machine, d time.Duration) {
	n.Note("the disk of %s fails for %v", m, d)
	m.Disk.Fail(d)
}

func fillDisk(n *Nemesis, m *deployment.Machine, d time.Duration) {
	n.Note("the disk of %s is full for %v", m, d)
	m.Disk.Fill(d)
}

func jumpClock(n *Nemesis, m *deployment.Machine, d time.Duration) {
	by := n.UpTo(deployment.Pick(n.Rand, time.Second, time.Hour))
	n.setClocks(m, deployment.Clock{Offset: deployment.Pick(n.Rand, by, -by)}, d)
}

func driftClock(n *Nemesis, m *deployment.Machine, d time.Duration) {
	n.setClocks(m, deployment.Clock{Drift: n.Rand.Float64()*2 - 1, Since: time.Now()}, d)
}

// setClocks has one clock go wrong, or sometimes all of a group's, and then jump back to the true time.
func (n *Nemesis) setClocks(m *deployment.Machine, wrong deployment.Clock, d time.Duration) {
	machines := []*deployment.Machine{m}
	if n.OneIn(4) {
		machines = m.Group.Machines
	}
	n.Note("the clocks of %v are off by %v, and gain %.2f, for %v", machines, wrong.Offset, wrong.Drift, d)
	if wrong.Offset > 0 && deployment.All(n.Machines, func(m *deployment.Machine) bool { return m.Node() == nil || m.Node().State().Clock() == 0 }) {
		n.FoundedAhead = true
	}
	for _, m := range machines {
		m.Clock = wrong
		time.AfterFunc(d, func() { m.Clock = deployment.Clock{} })
	}
}
