//go:build faults

// Package deployment is the machines of one simulated run, with the real nodes on them. It starts,
// stops and watches nodes for the other packages, and keeps the timeline. It judges nothing.
package deployment

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/network"
	"github.com/zraft/zraft/internal/fault"
)

// A Deployment is one cluster, and any copies that the operator makes of its nodes.
type Deployment struct {
	Shape
	Rand     *rand.Rand
	Network  *network.Network
	Groups   []*Group   // the first shard, and those that have been started to split it
	Machines []*Machine // of all groups
	Points   Points
	Trouble  Trouble
	Evidence string // the directory for the timeline and the logs

	// Applied is called whenever a node has applied an entry, before it applies the next.
	Applied func(*Machine, Entry)
	// Finish ends the run, and does not return.
	Finish func(failure error)
	// Poison, unless it is nil, crashes every node that applies a command which contains it.
	Poison []byte
	// FoundedAhead is set if a clock was ahead before the cluster had any time. Keys may then expire late.
	FoundedAhead bool

	began    time.Time
	timeline io.Writer
	copies   []*Machine
}

// An Entry is one of a log.
type Entry struct {
	Index, Term uint64
	Data        []byte
}

// New draws a deployment's shape. It has no machines yet.
func New(seed uint64, evidence string) (*Deployment, error) {
	d := &Deployment{Rand: rand.New(rand.NewPCG(seed, 0)), began: time.Now(), Evidence: evidence}
	d.Shape = drawShape(d.Rand)
	d.Network = network.New(d.NewRand(), d.distance)
	fault.StateMachine.Worked = d.work
	fault.StateMachine.Trap = func(ops []byte) {
		if d.Poison != nil && bytes.Contains(ops, d.Poison) {
			panic("a simulated bug")
		}
	}
	timeline, err := os.Create(filepath.Join(evidence, "timeline.txt"))
	d.timeline = timeline
	return d, err
}

// work lets the time pass that a node takes for some steps.
func (d *Deployment) work(steps int) {
	var stuck time.Duration
	for _, m := range d.Machines {
		if m.process != nil && m.process.goroutines.IsCurrent() {
			stuck = max(time.Until(m.process.stuckUntil), 0)
		}
	}
	time.Sleep(stuck + time.Duration(steps)*d.StepTime)
}

// NewRand returns a stream of random numbers of its own.
func (d *Deployment) NewRand() *rand.Rand { return rand.New(rand.NewPCG(d.Rand.Uint64(), 0)) }

// OneIn is true once in n times.
func (d *Deployment) OneIn(n int) bool { return d.Rand.IntN(n) == 0 }

// UpTo returns a random duration. Short ones are as likely as all the longer ones together.
func (d *Deployment) UpTo(most time.Duration) time.Duration {
	if d.OneIn(2) {
		most /= 10
	}
	return time.Duration(d.Rand.Int64N(int64(most) + 1))
}

// Elapsed returns the simulated time so far.
func (d *Deployment) Elapsed() time.Duration { return time.Since(d.began) }

// Ending reports whether it is too late for another fault or recipe.
func (d *Deployment) Ending() bool { return d.Elapsed() > d.Duration }

// Note adds a line to the timeline.
func (d *Deployment) Note(format string, args ...any) {
	_, _ = fmt.Fprintf(d.timeline, "%10.6f %s\n", d.Elapsed().Seconds(), fmt.Sprintf(format, args...))
}

// Fail ends the run.
func (d *Deployment) Fail(format string, args ...any) {
	err := fmt.Errorf(format, args...)
	d.Note("FAILED: %v", err)
	go func() { // since a node that is described may hold a lock for ever
		time.Sleep(time.Nanosecond)
		d.Finish(err)
	}()
	for _, m := range slices.Concat(d.Machines, d.copies) {
		go func() { d.Note("%s: %s", m, m.describe()) }()
	}
	select {}
}

// Must fails the run for an error of the simulator's own.
func (d *Deployment) Must(err error) {
	if err != nil {
		d.Fail("the simulator itself: %v", err)
	}
}

// Await fails the run unless a condition comes to hold within the healing time of the last trouble.
func (d *Deployment) Await(what string, holds func() bool) {
	for began := time.Now(); !holds(); time.Sleep(d.ElectionTimeout / 4) {
		if min(time.Since(began), time.Since(d.Trouble.until)) > d.healingTime() {
			d.Fail("gave up waiting for %s", what)
		}
	}
}

// AddGroup starts the machines of another shard.
func (d *Deployment) AddGroup(voters, replicas int) {
	g := &Group{Name: groupName(len(d.Groups)), First: len(d.Groups) == 0}
	flags := Flags{HoldLevel: d.StartsAtLevel1 && g.First}
	if !g.First {
		flags.ShardOf = Pick(d.Rand, d.Groups...).RaftAddrs()
	}
	for i := range voters + replicas {
		g.Machines = append(g.Machines, d.newMachine(fmt.Sprint(g.Name, i+1), g))
	}
	g.Voters = g.Machines[:voters]
	flags.Peers = g.RaftAddrs()
	for i, m := range g.Machines {
		m.Flags, m.NonVoter = flags, i >= voters
		m.Release()
	}
	d.Groups, d.Machines = append(d.Groups, g), append(d.Machines, g.Machines...)
}

// groupName is a letter, and for many shards more than one.
func groupName(n int) string {
	const letters = 23 // which leaves x to the spares
	if n < letters {
		return string(rune('a' + n))
	}
	return groupName(n/letters-1) + groupName(n%letters)
}

// AddSpare returns an empty machine that is in no group. No fault falls on it, and no client finds
// it. It is held.
func (d *Deployment) AddSpare() *Machine {
	d.copies = append(d.copies, d.newMachine(fmt.Sprint("x", len(d.copies)+1), nil))
	return d.copies[len(d.copies)-1]
}

// A Group is the machines of one shard.
type Group struct {
	Name     string
	First    bool       // it has founded the cluster
	Machines []*Machine // the voters, and then the read replicas
	Voters   []*Machine
}

func (g *Group) String() string { return "shard " + g.Name }

// RaftAddrs returns those of the voters.
func (g *Group) RaftAddrs() (addrs []string) {
	for _, m := range g.Voters {
		addrs = append(addrs, m.RaftAddr())
	}
	return addrs
}

// Leader returns a node that takes itself for that, or nil.
func (g *Group) Leader() *Machine {
	for _, m := range g.Machines {
		if m.Status().Role == "leader" {
			return m
		}
	}
	return nil
}

// Whole reports whether "zraft status" would show all of the group as ready members. A node that has
// been removed takes itself for ready until its next check, so the others must count it too.
func (g *Group) Whole() bool {
	return All(g.Machines, func(m *Machine) bool {
		s := m.Status()
		return s.Ready && s.Voters == len(g.Voters) && s.Members >= len(g.Machines)
	})
}

// All reports whether something holds for every item.
func All[T any](items []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(items, func(item T) bool { return !holds(item) })
}
