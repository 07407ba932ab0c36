// Package level keeps the cluster's level, which says what its log may hold.
//
// The level is the highest of any entry in the log, and it never falls. A node records a level on
// disk before it acts on it, and writes only at the level that it knows the cluster to have reached.
// Only the leader goes beyond that, once every member has agreed for a while, so that no member is
// left with entries that it cannot apply.
package level

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// Store keeps the level on disk.
type Store interface {
	Level() uint8
	RaiseLevel(uint8) error
}

// A Keeper is one node's knowledge of the level.
type Keeper struct {
	Store Store
	Hold  bool          // this node agrees to no higher level
	Delay time.Duration // for which all members must have agreed to one
	Risen func()        // is told after each rise, and must not block
	Log   *slog.Logger
	Fatal func(error) // stops the node, and must not return
}

// Get returns the level that the cluster is known to have reached.
func (k *Keeper) Get() fsm.Level { return fsm.Level(k.Store.Level()) }

// Reach records a level that an entry, a snapshot or the leader has shown the cluster to have.
func (k *Keeper) Reach(level fsm.Level) {
	if level <= k.Get() || level > fsm.MaxLevel { // whose first entry stops this node
		return
	}
	if err := k.Store.RaiseLevel(uint8(level)); err != nil {
		k.Fatal(fmt.Errorf("record level %d: %w", level, err))
	}
	k.Log.Info("the cluster's level has risen; releases that lack it can no longer take part", "level", level)
	k.Risen()
}

// Agreed returns the highest level that this node agrees to.
func (k *Keeper) Agreed() fsm.Level {
	if k.Hold {
		return k.Get()
	}
	return fsm.MaxLevel
}

// Members are those of the leader's group, with or without a vote.
type Members interface {
	// Poll asks each for its status.
	Poll(context.Context) []status.Member
	// WithoutChanges calls f, and lets nobody join or leave meanwhile.
	WithoutChanges(f func())
}

// Raise takes the cluster to this release's level when it can. A leader runs it until ctx ends.
func (k *Keeper) Raise(ctx context.Context, members Members, propose func(entry.Entry) (replica.Outcome, error)) {
	allAgree := func() bool {
		return !slices.ContainsFunc(members.Poll(ctx), func(m status.Member) bool {
			return m.Status == nil || m.Status.MaxLevel < fsm.MaxLevel || m.Status.HoldsLevel
		})
	}
	for agreedSince := time.Now(); k.Get() < k.Agreed() && wait.Sleep(ctx, min(wait.Checkup, k.Delay)); {
		switch {
		case !allAgree():
			agreedSince = time.Now()
		case time.Since(agreedSince) >= k.Delay:
			members.WithoutChanges(func() {
				if allAgree() {
					_, _ = propose(entry.Entry{Kind: entry.Tick, Level: fsm.MaxLevel}) // if that fails, the loop goes on
				}
			})
		}
	}
}

// ErrReleaseTooOld says that a node cannot take part in a cluster.
func ErrReleaseTooOld(cluster, release fsm.Level) error {
	return fmt.Errorf("the cluster is at level %d, and this node's release has only level %d; upgrade it", cluster, release)
}
