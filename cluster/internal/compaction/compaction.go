// Package compaction takes snapshots and trims the log. Raft could do that itself, but it counts
// entries, and ours range from a few bytes to many megabytes, and from microseconds to minutes.
//
// A snapshot is due after enough bytes, enough work or enough time. The log is never trimmed beyond
// the latest snapshot, and keeps what a follower that is catching up still needs, within a bound.
package compaction

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

const (
	checkInterval = 250 * time.Millisecond // between looks at the log's size
	retryDelay    = 10 * time.Second       // after a snapshot has failed

	// A snapshot is due once the log after the last one took this long to apply. Data that takes
	// several times as long to load gets more, or snapshots would never end.
	maxReplay            = 4 * time.Second
	bytesPerReplaySecond = 256 << 20
)

// Raft is this node's part in its Raft group.
type Raft interface {
	Snapshot() raft.SnapshotFuture
	Followers(within time.Duration) map[raft.ServerID]engine.Progress
}

// Log is the Raft log on disk.
type Log interface {
	BytesAfter(index uint64) int64
	Tail(size int64) uint64
	Trim(index uint64) error
}

// Replica is what applies the log.
type Replica interface {
	State() *fsm.State
	Record() *shardmap.Record
	Applied() uint64
	Idle(ctx context.Context, seen uint64, d time.Duration) bool
	ReplayTime() time.Duration
	BeginSnapshot() (saved func())
}

// A Compactor does that for one node.
type Compactor struct {
	Raft    Raft
	Log     Log
	Replica Replica
	Latest  func() raft.SnapshotMeta

	Bytes           int64         // of log between snapshots
	Interval        time.Duration // the longest that a change waits for a snapshot
	FollowerTimeout time.Duration // of silence, after which no log is kept for a follower

	Logger   *slog.Logger
	Seconds  prometheus.Observer
	Failures prometheus.Counter

	mu sync.Mutex // held during a snapshot
}

// Run takes snapshots as they fall due, until ctx ends.
func (c *Compactor) Run(ctx context.Context) {
	for lastTaken, seen := time.Now(), uint64(0); c.Replica.Idle(ctx, seen, checkInterval); {
		seen = c.Replica.Applied()
		if !c.due(lastTaken) {
			continue
		}
		if err := c.Snapshot(ctx); err != nil && ctx.Err() == nil {
			c.Logger.Warn("cannot take a snapshot; the log grows until one succeeds", "err", err)
			wait.Sleep(ctx, min(retryDelay, c.Interval))
		}
		lastTaken = time.Now()
	}
}

func (c *Compactor) due(lastTaken time.Time) bool {
	latest := c.Latest()
	if c.Replica.Applied() <= latest.Index || c.Replica.Record().Split != nil { // which the replica would refuse
		return false
	}
	return time.Since(lastTaken) >= c.Interval ||
		c.Log.BytesAfter(latest.Index) >= max(c.Bytes, latest.Size/2) || // a large state is not written again for a little log
		c.Replica.ReplayTime() >= max(maxReplay, time.Duration(c.Replica.State().Bytes()/bytesPerReplaySecond)*time.Second)
}

// Snapshot writes a snapshot while writes go on, and then trims the log.
func (c *Compactor) Snapshot(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	began, saved := time.Now(), c.Replica.BeginSnapshot()
	if err := wait.Future(ctx, c.Raft.Snapshot()); errors.Is(err, raft.ErrNothingNewToSnapshot) {
		return nil
	} else if err != nil {
		c.Failures.Inc()
		return fmt.Errorf("snapshot: %w", err)
	}
	saved()
	c.Seconds.Observe(time.Since(began).Seconds())
	latest := c.Latest()
	c.Logger.Debug("snapshot taken", "index", latest.Index, "bytes", latest.Size, "took", time.Since(began))

	// Keep a tail for followers that are briefly away. Keep more, within reason, for one that is
	// catching up, or it might never get there.
	keep := c.Log.Tail(c.Bytes / 4)
	for _, follower := range c.Raft.Followers(c.FollowerTimeout) {
		keep = min(keep, max(follower.Index, follower.Restoring, c.Log.Tail(8*max(c.Bytes, latest.Size))))
	}
	return c.Log.Trim(min(keep, latest.Index))
}
