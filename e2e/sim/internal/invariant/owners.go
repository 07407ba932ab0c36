//go:build faults

package invariant

import (
	"fmt"
	"slices"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

// Owners knows which Raft group has each slot. A group takes its slots when it commits an entry of its
// own. Once another group has taken a slot from it, it must never again commit a client's commands
// while it has that slot. So two groups that serve one slot are found as soon as both have written.
type Owners struct {
	applied map[entryID]bool // by any node
	// Slots that have had the same owners are one range. They are in order, and cover all slots.
	ranges []ownedRange
}

type ownedRange struct {
	fsm.Slots
	owners []owner // the present one is the last
}

type owner struct {
	cluster string
	machine *deployment.Machine
}

func newOwners() Owners {
	return Owners{applied: map[entryID]bool{}, ranges: []ownedRange{{Slots: slot.All}}}
}

// Owner returns the machines that last had a slot, or nil.
func (o *Owners) Owner(slot int) *deployment.Group {
	r := o.ranges[slices.IndexFunc(o.ranges, func(r ownedRange) bool { return r.Has(slot) })]
	if len(r.owners) == 0 {
		return nil
	}
	return r.owners[len(r.owners)-1].machine.Group
}

// FirstSlot returns the lowest slot that a group's machines were the last to have.
func (o *Owners) FirstSlot(g *deployment.Group) (first int, ok bool) {
	for _, r := range o.ranges {
		if o.Owner(r.First) == g {
			return r.First, true
		}
	}
	return 0, false
}

// batchKind is the second byte of an entry that holds commands (docs/storage.md).
const batchKind = 2

func (o *Owners) noteEntry(m *deployment.Machine, s cluster.Status, id entryID, data []byte) error {
	if o.applied[id] {
		return nil
	}
	o.applied[id] = true
	serves := data[1] == batchKind && id.term == s.Term // and not one that an earlier leader had left uncommitted
	if serves && s.Takeover != "" && s.Role == "leader" {
		return fmt.Errorf("%s serves at index %d, before it has taken over its shard", m, id.index)
	} else if s.Heir || s.Takeover != "" || m.Independent {
		return nil
	}
	o.cutAt(s.Slots.First)
	o.cutAt(s.Slots.End)
	for _, r := range o.ranges {
		at := slices.IndexFunc(r.owners, func(past owner) bool { return past.cluster == s.Cluster })
		if !s.Slots.Overlaps(r.Slots) || at < 0 || at == len(r.owners)-1 {
			continue
		} else if serves {
			return fmt.Errorf("the group of %s serves the slots %s at index %d, which the group of %s has taken", m, r.Slots, id.index, r.owners[at+1].machine)
		}
		return nil
	}
	for i, r := range o.ranges {
		if s.Slots.Overlaps(r.Slots) && (len(r.owners) == 0 || r.owners[len(r.owners)-1].cluster != s.Cluster) {
			o.ranges[i].owners = append(slices.Clip(r.owners), owner{s.Cluster, m})
		}
	}
	return nil
}

// cutAt sees to it that no range has both a slot and the one before.
func (o *Owners) cutAt(slot int) {
	if i := slices.IndexFunc(o.ranges, func(r ownedRange) bool { return r.First < slot && slot < r.End }); i >= 0 {
		o.ranges = slices.Insert(o.ranges, i, o.ranges[i])
		o.ranges[i].End, o.ranges[i+1].First = slot, slot
	}
}
