package replica

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/wait"
)

const (
	slowEntry  = 20 * time.Millisecond // from which applying one entry keeps others waiting
	firstAlarm = 5 * time.Second       // after which the log names the entry, and again each time that has doubled
)

// Progress is how far a replica has applied the log, and how long that takes. Any goroutine
// may use its exported methods.
type Progress struct {
	// applied is the last entry that the state reflects. Raft's own figure also counts entries
	// that are only queued for it.
	applied  atomic.Uint64
	advanced wait.Signal

	epoch    time.Time // from which the moments below are counted
	alarm    *time.Timer
	index    atomic.Uint64 // of the entry that is being applied
	started  atomic.Int64  // zero between entries
	lastSlow atomic.Int64  // when a slow entry last ended
	spent    atomic.Int64  // on all entries
	saved    atomic.Int64  // on those that the latest snapshot covers
}

func newProgress(overdue func(index uint64, took time.Duration)) *Progress {
	p := &Progress{epoch: time.Now().Add(-time.Hour)}
	p.alarm = time.AfterFunc(time.Hour, func() {
		if index, took := p.index.Load(), p.Applying(); took >= firstAlarm {
			overdue(index, took)
			p.alarm.Reset(took)
		}
	})
	p.alarm.Stop()
	return p
}

func (p *Progress) now() int64 { return int64(time.Since(p.epoch)) }

func (p *Progress) begin(index uint64) {
	p.index.Store(index)
	p.started.Store(p.now())
	p.alarm.Reset(firstAlarm)
}

func (p *Progress) end() {
	p.alarm.Stop()
	now := p.now()
	took := now - p.started.Load()
	p.spent.Add(took)
	if took >= int64(slowEntry) {
		p.lastSlow.Store(now)
	}
	p.started.Store(0)
}

func (p *Progress) noteSlow() { p.lastSlow.Store(p.now()) }

func (p *Progress) advance(index uint64) {
	p.applied.Store(max(index, p.applied.Load()))
	p.advanced.Broadcast()
}

// Applied returns the index of the last entry that the state reflects.
func (p *Progress) Applied() uint64 { return p.applied.Load() }

// Advanced is broadcast after each entry.
func (p *Progress) Advanced() *wait.Signal { return &p.advanced }

// Await reports whether the state comes to reflect the entry at index in time, and before ctx ends.
func (p *Progress) Await(ctx context.Context, index uint64, within time.Duration) bool {
	if p.Applied() >= index {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	return p.advanced.Until(ctx, func() bool { return p.Applied() >= index }) == nil
}

// Idle is the pause of a loop that has seen the entries up to an index. It waits for another
// entry, but at most a second, and then for d. It reports whether ctx lasted. Such a loop
// seldom wakes a node that has no work.
func (p *Progress) Idle(ctx context.Context, seen uint64, d time.Duration) bool {
	p.Await(ctx, seen+1, time.Second)
	return wait.Sleep(ctx, d)
}

// Applying returns how long the current entry has taken so far, or zero if there is none.
func (p *Progress) Applying() time.Duration {
	if started := p.started.Load(); started != 0 {
		return max(time.Duration(p.now()-started), 1)
	}
	return 0
}

// Busy reports whether a slow entry is being applied.
func (p *Progress) Busy() bool { return p.Applying() >= slowEntry }

// LastBusy returns the latest moment at which a slow entry was being applied.
func (p *Progress) LastBusy() time.Time {
	if p.Busy() {
		return time.Now()
	}
	return p.epoch.Add(time.Duration(p.lastSlow.Load()))
}

// Backlogged reports whether more than engine.MaxBacklog entries up to index wait to be applied.
func (p *Progress) Backlogged(index uint64) bool {
	return index > p.Applied()+engine.MaxBacklog && p.Applying() > 0
}

// ReplayTime returns about how long a start would spend on the log after the latest snapshot.
func (p *Progress) ReplayTime() time.Duration { return time.Duration(p.spent.Load() - p.saved.Load()) }

// BeginSnapshot is called before a snapshot is taken, and its result once that is on disk.
func (p *Progress) BeginSnapshot() (saved func()) {
	spent := p.spent.Load()
	return func() { p.saved.Store(spent) }
}
