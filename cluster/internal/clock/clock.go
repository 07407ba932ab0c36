// Package clock decides what time a leader stamps on log entries, which is the time by which
// keys expire.
//
// That time moves ahead only to what a majority of the voters' clocks has reached, and back
// only to what a majority agrees on. Otherwise it just runs. So wrong clocks in a minority,
// alive or dead, neither expire keys early nor stop expiry.
package clock

import (
	"sync/atomic"
	"time"
)

const (
	// Agreement is how close clocks must be to count as agreeing.
	Agreement = 2 * time.Second
	// InStep is how close a majority must be for no further clock to matter.
	InStep = 100 * time.Millisecond

	readInterval  = 3 * time.Second  // between readings of clocks that agree
	maxStandstill = 5 * time.Second  // for which the state's clock may wait for real time
	setBackAfter  = 10 * time.Second // of agreeing that the state's clock is further ahead
)

// A Running time goes on from wherever it was set, at the rate of a clock that does not jump.
type Running struct {
	began   time.Time
	atBegin atomic.Int64 // in Unix microseconds
}

// NewRunning returns a time that runs from t.
func NewRunning(t time.Time) *Running {
	r := &Running{began: time.Now()}
	r.Set(t)
	return r
}

// Set has the time run from t.
func (r *Running) Set(t time.Time) {
	r.atBegin.Store(t.UnixMicro() - time.Since(r.began).Microseconds())
}

// Now returns the time.
func (r *Running) Now() time.Time {
	return time.UnixMicro(r.atBegin.Load() + time.Since(r.began).Microseconds())
}

// A Reading is what the voters' clocks say.
type Reading struct {
	Majority bool          // enough voters have answered for the rest to be set
	Reached  time.Time     // the latest time that a majority has reached
	Spread   time.Duration // among the majority that is closest together
}

// Read takes the clocks of the voters that have answered, earliest first.
func Read(clocks []time.Time, voters int) Reading {
	majority := voters/2 + 1
	if len(clocks) < majority {
		return Reading{}
	}
	r := Reading{true, clocks[len(clocks)-majority], clocks[majority-1].Sub(clocks[0])}
	for i := majority; i < len(clocks); i++ {
		r.Spread = min(r.Spread, clocks[i].Sub(clocks[i-majority+1]))
	}
	return r
}

// A Cluster is the cluster's time, as the leader of one term keeps it. Any goroutine may use
// its Running time, but only one may call the other methods.
type Cluster struct {
	*Running
	wall func() time.Time // this node's own clock

	lastRead   time.Time
	wallAtRead *Running  // by which a jump of the node's own clock shows
	settled    bool      // a majority agreed with the time at the last reading
	aheadSince time.Time // when a majority first agreed that the state's clock is far ahead
}

// NewCluster returns a time that must be Set before it is used.
func NewCluster(wall func() time.Time) *Cluster {
	return &Cluster{Running: NewRunning(wall()), wall: wall, wallAtRead: NewRunning(wall())}
}

// Settled reports whether a majority agreed with the time at the last reading.
func (c *Cluster) Settled() bool { return c.settled }

// ReadingDue reports whether the voters' clocks should be read now.
func (c *Cluster) ReadingDue() bool {
	interval := readInterval
	if !c.settled {
		interval /= 6
	}
	return time.Since(c.lastRead) >= interval || c.wall().Sub(c.wallAtRead.Now()).Abs() >= InStep
}

// An Excess says that the state's clock is further ahead of most voters' clocks than it can wait out.
type Excess struct {
	By      time.Duration // zero if it is not
	New     bool          // the last reading did not show it
	SetBack bool          // it has lasted for long enough to set the state's clock back
}

// Follow moves the time as far as a reading allows. The state's clock, which never goes back
// by itself, shows the given time.
func (c *Cluster) Follow(r Reading, state time.Time) Excess {
	c.lastRead = time.Now()
	c.wallAtRead.Set(c.wall())
	agreed, ahead := r.Majority && r.Spread <= Agreement, state.Sub(r.Reached)
	c.settled = agreed && ahead <= maxStandstill && c.wall().Sub(r.Reached).Abs() <= Agreement
	if !agreed || ahead <= maxStandstill {
		if agreed || r.Majority && r.Reached.After(c.Now()) {
			c.Set(r.Reached)
		}
		c.aheadSince = time.Time{}
		return Excess{}
	}
	excess := Excess{By: ahead, New: c.aheadSince.IsZero()}
	if excess.New {
		c.aheadSince = time.Now()
	}
	excess.SetBack = time.Since(c.aheadSince) >= setBackAfter
	return excess
}
