//go:build faults

package operator

import (
	"context"
	"fmt"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/e2e/sim/internal/workload"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/operate"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/slot"
)

// A backup is one that was reported saved.
type backup struct {
	operate.Location
	holds workload.Backup
}

func (o *Operator) backUp(s *shard) { _ = o.tryBackup(s) }

func (o *Operator) tryBackup(s *shard) (err error) {
	o.begin("back up", s)
	b := backup{Location: operate.Location{Path: fmt.Sprint("backup-", o.Recipes["back up"])}}
	b.holds = o.clients.Counters.DuringBackup(func() {
		err = o.zraft("backup "+b.Path, o.anyNode(s), func(ctx context.Context, c *operate.Client) error { return c.Backup(ctx, b.Location, 0) })
	})
	if err == nil {
		o.backups = append(o.backups, b)
	}
	return err
}

func (o *Operator) restoreTo(m *deployment.Machine, b backup, options operate.RestoreOptions) error {
	options.Force = true
	return o.zraft("restore "+b.Path, m, func(ctx context.Context, c *operate.Client) error {
		return c.Restore(ctx, b.Location, options)
	})
}

// checkBackups takes one more, and restores each into a node of its own.
func (o *Operator) checkBackups() {
	o.Await("a last backup", func() bool { return o.tryBackup(o.anyShard()) == nil })
	spare := o.AddSpare()
	spare.Independent = true
	spare.Release()
	o.Await("an empty node to serve", spare.Ready)
	for _, b := range o.backups {
		if err := o.restoreTo(spare, b, operate.RestoreOptions{}); err != nil {
			o.Fail("%s was reported saved, and does not restore: %v", b.Path, err)
		}
		o.clients.Counters.CheckCopy(spare, b.holds.Floor, b.Path)
	}
}

// restoreAll replaces the data of every shard, or of none. Keys that no backup has show which.
func (o *Operator) restoreAll(s *shard) {
	if len(o.backups) == 0 && o.tryBackup(s) != nil || !o.pause(o.Timeouts(10)) || o.restoring {
		return
	}
	o.restoring = true
	defer func() { o.restoring = false }()
	o.begin("restore", s)
	b, epoch := deployment.Pick(o.Rand, o.backups...), o.clients.Epoch()
	var stamps []string
	for _, at := range []int{0, slot.Count / 3, slot.Count - 1} {
		stamps = append(stamps, fmt.Sprintf("%s:restore%d", slot.Tag(at), o.Recipes["restore"]))
		if !o.clients.Do(nil, "SET", stamps[len(stamps)-1], "").OK() {
			return
		}
	}
	var options operate.RestoreOptions
	if o.OneIn(4) {
		options.Patterns = []string{workload.CounterPattern}
	} else if o.OneIn(2) {
		options.Edits = []placement.Edit{o.anyEdit()}
	}
	err := o.restore(b, slot.All, options)
	left := o.clients.Insist(nil, append([]string{"EXISTS"}, stamps...)...).Text
	mayReplace := !changedNothing(err) && options.Patterns == nil
	mustReplace := mayReplace && err == nil
	asTold := left == "0" && mayReplace || left == fmt.Sprint(len(stamps)) && !mustReplace
	if lossless := o.clients.Epoch() == epoch+2; lossless && !asTold { // the restore's own beginning and end are the two
		o.Fail("a restore that ends with %v leaves %s of %d keys, which are on different shards", err, left, len(stamps))
	}
}

// restoreShard gives a shard that has been founded anew the keys of the latest backup.
func (o *Operator) restoreShard(s *shard) {
	o.Await("another restore to end", func() bool { return !o.restoring })
	if leader := s.Leader(); len(o.backups) > 0 && leader != nil && leader.Ready() {
		o.restoring = true
		o.begin("restore a shard", s)
		slots := leader.Status().Slots
		_ = o.restore(o.backups[len(o.backups)-1], slots, operate.RestoreOptions{Shard: &slots.First})
		o.restoring = false
	}
}

func changedNothing(err error) bool {
	return err != nil && !mentions(err.Error(), "it is not known") &&
		mentions(err.Error(), "nothing was changed", "no key was changed", "no shard was changed", "cannot reach a node")
}

// restore returns once the restore can no longer take effect.
func (o *Operator) restore(b backup, slots fsm.Slots, options operate.RestoreOptions) (err error) {
	o.clients.Counters.DuringRestore(b.holds, slots, func() workload.Restore {
		epoch := o.clients.Epoch()
		err = o.restoreTo(deployment.Pick(o.Rand, o.Machines...), b, options)
		switch {
		case o.clients.Epoch() != epoch:
		case changedNothing(err):
			return workload.Unchanged
		case err == nil && (options.Shard == nil || o.owners.Owner(slots.First) == o.owners.Owner(slots.End-1)):
			return workload.Restored
		}
		time.Sleep(o.Timeouts(12) + o.RequestTimeout)
		o.Await("the shards to settle a restore", func() bool { return deployment.All(o.Machines, o.settled) })
		return workload.InDoubt
	})
	return err
}

func (o *Operator) settled(m *deployment.Machine) bool {
	if !m.Ready() {
		return !o.hasServed(m.Group)
	}
	_, _, agreed := m.Node().State().Agreement()
	return !agreed
}
