package split

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
)

// halves finds the slot at which to split a shard. That takes a pass over its keys, and a group that
// is refused asks again and again, so a refusal is remembered for a while. The zero value is ready.
type halves struct {
	finding sync.Mutex
	refused atomic.Pointer[refusal]
}

type refusal struct {
	err   error
	stamp placement.Stamp
	until time.Time
}

// refusalLife is the least time for which a refusal stands, if the rules do not change.
const refusalLife = time.Second

func (h *halves) find(state *fsm.State) (median int, err error) {
	h.finding.Lock()
	defer h.finding.Unlock()
	stamp, began := state.Rules().Stamp(), time.Now()
	if r := h.refused.Load(); r != nil && r.stamp == stamp && began.Before(r.until) {
		return 0, r.err
	}
	if median, err = state.Freeze().Halve(); err == nil {
		h.refused.Store(nil)
		return median, nil
	}
	h.refused.Store(&refusal{err, stamp, time.Now().Add(max(refusalLife, 20*time.Since(began)))}) // so as to spend little time on it
	return 0, err
}

// refusal returns the last one, for as long as some group goes on asking.
func (h *halves) refusal(state *fsm.State) error {
	if r := h.refused.Load(); r != nil && r.stamp == state.Rules().Stamp() && time.Since(r.until) < 3*refusalLife {
		return r.err
	}
	return nil
}
