//go:build faults

// Package sched is the simulator's hold on the Go scheduler. It works only in a binary that was built
// with the edits in e2e/sim/overlay.go.
//
// That runtime runs one goroutine at a time, and changes between them only where one blocks or
// selects. So the simulator's own packages need no locks.
package sched

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"testing/synctest"
	"time"
	_ "unsafe" // for linkname
)

// random is the state of all random numbers in the bubble, which also decide the order of goroutines.
//
//go:linkname random runtime.simRandom
var random uint64

//go:linkname join runtime.simJoin
func join(paused *bool)

//go:linkname current runtime.simCurrent
func current() *bool

//go:linkname resume runtime.simResume
func resume()

// Prepare ends preemption. It comes before the bubble is entered.
func Prepare() { random = 1 }

// Start seeds the scheduler, from inside the bubble.
func Start(seed uint64) error {
	random = seed
	if _ = rand.Uint64(); random == seed {
		return errors.New("this binary was built without the simulator's runtime; use make sim")
	}
	go collectGarbage(rand.New(rand.NewPCG(seed, 1)))
	return nil
}

// collectGarbage does so only while every other goroutine waits, since the collector would change
// their order. It runs at fixed moments, as the size of the heap differs a little from run to run.
func collectGarbage(r *rand.Rand) {
	for {
		time.Sleep(5 * time.Second)
		synctest.Wait()
		runtime.GC()
		random = r.Uint64()
	}
}

// A Process is goroutines that can be stopped together, as by SIGSTOP.
type Process struct {
	paused bool
	until  time.Time
}

// IsCurrent reports whether the caller is one of them.
func (p *Process) IsCurrent() bool { return current() == &p.paused }

// Join puts the caller into the process, with all the goroutines that it starts from now on.
func (p *Process) Join() { join(&p.paused) }

// Pause has none of the process's goroutines woken for a while. What would have woken them is kept.
func (p *Process) Pause(d time.Duration) {
	until := time.Now().Add(d)
	if !until.After(p.until) {
		return
	}
	p.paused, p.until = true, until
	time.AfterFunc(d, func() {
		if p.until.Equal(until) {
			p.Resume()
		}
	})
}

// Resume ends a pause.
func (p *Process) Resume() {
	p.paused = false
	resume()
}
