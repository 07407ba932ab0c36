package cluster

import (
	"sync/atomic"
	"time"
)

const (
	slowEntry  = 20 * time.Millisecond // from which applying one keeps others waiting
	firstAlarm = 5 * time.Second       // after which the log names it, and again each time that has doubled
)

// A stopwatch times the applying of entries. One goroutine starts and stops it.
type stopwatch struct {
	epoch time.Time // from which the moments below are counted
	alarm *time.Timer

	index    atomic.Uint64
	started  atomic.Int64 // zero between entries
	lastSlow atomic.Int64 // when a slow entry last ended
	spent    atomic.Int64 // on all entries
	covered  atomic.Int64 // the part of that which the latest snapshot spares a start
}

func newStopwatch(overdue func(index uint64, took time.Duration)) *stopwatch {
	w := &stopwatch{epoch: time.Now().Add(-time.Hour)}
	w.alarm = time.AfterFunc(time.Hour, func() {
		if index, took := w.index.Load(), w.running(); took >= firstAlarm {
			overdue(index, took)
			w.alarm.Reset(took)
		}
	})
	w.alarm.Stop()
	return w
}

func (w *stopwatch) now() int64 { return int64(time.Since(w.epoch)) }

func (w *stopwatch) start(index uint64) {
	w.index.Store(index)
	w.started.Store(w.now())
	w.alarm.Reset(firstAlarm)
}

func (w *stopwatch) stop() {
	w.alarm.Stop()
	now := w.now()
	took := now - w.started.Load()
	if w.spent.Add(took); took >= int64(slowEntry) {
		w.lastSlow.Store(now)
	}
	w.started.Store(0)
}

// progress counts the present moment as busy.
func (w *stopwatch) progress() { w.lastSlow.Store(w.now()) }

// running returns how long the current entry has taken, or zero if there is none.
func (w *stopwatch) running() time.Duration {
	if started := w.started.Load(); started != 0 {
		return max(time.Duration(w.now()-started), 1)
	}
	return 0
}

// lastBusy returns the latest moment at which a slow entry was being applied.
func (w *stopwatch) lastBusy() time.Time {
	if w.running() >= slowEntry {
		return time.Now()
	}
	return w.epoch.Add(time.Duration(w.lastSlow.Load()))
}

func (w *stopwatch) total() time.Duration { return time.Duration(w.spent.Load()) }

// saved notes that a snapshot covers the entries that took this total.
func (w *stopwatch) saved(total time.Duration) { w.covered.Store(int64(total)) }

// unsaved returns about how long a start would spend on replaying the log.
func (w *stopwatch) unsaved() time.Duration { return w.total() - time.Duration(w.covered.Load()) }
