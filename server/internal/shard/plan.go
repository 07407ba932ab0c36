package shard

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
)

// A unit is what runs as one step: a command, or a transaction.
type unit struct {
	placement.Reach
	cmd    *command.Spec // nil for a transaction
	ops    []fsm.Op
	writes bool

	channel int // the slot of the first that it publishes on, or -1
}

// units yields those of encoded operations. Each is good until the next.
func units(rules *placement.Rules, ops []byte) iter.Seq[*unit] {
	return func(yield func(*unit) bool) {
		var u unit
		left := 0 // of a transaction's operations
		for cmd, op := range fsm.Specs(ops) {
			if left > 0 {
				left--
			} else {
				u = unit{Reach: rules.Reach(), cmd: cmd, ops: u.ops[:0], channel: -1}
			}
			if _, guarded, begins := op.Guards(); begins {
				u.cmd, left = nil, guarded
			}
			if left > 0 {
				op.Args = slices.Clone(op.Args)
			}
			op.AddTo(&u.Reach, cmd)
			u.ops, u.writes = append(u.ops, op), u.writes || cmd.Has(command.Write)
			if cmd.Group == "pubsub" && u.channel < 0 {
				u.channel = rules.Slot(op.DB, op.Args[1])
			}
			if left == 0 && !yield(&u) {
				return
			}
		}
	}
}

// everywhere reports whether it is a command for one shard after another.
func (u *unit) everywhere() bool {
	if u.cmd == nil || !u.cmd.Global() {
		return false
	}
	return u.Crosses || u.cmd.Has(command.Admin) || u.cmd.Group == "scripting" && u.writes // which serve all databases
}

// refused reports whether a cluster of several shards will not run it. That does not
// depend on which shard has which slot.
func (u *unit) refused() bool { return u.Crosses && (u.cmd == nil || !placement.Scatters(u.cmd)) }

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
	case u.Slot >= 0:
		return u.Slot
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
	for u := range units(r.node.State().Rules(), ops) {
		if u.cmd == nil || !u.cmd.Has(command.Fast) {
			slow++
		}
		home := m.Owner(u.home(here))
		if u.Crosses || u.everywhere() || slow > 1 || owner >= 0 && home != owner {
			return false
		}
		owner = home
	}
	return true
}

// Slot returns a key's.
func (r Router) Slot(db int, key []byte) int { return r.node.State().Rules().Slot(db, key) }

// Refusal returns why the shards will not run a command or transaction, and counts it if so.
func (r Router) Refusal(ops []byte) error {
	if !r.Sharded() || refusal(r.node.State().Rules(), ops) == nil {
		return nil
	}
	err := refusal(r.latestRules(), ops)
	if err != nil {
		r.node.State().CountCrossSlot()
	}
	return err
}

func refusal(rules *placement.Rules, ops []byte) error {
	for u := range units(rules, ops) {
		if u.refused() {
			return u.Refusal()
		}
	}
	return nil
}

// rulesWait bounds the wait for the latest rules. If this node's shard is down, those cannot change.
const rulesWait = time.Second

// latestRules returns the rules once this node's replica has caught up. No command is refused by older
// ones, since an operator may just have changed them for its sake.
func (r Router) latestRules() *placement.Rules {
	ctx, cancel := context.WithTimeout(context.Background(), rulesWait)
	defer cancel()
	_, _ = r.node.Sync(ctx)
	return r.node.State().Rules()
}
