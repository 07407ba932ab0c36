//go:build faults

package workload

import (
	"slices"

	"github.com/zraft/zraft/fsm"
)

// This file says what each of the operator's recipes may lose.

// Epoch returns a number that changes whenever writes may have been lost.
func (c *Clients) Epoch() int { return c.epoch }

func (s *Counters) lower(i, to int) {
	for _, floor := range append(s.open, &s.least) {
		floor[i] = min(floor[i], to)
	}
}

// MayLose is for a shard that has lost its majority. Of its slots, only what a survivor has applied
// is sure to be kept. That is nil if it has applied nothing, or there is none.
func (s *Counters) MayLose(lost func(slot int) bool, survivor *fsm.State) {
	s.epoch++
	clear(s.undone[:])
	for i := range counterCount {
		switch at := counterSlot(i); {
		case !lost(at):
		case survivor != nil && survivor.Slots().Has(at):
			s.lower(i, min(s.valueIn(survivor, i), s.restored[i])) // its log may hold a restore that it has not applied
		case survivor != nil && at >= survivor.Slots().End && lost(survivor.Slots().First):
			// It has applied a split, so its log has all writes to the slots that it gave up.
		default:
			s.lower(i, 0)
		}
	}
	s.Note("the counters are now at least %v", s.least)
}

// FloorOf returns what a copy of a node's directory must hold.
func (s *Counters) FloorOf(state *fsm.State) (floor Floor) {
	for i := range counterCount {
		if state != nil && state.Slots().Has(counterSlot(i)) {
			floor[i] = min(s.valueIn(state, i), s.restored[i])
		}
	}
	return floor
}

// A Backup says what one holds of the counters.
type Backup struct {
	Floor Floor             // every write that was acknowledged before it, unless that was lost meanwhile
	most  [counterCount]int // and none that was sent after it
}

// DuringBackup returns what a backup must hold that is taken by save.
func (s *Counters) DuringBackup(save func()) Backup {
	floor := new(s.least)
	s.open = append(s.open, floor)
	save()
	s.open = slices.DeleteFunc(s.open, func(other *Floor) bool { return other == floor })
	return Backup{*floor, s.sent}
}

// A Restore is what has come of one.
type Restore int

// The outcomes of a restore.
const (
	Restored Restore = iota
	Unchanged
	InDoubt
)

// DuringRestore allows for a restore of some slots. The function returns once that can no longer take effect.
func (s *Counters) DuringRestore(b Backup, slots fsm.Slots, restore func() Restore) {
	s.epoch++
	epoch, least, restored, counted := s.epoch, s.least, s.restored, s.counted
	s.restoring = true
	clear(s.undone[:])
	for i := range counterCount {
		if slots.Has(counterSlot(i)) {
			s.restored[i] = min(s.restored[i], b.Floor[i])
			s.lower(i, b.Floor[i])
		}
	}
	switch outcome := restore(); {
	case s.epoch != epoch:
	case outcome == Unchanged:
		s.least, s.restored = least, restored
	case outcome == Restored:
		for i := range counterCount {
			if slots.Has(counterSlot(i)) && b.Floor[i] > 0 { // or else a restore of some keys may have left it alone
				s.least[i], s.undone[i] = b.Floor[i], max(counted[i]-b.most[i], 0)
			}
		}
	}
	s.epoch++
	s.restoring = false
	s.Note("the counters are now at least %v", s.least)
}
