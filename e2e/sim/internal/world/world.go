//go:build faults

// Package world runs one seed of the simulator: a cluster of real nodes, their clients, faults and an
// operator, all in one testing/synctest bubble. Only the network, the disks and time are simulated.
//
// A run has three parts. The first shard starts. Then faults fall on it while the operator follows
// the runbook (faults.go, operator.go). Then the faults end, and the cluster must heal by itself.
// Clients work throughout, and each kind judges its own replies (registers.go, counters.go, queue.go,
// channel.go). The nodes are also compared directly (checks.go).
//
// The simulator's runtime runs one goroutine at a time, and changes between them only where one
// blocks or selects. So this package needs no locks.
package world

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/network"
)

// A world is one run.
type world struct {
	shape
	rand     *rand.Rand
	network  *network.Network
	groups   []*group // the first shard, and those that have been started to split it
	machines []*machine
	began    time.Time

	// An epoch ends when the operator does what may lose acknowledged writes. Clients judge each
	// epoch on its own, with keys of its own.
	epoch     int
	workloads []workload
	clients   sync.WaitGroup
	stopping  bool // clients are to finish

	sabotaged string
	evidence  string
	timeline  io.Writer
	counts    counts
	finish    func(failure error) // ends the process
}

type counts struct{ faults, recipes, clients, answered int }

// A group is the machines of one shard.
type group struct {
	machines []*machine // the founders, and then the read replicas
	peers    []string
	shardOf  []string
}

func newWorld(seed uint64, evidence string) (*world, error) {
	w := &world{rand: rand.New(rand.NewPCG(seed, 0)), began: time.Now(), evidence: evidence}
	w.shape = drawShape(w.rand)
	w.network = network.New(w.newRand(), w.distance)
	timeline, err := os.Create(filepath.Join(evidence, "timeline.txt"))
	w.timeline = timeline
	return w, err
}

func (w *world) newRand() *rand.Rand { return rand.New(rand.NewPCG(w.rand.Uint64(), 0)) }

func (w *world) elapsed() time.Duration { return time.Since(w.began) }

// note adds a line to the timeline.
func (w *world) note(format string, args ...any) {
	_, _ = fmt.Fprintf(w.timeline, "%10.6f %s\n", w.elapsed().Seconds(), fmt.Sprintf(format, args...))
}

// fail ends the run.
func (w *world) fail(format string, args ...any) {
	err := fmt.Errorf(format, args...)
	w.note("FAILED: %v", err)
	for _, m := range w.machines {
		w.note("%s: %s", m.name, m.describe())
	}
	w.finish(err)
}

func (w *world) must(err error) {
	if err != nil {
		w.fail("the simulator itself: %v", err)
	}
}

// upTo returns a random duration. Short ones are as likely as all the longer ones together.
func (w *world) upTo(most time.Duration) time.Duration {
	if w.rand.IntN(2) == 0 {
		most /= 10
	}
	return time.Duration(w.rand.Int64N(int64(most) + 1))
}

func pick[T any](r *rand.Rand, items []T) T { return items[r.IntN(len(items))] }

// await fails the run unless a condition comes to hold within healingTime of the end of the faults.
func (w *world) await(what string, holds func() bool) {
	deadline := max(w.elapsed(), w.faultsEnd()) + w.healingTime()
	for !holds() {
		if w.elapsed() > deadline {
			w.fail("gave up waiting for %s", what)
		}
		time.Sleep(w.electionTimeout / 4)
	}
}

// addGroup starts the machines of another shard.
func (w *world) addGroup(voters, replicas int) {
	g := new(group)
	if len(w.groups) > 0 {
		g.shardOf = pick(w.rand, w.groups).peers
	}
	for i := range voters + replicas {
		m := w.newMachine(fmt.Sprintf("%c%d", 'a'+len(w.groups), i+1), g, i >= voters)
		if g.machines = append(g.machines, m); i < voters {
			g.peers = append(g.peers, m.raftAddr())
		}
	}
	w.groups, w.machines = append(w.groups, g), append(w.machines, g.machines...)
	for _, m := range g.machines {
		go m.supervise()
	}
}

func ready(machines ...*machine) bool {
	return !slices.ContainsFunc(machines, func(m *machine) bool { return m.process == nil || !m.process.node.Ready() })
}

func (w *world) run() {
	w.note("%+v", w.shape)
	w.addGroup(w.voters, w.replicas)
	w.workloads = []workload{newRegisters(w), newCounters(w), newQueue(w), newChannel(w)}
	w.workloads = slices.DeleteFunc(w.workloads, func(workload) bool { return w.rand.IntN(5) == 0 })
	for _, load := range w.workloads {
		load.start()
	}
	go w.compareReplicas()

	var trouble sync.WaitGroup
	trouble.Go(w.causeFaults)
	trouble.Go(w.operate)
	trouble.Wait()
	time.Sleep(w.faultsEnd() - w.elapsed())
	w.note("the faults are over")

	w.checkHealing()
	time.Sleep(2 * w.electionTimeout) // so that every client gets through once more
	w.stopping = true
	w.clients.Wait()
	for _, load := range w.workloads {
		load.check()
	}
	w.checkAtRest()
	w.finish(nil)
}
