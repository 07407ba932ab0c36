package level

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/fsm"
)

const delay = 10 * time.Second

type disk struct {
	level   uint8
	failure error
}

func (d *disk) Level() uint8 { return d.level }

func (d *disk) RaiseLevel(level uint8) error {
	if d.failure == nil {
		d.level = level
	}
	return d.failure
}

func newKeeper(d *disk) *Keeper {
	return &Keeper{Store: d, Delay: delay, Risen: func() {}, Log: slog.New(slog.DiscardHandler)}
}

func TestTheLevelIsOnDiskBeforeAnyoneIsToldAndNeverFalls(t *testing.T) {
	d := &disk{level: 1}
	k := newKeeper(d)
	var told []uint8
	k.Risen = func() { told = append(told, d.level) }
	for _, level := range []fsm.Level{1, 2, 2, 1, fsm.MaxLevel + 1, 3, 2} {
		k.Reach(level)
	}
	if !slices.Equal(told, []uint8{2, 3}) || k.Get() != 3 {
		t.Errorf("it is at level %d, and has told of %v", k.Get(), told)
	}
}

func TestALevelThatCannotBeRecordedStopsTheNode(t *testing.T) {
	k := newKeeper(&disk{level: 1, failure: syscall.EIO})
	var fatal error
	k.Risen = func() { t.Error("it acts on the level") }
	k.Fatal = func(err error) {
		fatal = err
		runtime.Goexit()
	}
	var wg sync.WaitGroup
	wg.Go(func() { k.Reach(2) })
	if wg.Wait(); !errors.Is(fatal, syscall.EIO) {
		t.Errorf("it stopped with %v", fatal)
	}
}

// A group has a voter that always agrees, and a nonvoter that may not.
type group struct {
	began    time.Time
	locked   bool // against changes of members
	nonvoter func(after time.Duration, locked bool) *status.Status
}

var agrees = &status.Status{MaxLevel: fsm.MaxLevel}

func (g *group) Poll(context.Context) []status.Member {
	return []status.Member{{Voter: true, Status: agrees}, {Status: g.nonvoter(time.Since(g.began), g.locked)}}
}

func (g *group) WithoutChanges(f func()) {
	g.locked = true
	f()
	g.locked = false
}

func TestTheLeaderRaisesTheLevelOnceEveryMemberHasAgreedForAWhile(t *testing.T) {
	always := func(s *status.Status) func(time.Duration, bool) *status.Status {
		return func(time.Duration, bool) *status.Status { return s }
	}
	for name, c := range map[string]struct {
		nonvoter func(after time.Duration, locked bool) *status.Status
		hold     bool
		failures int
		want     []time.Duration // when it proposes
	}{
		"all agree":                {nonvoter: always(agrees), want: []time.Duration{delay}},
		"the first proposal fails": {nonvoter: always(agrees), failures: 1, want: []time.Duration{delay, delay + time.Second}},
		"the leader holds it":      {nonvoter: always(agrees), hold: true},
		"a member holds it":        {nonvoter: always(&status.Status{MaxLevel: fsm.MaxLevel, HoldsLevel: true})},
		"a member is older":        {nonvoter: always(&status.Status{MaxLevel: fsm.MaxLevel - 1})},
		"a member is down":         {nonvoter: always(nil)},
		"a member is down for a moment": {want: []time.Duration{delay/2 + delay}, nonvoter: func(after time.Duration, _ bool) *status.Status {
			if after == delay/2 {
				return nil
			}
			return agrees
		}},
		"an older node joins at the last moment": {nonvoter: func(_ time.Duration, locked bool) *status.Status {
			if locked {
				return new(status.Status)
			}
			return agrees
		}},
	} {
		synctest.Test(t, func(t *testing.T) {
			k, g := newKeeper(&disk{level: 1}), &group{began: time.Now(), nonvoter: c.nonvoter}
			k.Hold = c.hold
			ctx, cancel := context.WithTimeout(t.Context(), 10*delay)
			defer cancel()
			var proposed []time.Duration
			k.Raise(ctx, g, func(e entry.Entry) (replica.Outcome, error) {
				if !g.locked {
					t.Errorf("%s: a node could join during the proposal", name)
				}
				if proposed = append(proposed, time.Since(g.began)); len(proposed) <= c.failures {
					return replica.Outcome{}, context.DeadlineExceeded
				}
				k.Reach(e.Level)
				return replica.Outcome{}, nil
			})
			if !slices.Equal(proposed, c.want) || (k.Get() == fsm.MaxLevel) != (c.want != nil) {
				t.Errorf("%s: it is at level %d, with proposals after %v, want %v", name, k.Get(), proposed, c.want)
			}
		})
	}
}
