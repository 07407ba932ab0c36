package leader

import (
	"context"
	"time"

	"github.com/zraft/zraft/cluster/internal/clock"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/fsm"
)

const (
	expiryInterval = 100 * time.Millisecond // between looks for keys to expire
	expiresSoon    = 2000                   // milliseconds, which is longer than an idle loop pauses
)

// now returns the cluster's time, in Unix milliseconds.
func (t *Term) now() int64 { return t.clock.Now().UnixMilli() }

// KeepTime runs until the view ends. It keeps the cluster's time with the voters' clocks, and
// appends ticks while keys are due to expire, since only an entry moves the state's clock.
func (t *Term) KeepTime() {
	defer t.cfg.ClockAhead.Set(0)
	ctx, replica := t.view.Ctx, t.cfg.Replica
	for seen := uint64(0); replica.Idle(ctx, seen, expiryInterval); {
		seen = replica.Applied()
		if t.clock.ReadingDue() {
			t.followVoters()
		}
		if !t.clock.Settled() || replica.State().Due(t.now()+expiresSoon) {
			seen = 0 // so as not to wait for another entry
		}
		for ctx.Err() == nil && replica.State().Due(t.now()) {
			if _, err := t.Propose(entry.Entry{Kind: entry.Tick}); err != nil {
				break
			}
		}
	}
}

func (t *Term) followVoters() {
	reading := t.readClocks()
	excess := t.clock.Follow(reading, time.UnixMilli(t.cfg.Replica.State().Clock()))
	t.cfg.ClockAhead.Set(excess.By.Seconds())
	if excess.New {
		t.cfg.Log.Warn("the cluster's clock is ahead of most voters' clocks; from level 2 it is set back", "by", excess.By.Round(time.Second))
	}
	if excess.SetBack && t.cfg.Level() > fsm.FirstLevel && t.setBack(reading.Reached) == nil {
		t.cfg.ClockSetBacks.Inc()
		t.cfg.Log.Warn("the cluster's clock has been set back; keys that expired meanwhile stay gone", "by", excess.By.Round(time.Second))
	}
}

// readClocks asks the voters, and waits for the slow ones only if they could matter.
func (t *Term) readClocks() clock.Reading {
	ctx, cancel := context.WithTimeout(t.view.Ctx, t.cfg.ElectionTimeout)
	defer cancel()
	round := t.quorum.ask()
	_ = t.quorum.answered.Until(ctx, func() bool {
		clocks, voters := t.quorum.clocks(round)
		reading := clock.Read(clocks, voters)
		return len(clocks) >= voters || reading.Majority && reading.Spread <= clock.InStep
	})
	return clock.Read(t.quorum.clocks(round))
}

func (t *Term) setBack(to time.Time) error {
	t.stamping.Lock()
	defer t.stamping.Unlock()
	meanwhile := clock.NewRunning(to)
	_, err := outcomeOf(t.append(entry.Entry{Level: t.cfg.Level(), Kind: entry.SetBack, Time: to.UnixMilli()}))
	if err == nil {
		t.clock.Set(meanwhile.Now())
	}
	return err
}
