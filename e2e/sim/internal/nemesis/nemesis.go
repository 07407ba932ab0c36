//go:build faults

// Package nemesis causes the faults of a run. Each ends by itself, and none may lose an acknowledged
// write. What needs an operator, such as a lost disk, is in package operator.
package nemesis

import (
	"sync"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

// maxTimeouts is for how many election timeouts a fault can last.
const maxTimeouts = 12

// A fault falls on one machine, or on more, for up to the given time.
type fault func(n *Nemesis, m *deployment.Machine, d time.Duration)

var faults = []fault{
	kill, cutPower, killThenCutPower, crashSeveral, stallThenCrashSeveral, cutPowerEverywhere, pause, stick,
	partition, partitionOneWay, cutOneLink, delay, resetConnections,
	slowDisk, hangDisk, failDisk, fillDisk, jumpClock, driftClock,
}

// A Nemesis has the faults that one seed has switched on.
type Nemesis struct {
	*deployment.Deployment
	Caused int
	on     []fault
}

// New draws those.
func New(d *deployment.Deployment) *Nemesis {
	return &Nemesis{Deployment: d, on: deployment.Some(d.Rand, deployment.Pick(d.Rand, 0.3, 0.6, 1), faults...)}
}

// Run returns when the last fault has begun.
func (n *Nemesis) Run() {
	d := n.Deployment
	interval := d.Timeouts(deployment.Pick(d.Rand, 6, 20, 50))
	var armed sync.WaitGroup
	armed.Go(n.troubleSplits)
	for time.Sleep(d.UpTo(d.Timeouts(10))); !d.Ending() && len(n.on) > 0; time.Sleep(d.UpTo(interval)) {
		n.cause(n.victim())
		armed.Go(n.strikeAtAPoint)
	}
	armed.Wait()
}

// strikeAtAPoint causes faults just as some node takes a step that a random moment would seldom meet.
func (n *Nemesis) strikeAtAPoint() {
	m := n.AwaitAnyPoint(n.Duration - n.Elapsed())
	for more := m != nil; more; more = n.OneIn(3) {
		if n.OneIn(3) {
			m = n.victim()
		}
		n.cause(m)
	}
}

// troubleSplits gives most splits faults of their own, on either side, since a run has only a few splits.
func (n *Nemesis) troubleSplits() {
	for seen := 1; !n.Ending() && len(n.on) > 0; time.Sleep(n.ElectionTimeout / 4) {
		if len(n.Groups) == seen {
			continue
		}
		seen = len(n.Groups)
		added := n.Groups[seen-1]
		for range n.Rand.IntN(4) {
			go func() {
				m := n.AwaitSplitPoint(n.Duration - n.Elapsed())
				for more := m != nil && !n.Ending(); more; more = n.OneIn(2) {
					n.cause(deployment.Pick(n.Rand, m, deployment.Pick(n.Rand, added.Machines...), deployment.Pick(n.Rand, added.Machines...)))
				}
			}()
		}
	}
}

func (n *Nemesis) cause(m *deployment.Machine) {
	if d := n.UpTo(n.Timeouts(maxTimeouts)); n.Trouble.Allowed() {
		n.Caused++
		n.Trouble.Lasts(d)
		deployment.Pick(n.Rand, n.on...)(n, m, d)
	}
}

// later causes the second part of a fault.
func (n *Nemesis) later(after time.Duration, f fault, m *deployment.Machine, d time.Duration) {
	n.Trouble.Lasts(after + d)
	time.AfterFunc(after, func() { f(n, m, d) })
}

// victim returns any machine, but prefers leaders, and the group that was added last.
func (n *Nemesis) victim() *deployment.Machine {
	g := n.Groups[min(n.Rand.IntN(len(n.Groups)+1), len(n.Groups)-1)]
	if leader := g.Leader(); leader != nil && n.OneIn(2) {
		return leader
	}
	return deployment.Pick(n.Rand, g.Machines...)
}
