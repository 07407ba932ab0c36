package compaction

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// A node is a Compactor's Raft, Log and Replica. Each entry of its log takes one byte.
type node struct {
	applied, unapplied uint64
	latest             raft.SnapshotMeta
	record             shardmap.Record
	replay             time.Duration
	followers          map[raft.ServerID]engine.Progress
	failure            error // of each snapshot

	attempts []time.Time
	trimmed  uint64
}

// compactor wants a snapshot after 100 bytes or a minute.
func (n *node) compactor() *Compactor {
	return &Compactor{
		Raft: n, Log: n, Replica: n, Latest: func() raft.SnapshotMeta { return n.latest }, Bytes: 100, Interval: time.Minute,
		Logger: slog.New(slog.DiscardHandler), Seconds: prometheus.ObserverFunc(func(float64) {}), Failures: prometheus.NewCounter(prometheus.CounterOpts{}),
	}
}

type future struct {
	raft.SnapshotFuture
	err error
}

func (f future) Error() error { return f.err }

func (n *node) Snapshot() raft.SnapshotFuture {
	if n.attempts = append(n.attempts, time.Now()); n.failure == nil {
		n.latest.Index = n.applied
	}
	return future{err: n.failure}
}

func (n *node) Trim(index uint64) error {
	n.trimmed = index
	return nil
}

func (n *node) last() uint64                                              { return n.applied + n.unapplied }
func (n *node) Followers(time.Duration) map[raft.ServerID]engine.Progress { return n.followers }
func (n *node) BytesAfter(index uint64) int64                             { return int64(n.last() - index) }
func (n *node) Tail(size int64) uint64                                    { return n.last() - min(uint64(size), n.last()) + 1 }
func (n *node) State() *fsm.State                                         { return new(fsm.State) }
func (n *node) Record() *shardmap.Record                                  { return &n.record }
func (n *node) Applied() uint64                                           { return n.applied }
func (n *node) Idle(ctx context.Context, _ uint64, d time.Duration) bool  { return wait.Sleep(ctx, d) }
func (n *node) ReplayTime() time.Duration                                 { return n.replay }
func (n *node) BeginSnapshot() (saved func())                             { return func() { n.replay = 0 } }

func TestASnapshotIsDueAfterEnoughBytesWorkOrTime(t *testing.T) {
	atOnce, late := []time.Duration{checkInterval}, []time.Duration{time.Minute}
	for name, c := range map[string]struct {
		node node
		want []time.Duration
	}{
		"nothing has changed":            {node{applied: 5, latest: raft.SnapshotMeta{Index: 5}}, nil},
		"too few bytes":                  {node{applied: 99}, late},
		"enough bytes":                   {node{applied: 100}, atOnce},
		"a little log for a large state": {node{applied: 499, latest: raft.SnapshotMeta{Size: 1000}}, late},
		"half as much log as state":      {node{applied: 500, latest: raft.SnapshotMeta{Size: 1000}}, atOnce},
		"one slow entry":                 {node{applied: 1, replay: maxReplay}, atOnce},
		"a split is open":                {node{applied: 1000, record: shardmap.Record{Split: new(shardmap.Split)}}, nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			if got := c.node.run(t, 3*time.Minute); !slices.Equal(got, c.want) {
				t.Errorf("%s: snapshots after %v, want %v", name, got, c.want)
			}
		})
	}
}

// run returns when the compactor has asked for snapshots.
func (n *node) run(t *testing.T, d time.Duration) (after []time.Duration) {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	defer cancel()
	began := time.Now()
	n.compactor().Run(ctx)
	for _, at := range n.attempts {
		after = append(after, at.Sub(began))
	}
	return after
}

func TestAFailedSnapshotTrimsNothingAndIsTriedAgainAfterAPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := node{applied: 1000, replay: maxReplay, latest: raft.SnapshotMeta{Index: 500}, failure: syscall.ENOSPC}
		if got, want := n.run(t, 2*retryDelay), []time.Duration{checkInterval, retryDelay + 2*checkInterval}; !slices.Equal(got, want) {
			t.Errorf("attempts after %v, want %v", got, want)
		}
		if err := n.compactor().Snapshot(t.Context()); !errors.Is(err, syscall.ENOSPC) || n.trimmed != 0 || n.replay == 0 {
			t.Errorf("got %v, with the log trimmed to %d and %v to replay", err, n.trimmed, n.replay)
		}
		n.failure = raft.ErrNothingNewToSnapshot
		if err := n.compactor().Snapshot(t.Context()); err != nil {
			t.Errorf("with nothing new: %v", err)
		}
	})
}

func TestTheLogKeepsWhatTheSnapshotLacksAndWhatFollowersNeed(t *testing.T) {
	for name, c := range map[string]struct {
		unapplied uint64
		follower  engine.Progress
		want      uint64
	}{
		"a tail for followers that are away": {0, engine.Progress{Index: 1000}, 976},
		"entries after the snapshot":         {500, engine.Progress{Index: 1500}, 1000},
		"a follower that is catching up":     {0, engine.Progress{Index: 600}, 600},
		"one that is being sent a snapshot":  {0, engine.Progress{Index: 1, Restoring: 700}, 700},
		"one that is too far behind":         {0, engine.Progress{Index: 1}, 201},
	} {
		n := node{applied: 1000, unapplied: c.unapplied, followers: map[raft.ServerID]engine.Progress{"b": c.follower}}
		if err := n.compactor().Snapshot(t.Context()); err != nil || n.trimmed != c.want {
			t.Errorf("%s: trimmed to %d, want %d: %v", name, n.trimmed, c.want, err)
		}
	}
}
