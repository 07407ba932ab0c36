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

// MayLose is for a shard that has lost its majority. Of its slots, only what all the survivors have
// applied is sure to be kept. A survivor that has applied nothing is nil, and so is none at all.
func (s *Counters) MayLose(lost func(slot int) bool, survivors ...*fsm.State) {
	s.epoch++
	for i := range counterCount {
		for _, state := range survivors {
			switch at := counterSlot(i); {
			case !lost(at):
			case state != nil && state.Slots().Has(at):
				s.lower(i, min(s.valueIn(state, i), s.restored[i])) // its log may hold a restore that it has not applied
			case state != nil && at >= state.Slots().End && lost(state.Slots().First):
				// It has applied a split, so its log has all writes to the slots that it gave up.
			default:
				s.lower(i, 0)
			}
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

// DuringBackup returns what a backup must hold that is taken by save: every write that was
// acknowledged before, unless that was lost meanwhile.
func (s *Counters) DuringBackup(save func()) Floor {
	floor := new(s.least)
	s.open = append(s.open, floor)
	save()
	s.open = slices.DeleteFunc(s.open, func(other *Floor) bool { return other == floor })
	return *floor
}

// DuringRestore allows for a restore of some slots. The function returns once that can no longer take
// effect, and reports whether it certainly has.
func (s *Counters) DuringRestore(backup Floor, slots fsm.Slots, restore func() bool) {
	s.epoch++
	epoch := s.epoch
	s.restoring = true
	for i := range counterCount {
		if slots.Has(counterSlot(i)) {
			s.restored[i] = min(s.restored[i], backup[i])
			s.lower(i, backup[i])
		}
	}
	done := restore() && s.epoch == epoch
	for i := range counterCount {
		if done && slots.Has(counterSlot(i)) {
			s.least[i] = backup[i]
		}
	}
	s.epoch++
	s.restoring = false
	s.Note("the counters are now at least %v", s.least)
}
