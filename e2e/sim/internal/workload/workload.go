//go:build faults

// Package workload is the clients of a simulated run. They speak RESP to any node, and each kind
// judges its own replies, and fails the run at one that breaks a guarantee.
//
// An epoch ends when the operator does what may lose acknowledged writes. Most workloads then begin
// again with new keys. The counters go on, and so check that nothing is lost which should be kept.
package workload

import (
	"sync"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

// A workload is one kind of client.
type workload interface {
	start()
	// check comes when the cluster has healed, and the clients have stopped.
	check()
}

// Clients are all those of one run.
type Clients struct {
	*deployment.Deployment
	Counters *Counters
	Answers  int // that were no errors

	workloads []workload
	made      int
	running   sync.WaitGroup
	epoch     int
	restoring bool // a restore may replace what is written now
	stopping  bool
}

// Start draws the workloads, and starts their clients.
func Start(d *deployment.Deployment) *Clients {
	c := &Clients{Deployment: d}
	c.Counters = newCounters(c)
	optional := []workload{
		newRegisters(c), &sums{Clients: c}, newQueue(c), newChannel(c), &leases{Clients: c}, &ballast{Clients: c},
		&guests{Clients: c}, &program{Clients: c},
	}
	c.workloads = append(deployment.Some(d.Rand, 0.5, optional...), c.Counters)
	for _, w := range c.workloads {
		d.Note("the workload %T begins", w)
		w.start()
	}
	return c
}

// Stop lets each client finish its step, and then has each workload check what it has left.
func (c *Clients) Stop() {
	time.Sleep(c.Timeouts(2)) // so that every client gets through once more
	c.stopping = true
	c.running.Wait()
	for _, w := range c.workloads {
		w.check()
	}
	c.checkPlacement()
}

// run starts so many clients, which each take one step after another, but none during a restore.
func (c *Clients) run(n int, step func(c *client, number int)) {
	c.runAlways(n, func(one *client, number int) {
		if !c.restoring {
			step(one, number)
		}
	})
}

func (c *Clients) runAlways(n int, step func(c *client, number int)) {
	for number := range n {
		one, pause := c.newClient(), deployment.Pick(c.Rand, c.ElectionTimeout/2, c.Timeouts(2), c.Timeouts(4))
		c.running.Go(func() {
			defer one.hangUp()
			for !c.stopping {
				step(one, number)
				if time.Sleep(c.UpTo(pause)); c.OneIn(30) {
					one.hangUp()
				}
			}
		})
	}
}

// byEpoch is what a workload remembers of each epoch.
type byEpoch[T any] map[int]*T

func (b *byEpoch[T]) at(epoch int) *T {
	if *b == nil {
		*b = byEpoch[T]{}
	}
	if (*b)[epoch] == nil {
		(*b)[epoch] = new(T)
	}
	return (*b)[epoch]
}
