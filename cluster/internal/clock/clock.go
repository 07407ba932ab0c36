package cluster

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/fsm"
)

const (
	clockInterval = 3 * time.Second        // between readings of clocks that agree
	clocksAgree   = 2 * time.Second        // if they are this close
	clocksInStep  = 100 * time.Millisecond // and then no further reading would matter
	maxStandstill = 5 * time.Second        // for which the state's clock waits for real time
	setBackAfter  = 10 * time.Second       // of agreeing that it is further ahead
)

func (n *Node) wallTime() time.Time { return n.cfg.Host.Now().Round(0) }

func (n *Node) wallClock() int64 { return n.wallTime().UnixMilli() }

var processStart = time.Now()

// A runningTime goes on from wherever it was set, at the rate of a clock that does not jump.
type runningTime struct{ atStart atomic.Int64 }

func (r *runningTime) set(t time.Time) {
	r.atStart.Store(t.UnixMicro() - time.Since(processStart).Microseconds())
}

func (r *runningTime) now() time.Time {
	return time.UnixMicro(r.atStart.Load() + time.Since(processStart).Microseconds())
}

// A clock is the time that a leader stamps on entries. It moves ahead only to what a
// majority of fresh readings has reached, and back only to what a majority agrees on.
// Otherwise it just runs. So wrong clocks in a minority, alive or dead, neither expire
// keys early nor stop expiry.
type clock struct {
	runningTime
	// stamping is held for reading from a stamp until its entry is in line, so that
	// no entry with the wrong time can follow one that sets the time back.
	stamping sync.RWMutex

	// Only the reign's own loop uses these.
	lastRead   time.Time
	own        runningTime // this node's wall clock, as of then
	settled    bool        // a majority agreed with the time
	aheadSince time.Time   // when a majority first agreed that the state's clock is far ahead
}

// A reading is what the voters' clocks say.
type reading struct {
	reached time.Time     // by a majority
	spread  time.Duration // among the majority that is closest together
}

// readingOf takes sorted clocks, and reports whether they are a majority.
func readingOf(clocks []time.Time, voters int) (r reading, ok bool) {
	majority := voters/2 + 1
	if len(clocks) < majority {
		return r, false
	}
	r = reading{clocks[len(clocks)-majority], clocks[majority-1].Sub(clocks[0])}
	for i := majority; i < len(clocks); i++ {
		r.spread = min(r.spread, clocks[i].Sub(clocks[i-majority+1]))
	}
	return r, true
}

// readClocks asks the voters, and waits for stragglers only if they could matter.
func (r *reign) readClocks(ctx context.Context) (result reading, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, r.node.cfg.ElectionTimeout)
	defer cancel()
	round := r.quorum.ask()
	_ = r.quorum.answered.Until(ctx, func() bool {
		clocks, voters := r.quorum.clocks(round)
		result, ok = readingOf(clocks, voters)
		return len(clocks) >= voters || ok && result.spread <= clocksInStep
	})
	return readingOf(r.quorum.clocks(round))
}

// tendClock reads the clocks if that is due, and follows them.
func (r *reign) tendClock(ctx context.Context) {
	c, n, interval := &r.clock, r.node, clockInterval
	if !c.settled {
		interval /= 6
	}
	if time.Since(c.lastRead) < interval && n.wallTime().Sub(c.own.now()).Abs() < clocksInStep {
		return
	}
	found, ok := r.readClocks(ctx)
	c.lastRead = time.Now()
	c.own.set(n.wallTime())
	agreed, ahead := ok && found.spread <= clocksAgree, time.UnixMilli(n.State().Clock()).Sub(found.reached)
	c.settled = agreed && ahead <= maxStandstill && n.wallTime().Sub(found.reached).Abs() <= clocksAgree
	if !agreed || ahead <= maxStandstill {
		if ok && (agreed || found.reached.After(c.now())) {
			c.set(found.reached)
		}
		c.aheadSince = time.Time{}
		n.metrics.clockAhead.Set(0)
		return
	}

	n.metrics.clockAhead.Set(ahead.Seconds())
	if c.aheadSince.IsZero() {
		c.aheadSince = time.Now()
		n.log.Warn("the cluster's clock is ahead of most voters' clocks; from level 2 it is set back", "by", ahead.Round(time.Second))
	}
	if time.Since(c.aheadSince) >= setBackAfter && n.Level() > fsm.FirstLevel && r.setBack(found.reached) == nil {
		n.metrics.clockSetBacks.Inc()
		n.log.Warn("the cluster's clock has been set back; keys that expired meanwhile stay gone", "by", ahead.Round(time.Second))
	}
}

func (r *reign) setBack(to time.Time) error {
	c := &r.clock
	c.stamping.Lock()
	defer c.stamping.Unlock()
	var meanwhile runningTime
	meanwhile.set(to)
	_, err := outcomeOf(r.append(entry{level: r.node.Level(), kind: entrySetBack, time: to.UnixMilli()}))
	if err == nil {
		c.set(meanwhile.now())
	}
	return err
}
