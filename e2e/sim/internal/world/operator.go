//go:build faults

package world

import (
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
)

// recipes are those of the runbook. Each checks first what the runbook has the operator check, and
// does nothing if that fails. Faults go on meanwhile.
var recipes = []func(*world, *group){transfer, takeSnapshot, restartNode, replaceDisk, removeAndRejoin, recoverSurvivor}

// operate follows one recipe after another, and grows the cluster. It returns when the last is done.
func (w *world) operate() {
	on := slices.DeleteFunc(slices.Clone(recipes), func(func(*world, *group)) bool { return w.rand.IntN(3) == 0 })
	for w.elapsed() < w.duration {
		time.Sleep(w.upTo(10 * w.electionTimeout))
		switch first := w.groups[0].machines; {
		case first[0].holdLevel && w.rand.IntN(3) == 0:
			w.raiseLevel()
		case len(w.groups) < w.maxShards && w.rand.IntN(2) == 0:
			w.note("the operator adds a shard")
			w.addGroup(pick(w.rand, []int{1, 3, 3}), pick(w.rand, []int{0, 0, 0, 1}))
		case len(on) > 0:
			pick(w.rand, on)(w, pick(w.rand, w.groups))
		}
	}
	if w.groups[0].machines[0].holdLevel {
		w.raiseLevel()
	}
}

func (w *world) beginRecipe(format string, args ...any) {
	w.counts.recipes++
	w.note("the operator "+format, args...)
}

// raiseLevel restarts the nodes that hold the level, without that flag.
func (w *world) raiseLevel() {
	w.beginRecipe("lets the level rise")
	for _, m := range w.groups[0].machines {
		m.holdLevel = false
		if m.starting != nil {
			m.crash("to change its flags", false, 0)
		}
		m.restart()
	}
}

// command has a node run one of the operator's commands, which may fail among the faults.
func (w *world) command(m *machine, args ...string) {
	w.beginRecipe("sends %v to %s", args, m.name)
	c := w.newClient()
	defer c.hangUp()
	w.note("the operator gets %.200s", c.doOn(m, args...))
}

func transfer(w *world, g *group) { w.command(pick(w.rand, g.machines), "ZRAFT", "TRANSFER") }

func takeSnapshot(w *world, g *group) { w.command(pick(w.rand, g.machines), "ZRAFT", "SNAPSHOT") }

func restartNode(w *world, g *group) {
	w.beginRecipe("restarts a node")
	pick(w.rand, g.machines).restart()
}

// whole reports whether "zraft status" would show all of a group as ready members. A node that has
// been removed takes itself for ready until its next check, so the others must count it too.
func (g *group) whole() bool {
	return ready(g.machines...) && !slices.ContainsFunc(g.machines, func(m *machine) bool {
		s := m.process.node.Status()
		return s.Voters != len(g.peers) || s.Members < len(g.machines)
	})
}

// replaceDisk is "A disk is lost, or a file is damaged".
func replaceDisk(w *world, g *group) {
	m := pick(w.rand, g.machines)
	if len(g.peers) < 3 && !m.nonVoter || !g.whole() {
		return
	}
	w.beginRecipe("replaces the disk of %s", m.name)
	m.wipe()
	m.release()
	w.await(m.name+" to rejoin", func() bool { return ready(m) })
}

func removeAndRejoin(w *world, g *group) {
	if !g.whole() {
		return
	}
	m := pick(w.rand, g.machines)
	w.command(pick(w.rand, g.machines), "ZRAFT", "REMOVE", m.raftAddr())
	w.await(m.name+" to rejoin", func() bool { return w.rejoins(m) && g.whole() })
}

// rejoins starts a node again if it says that it has been removed, and reports whether it is ready.
func (w *world) rejoins(m *machine) bool {
	if m.process != nil && strings.Contains(m.process.node.Status().Problem, "was removed from the cluster") {
		m.restart()
	}
	return ready(m)
}

// recoverSurvivor is "A majority is lost for good", while no split is under way.
func recoverSurvivor(w *world, g *group) {
	if !ready(w.machines...) {
		return
	}
	survivor := pick(w.rand, g.machines)
	w.beginRecipe("loses all of a shard but %s, and recovers that", survivor.name)
	node := survivor.process.node
	for _, m := range g.machines { // all at one moment
		m.held = true
		m.crash("in the disaster", w.rand.IntN(2) == 0, 0)
	}
	for _, load := range w.workloads {
		load.mayLoseAllBut(node.State())
	}
	w.epoch++
	for _, m := range g.machines {
		if m != survivor {
			m.wipe()
		}
	}
	survivor.hold("to be recovered")
	w.await("the recovery of "+survivor.name, survivor.recover)
	survivor.release()
	w.await(survivor.name+" to serve", func() bool { return survivor.process != nil && survivor.process.node.Status().Takeover == "" })
	for _, m := range g.machines {
		m.release()
	}
	w.await("the shard to be whole again", func() bool { return ready(g.machines...) })
}

// recover runs "zraft recover --data-dir", and reports whether no fault came between.
func (m *machine) recover() bool {
	if m.disk.Locked() {
		return false
	}
	p := &process{network: m.world.network.Start(m.name), killed: make(chan struct{})}
	m.starting = p
	_, _, err := cluster.RecoverWith(m.disk.Dir(), cluster.RecoveryOptions{Host: m.host(p)})
	if m.starting = nil; err != nil && !p.dead() && !strings.Contains(err.Error(), errDisk.Error()) {
		m.world.fail("the recovery of %s fails: %v", m.name, err)
	}
	return err == nil
}
