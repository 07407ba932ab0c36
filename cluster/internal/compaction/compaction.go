package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/wait"
)

const (
	compactionInterval = 250 * time.Millisecond // between looks at the log's size
	snapshotRetryDelay = 10 * time.Second

	// A snapshot is due once the log after the last one took this long to apply. Data
	// that takes several times as long to load gets more, or snapshots would never end.
	maxReplay            = 4 * time.Second
	bytesPerReplaySecond = 256 << 20
)

// compact takes snapshots and trims the log. Raft could, but it counts entries,
// and ours range from a few bytes to many megabytes, and from microseconds to minutes.
func (n *Node) compact() {
	for lastTaken, seen := time.Now(), uint64(0); n.machine.rest(n.ctx, compactionInterval, seen); {
		seen = n.machine.applied.Load()
		latest := n.store.Snapshots.Latest()
		// A large state is not written out again for a little log.
		enough := max(n.cfg.SnapshotBytes, latest.Size/2)
		due := n.store.Log.BytesAfter(latest.Index) >= enough || time.Since(lastTaken) >= n.cfg.SnapshotInterval ||
			n.machine.watch.unsaved() >= max(maxReplay, time.Duration(n.State().Bytes()/bytesPerReplaySecond)*time.Second)
		if n.machine.kept.expire(); due && n.machine.applied.Load() > latest.Index && !n.machine.bequeathing() {
			if err := n.snapshot(); err != nil && n.ctx.Err() == nil {
				n.log.Warn("cannot take a snapshot; the log grows until one succeeds", "err", err)
				wait.Sleep(n.ctx, min(snapshotRetryDelay, n.cfg.SnapshotInterval))
			}
			lastTaken = time.Now()
		}
	}
}

// Snapshot has this node write a snapshot of all that has been acknowledged, and
// trim its log.
func (n *Node) Snapshot(ctx context.Context) error {
	if _, err := n.Sync(ctx); err != nil {
		return err
	}
	return n.snapshot()
}

// snapshot writes a snapshot while writes go on, then trims the log.
func (n *Node) snapshot() error {
	n.snapshotting.Lock()
	defer n.snapshotting.Unlock()
	began, spent := time.Now(), n.machine.watch.total()
	if err := await(n.ctx, n.raft.Snapshot()); errors.Is(err, raft.ErrNothingNewToSnapshot) {
		return nil
	} else if err != nil {
		n.metrics.snapshotFailures.Inc()
		return fmt.Errorf("snapshot: %w", err)
	}
	n.machine.watch.saved(spent)
	n.metrics.snapshotSeconds.Observe(time.Since(began).Seconds())
	latest := n.store.Snapshots.Latest()
	n.log.Debug("snapshot taken", "index", latest.Index, "bytes", latest.Size, "took", time.Since(began))

	// Keep a tail for followers that are briefly away. Keep more, within
	// reason, for one that is catching up, or it might never get there.
	keep := n.store.Log.Tail(n.cfg.SnapshotBytes / 4)
	for _, follower := range n.engine.Followers(n.patience(engine.MaxAppendBytes)) {
		keep = min(keep, max(follower.Index, follower.Restoring, n.store.Log.Tail(8*max(n.cfg.SnapshotBytes, latest.Size))))
	}
	return n.store.Log.Trim(min(keep, latest.Index))
}
