package keyspace

import (
	"math"

	"github.com/zraft/zraft/internal/slot"
)

// A space that has given up slots still holds their keys for a while. No command sees
// these strays. Unlike expired keys they are part of the state, and every replica frees
// the same ones at the same entry.

// A share is the slots of a space, and how far its strays have been swept.
type share struct {
	slots slot.Range // the zero value is all
	// unswept is how many databases may have strays: the first so many. The last of
	// them has none before the cursor.
	unswept int
	cursor  uint32
}

// sweepAtOnce is about how many keys one Sweep looks at.
const sweepAtOnce = 2048

func (s *Space) slotOf(db int, o *Object) int { return s.placed.Rules.Slot(db, []byte(o.Key())) }

// Slots returns those whose keys belong here.
func (s *Space) Slots() slot.Range {
	if !s.Sharded() {
		return slot.All
	}
	return s.owned.slots
}

// Sharded reports whether other slots belong elsewhere.
func (s *Space) Sharded() bool { return s.owned.slots.Valid() }

// Own has the space keep only the keys of these slots. With all, it is no longer sharded.
func (s *Space) Own(slots slot.Range) {
	if rules := s.placed.Rules; !s.Sharded() && slots != slot.All && rules.Stamp() != 0 {
		s.placed.Rules = rules.At(rules.Version() + 1)
	}
	if s.owned = (share{}); slots != slot.All {
		s.owned = share{slots: slots, unswept: len(s.dbs)}
	} else {
		s.placed.Proposed = nil
	}
}

// Sweeping reports whether there may be strays.
func (s *Space) Sweeping() bool { return s.owned.unswept > 0 }

func (s *Space) isStray(db int, o *Object) bool {
	return s.Sweeping() && !s.owned.slots.Has(s.slotOf(db, o))
}

// Sweep frees some strays. It goes through a span of hashes that depends on the keys that
// are alive, as replicas hold different expired ones.
func (s *Space) Sweep() {
	for budget, at := sweepAtOnce, &s.owned; budget > 0 && s.Sweeping(); {
		db := at.unswept - 1
		keys := s.dbs[db].keys.Len() - s.dbs[db].expiredBy(s.clock)
		end := uint64(at.cursor) + uint64(budget)<<32/uint64(max(keys, 1)) + 1
		var strays []*Object
		for o := range s.dbs[db].from(at.cursor) {
			if uint64(s.hash([]byte(o.Key()))) >= end {
				break
			} else if s.isStray(db, o) {
				strays = append(strays, o)
			}
		}
		for _, o := range strays {
			s.unlink(db, o)
		}
		if budget, at.cursor = budget-keys, uint32(end); end > math.MaxUint32 {
			at.unswept, at.cursor = db, 0
		}
	}
}

// SlotSizes returns the memory that the keys of each slot take, and how much of that a rule has put there.
// It is for a frozen space.
func (s *Space) SlotSizes() (sizes []int, byRules map[int]int) {
	sizes, byRules = make([]int, slot.Count), map[int]int{}
	for db := range s.dbs {
		rule, kept := s.placed.Rules.Of(db), 0
		for o := range s.dbs[db].from(0) {
			if o.expiredBy(s.clock) || s.isStray(db, o) {
				continue
			}
			at := s.slotOf(db, o)
			if sizes[at] += o.size(); rule != nil && at == rule.Slot {
				kept += o.size()
			}
		}
		if kept > 0 {
			byRules[rule.Slot] += kept
		}
	}
	return sizes, byRules
}

// Slots is as for a Space.
func (a *Access) Slots() slot.Range { return a.space.Slots() }

// Sharded is as for a Space.
func (a *Access) Sharded() bool { return a.space.Sharded() }

// Sweeping reports whether Count has to go through every key.
func (a *Access) Sweeping() bool { return a.space.Sweeping() }
