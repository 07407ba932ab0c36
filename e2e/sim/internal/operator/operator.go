//go:build faults

// Package operator follows docs/runbook.md on a simulated cluster, with the real operator's commands.
// It also causes the failures that need an operator.
//
// Several recipes run at once, while the faults go on. Routine ones lose nothing (routine.go, backups.go).
// Emergencies take a shard from what it was (emergencies.go, majority.go). Beside both, the operator
// reads what the nodes say, and does as they tell it (remedies.go). A node that stops or waits for any
// other reason fails the run.
package operator

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/e2e/sim/internal/invariant"
	"github.com/zraft/zraft/e2e/sim/internal/workload"
	"github.com/zraft/zraft/internal/operate"
)

// An Operator looks after one deployment.
type Operator struct {
	*deployment.Deployment
	Recipes map[string]int // how often each has been followed

	clients *workload.Clients
	owners  *invariant.Owners
	shards  map[*deployment.Group]*shard
	working sync.WaitGroup

	emergencies []recipe // that are on
	open        int      // emergencies under way
	exclusive   bool     // one of them allows no other

	backups   []backup
	restoring bool
	commands  int
	// mayExit has the nodes that some recipe expects to stop by themselves, and will see to.
	mayExit map[*deployment.Machine]bool
}

// A shard is what the operator knows of a group.
type shard struct {
	*deployment.Group
	busy      bool                // a recipe is changing its members
	damaged   *deployment.Machine // by that recipe
	emergency bool
	disasters int    // so far
	replaced  string // the ID of its last group, if empty nodes may have joined that while a survivor still led it
	lost      bool   // all its disks are, and it has not served since
}

type recipe func(*Operator, *shard)

// New returns an operator who has begun to watch the nodes.
func New(d *deployment.Deployment, clients *workload.Clients, owners *invariant.Owners) *Operator {
	o := &Operator{
		Deployment: d, Recipes: map[string]int{}, clients: clients, owners: owners,
		shards: map[*deployment.Group]*shard{}, mayExit: map[*deployment.Machine]bool{},
	}
	go o.watchNodes()
	return o
}

// Run follows recipes, and returns when the last is done.
func (o *Operator) Run() {
	o.emergencies = deployment.Some(o.Rand, deployment.Pick(o.Rand, 0, 0.5, 0.5, 1), emergencies...)
	routines := deployment.Some(o.Rand, 0.6, routines...)
	o.working.Go(o.grow)
	for range 2 {
		o.repeat(routines, o.Timeouts(40), func(r recipe) { r(o, o.anyShard()) })
	}
	for range 1 + o.Rand.IntN(2) {
		o.repeat(o.emergencies, o.Duration, func(r recipe) {
			if o.OneIn(3) {
				o.AwaitAnyPoint(o.Timeouts(20))
			}
			o.declare(r, o.anyShard())
		})
	}
	o.working.Wait()
}

// repeat follows one of some recipes after another, in the background.
func (o *Operator) repeat(recipes []recipe, maxPause time.Duration, follow func(recipe)) {
	o.working.Go(func() {
		for len(recipes) > 0 && o.pause(maxPause) {
			follow(deployment.Pick(o.Rand, recipes...))
		}
	})
}

// pause waits for a while, and until trouble is allowed. It reports whether there is time for a recipe.
func (o *Operator) pause(most time.Duration) bool {
	time.Sleep(min(o.ElectionTimeout+time.Duration(o.Rand.Int64N(int64(most))), o.Duration-o.Elapsed()+1))
	for !o.Trouble.Allowed() && !o.Ending() {
		time.Sleep(o.ElectionTimeout)
	}
	return !o.Ending()
}

// awaitTroubleAllowed is for a recipe that is under way, and is about to stop a node.
func (o *Operator) awaitTroubleAllowed() {
	for !o.Trouble.Allowed() {
		time.Sleep(o.ElectionTimeout)
	}
}

func (o *Operator) shard(g *deployment.Group) *shard {
	if o.shards[g] == nil {
		o.shards[g] = &shard{Group: g}
	}
	return o.shards[g]
}

// idle reports whether no recipe is changing the members of any shard.
func (o *Operator) idle() bool {
	return deployment.All(o.Groups, func(g *deployment.Group) bool { return g.Whole() && !o.shard(g).busy })
}

func (o *Operator) anyShard() *shard { return o.shard(deployment.Pick(o.Rand, o.Groups...)) }

// begin notes that a recipe is followed.
func (o *Operator) begin(name string, on fmt.Stringer) {
	o.Recipes[name]++
	o.Note("RECIPE %s: %s", name, on)
}

// zraft runs one of the operator's commands against a node.
func (o *Operator) zraft(name string, m *deployment.Machine, command func(context.Context, *operate.Client) error) error {
	o.commands++
	process := o.Network.Start(fmt.Sprint(deployment.ClientMachine, "-operator", o.commands))
	ctx, cancel := context.WithTimeout(context.Background(), max(25*time.Second, o.Timeouts(50)))
	defer cancel()
	c, err := operate.Connect(ctx, operate.Options{
		Addr: m.RESPAddr(), Dial: func(ctx context.Context, _, addr string) (net.Conn, error) { return process.Dial(ctx, addr) },
	})
	if err == nil {
		err = command(ctx, c)
	}
	if o.Note("zraft %s on %s ends with: %v", name, m, err); err == nil {
		o.Recipes["zraft "+strings.Fields(name)[0]+" succeeds"]++
	}
	return err
}

// CheckAtRest has a cluster that has healed pass the operator's checks and take snapshots. Each backup
// that was reported saved must restore.
func (o *Operator) CheckAtRest() {
	for _, g := range o.Groups {
		m := deployment.Pick(o.Rand, g.Machines...) // which can take none while its split is open
		o.Await(m.Name+" to take a snapshot", func() bool { return o.zraft("snapshot", m, snapshot) == nil })
		if len(g.Voters) > 1 {
			o.Await("a transfer in "+g.String(), func() bool { return o.tryTransfer(o.shard(g), "") == nil })
		}
	}
	o.Await("zraft status and zraft verify to pass", func() bool {
		m := deployment.Pick(o.Rand, o.Machines...)
		return o.zraft("status", m, status) == nil && o.zraft("verify", m, verify) == nil
	})
	o.checkBackups()
}

func snapshot(ctx context.Context, c *operate.Client) error { return c.Snapshot(ctx) }
func status(ctx context.Context, c *operate.Client) error   { return c.Status(ctx, false) }
func verify(ctx context.Context, c *operate.Client) error   { return c.Verify(ctx) }
