package shard

import (
	"iter"
	"slices"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/slot"
)

// A unit is what runs as one step: a command, or a transaction.
type unit struct {
	cmd    *command.Spec // nil for a transaction
	ops    []fsm.Op
	writes bool

	slot    int  // of its keys, or -1
	channel int  // the slot of the first that it publishes on, or -1
	crosses bool // it reaches beyond one slot
}

// units yields those of encoded operations. Each is good until the next.
func units(ops []byte) iter.Seq[*unit] {
	return func(yield func(*unit) bool) {
		var u unit
		left := 0 // of a transaction's operations
		for cmd, op := range fsm.Specs(ops) {
			if left > 0 {
				left--
			} else {
				u = unit{cmd: cmd, ops: u.ops[:0], slot: -1, channel: -1}
			}
			keys, guarded, begins := op.Guards()
			if begins {
				u.cmd, left = nil, guarded
			} else if named, ok := cmd.Keys.Of(op.Args); ok { // or else its handler will say what is wrong
				keys = named
			}
			if left > 0 {
				op.Args = slices.Clone(op.Args)
			}
			if u.add(cmd, op, keys); left == 0 && !yield(&u) {
				return
			}
		}
	}
}

func (u *unit) add(cmd *command.Spec, op fsm.Op, keys [][]byte) {
	u.ops, u.writes = append(u.ops, op), u.writes || cmd.Has(command.Write)
	shared, ok := slot.Shared(keys)
	if u.slot < 0 {
		u.slot = shared
	}
	u.crosses = u.crosses || !ok || shared >= 0 && shared != u.slot || cmd.Global()
	if cmd.Group == "pubsub" && u.channel < 0 {
		u.channel = slot.Of(op.Args[1])
	}
}

// refused reports whether a cluster of several shards will not run it. That does not
// depend on which shard has which slot.
func (u *unit) refused() bool {
	return u.crosses && (u.cmd == nil || !u.cmd.Global() && scattered[u.cmd.Name] == nil)
}

// needsMoreThan refuses what a shard at this level lacks. The shard would refuse the whole
// batch, with the commands of other clients.
func (u *unit) needsMoreThan(level fsm.Level) error {
	if level == 0 || level >= fsm.MaxLevel {
		return nil
	}
	for _, op := range u.ops {
		if cmd, err := fsm.Lookup(op.Args); err == nil {
			if err := level.Allows(cmd, op.Args); err != nil {
				return err
			}
		}
	}
	return nil
}

// home returns the slot to send it to.
func (u *unit) home(otherwise int) int {
	switch {
	case u.slot >= 0:
		return u.slot
	case u.channel >= 0:
		return u.channel
	}
	return otherwise
}

// OneTurn reports whether a request takes no more than about one turn of one shard.
func (r Router) OneTurn(ops []byte) bool {
	m := r.node.Map()
	if len(m.Shards) == 1 {
		return true
	}
	owner, slow, here := -1, 0, r.node.State().Slots().First
	for u := range units(ops) {
		if u.cmd == nil || !u.cmd.Has(command.Fast) {
			slow++
		}
		home := m.Owner(u.home(here))
		if u.crosses || slow > 1 || owner >= 0 && home != owner {
			return false
		}
		owner = home
	}
	return true
}

// Crosses reports whether several shards would refuse a command or transaction, and counts it if so.
func (r Router) Crosses(ops []byte) bool {
	for u := range units(ops) {
		if u.refused() {
			r.node.State().CountCrossSlot()
			return true
		}
	}
	return false
}

// Audit counts a command or transaction that the cluster runs only because it has one shard.
func (r Router) Audit(ops []byte) {
	if !r.Sharded() {
		r.Crosses(ops)
	}
}
