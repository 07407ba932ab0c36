package cluster

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/zraft/zraft/cluster/internal/remote"
)

// metrics holds what a node measures as it happens. The rest is read from its
// state at each scrape.
type metrics struct {
	registry                                       *prometheus.Registry
	batchCommands, syncSeconds, snapshotSeconds    prometheus.Histogram
	clockAhead                                     prometheus.Gauge
	leaderChanges, snapshotFailures, clockSetBacks prometheus.Counter
}

func newMetrics() *metrics {
	registry := prometheus.NewRegistry()
	with := promauto.With(registry)
	histogram := func(name, help string, first, factor float64, buckets int) prometheus.Histogram {
		return with.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(first, factor, buckets)})
	}
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	return &metrics{
		registry:         registry,
		batchCommands:    histogram("zraft_batch_commands", "Commands in each log entry that this node sends.", 1, 4, 8),
		syncSeconds:      histogram("zraft_log_sync_duration_seconds", "Time to write and sync one change to the log.", 0.00025, 2, 14),
		snapshotSeconds:  histogram("zraft_snapshot_duration_seconds", "Time to take a snapshot.", 0.01, 4, 8),
		leaderChanges:    counter("zraft_leader_changes_total", "Leaders that this node has come to know."),
		clockSetBacks:    counter("zraft_clock_setbacks_total", "Times that this node, as leader, has set the cluster's clock back."),
		clockAhead:       with.NewGauge(prometheus.GaugeOpts{Name: "zraft_clock_ahead_seconds", Help: "How far the cluster's clock is ahead of most voters' clocks, or 0. Only the leader knows."}),
		snapshotFailures: counter("zraft_snapshot_failures_total", "Snapshots that could not be taken."),
	}
}

var (
	followerLag   = prometheus.NewDesc("zraft_follower_lag_entries", "Log entries that a member lacks. Only the leader reports it.", []string{"member"}, nil)
	shardUp       = prometheus.NewDesc("zraft_shard_up", "1 if this node knows a leader of the shard with these slots.", []string{"slots"}, nil)
	shardInfo     = prometheus.NewDesc("zraft_shard_info", "Always 1. It names the slots of this node's shard.", []string{"slots"}, nil)
	crossSlot     = prometheus.NewDesc("zraft_cross_slot_commands_total", "Commands, transactions and scripts that a cluster of several shards refuses, or would.", nil, nil)
	membersSilent = prometheus.NewDesc("zraft_members_unreachable", "Members that do not answer. Only the leader reports it.", nil, nil)
)

var statusGauges = map[*prometheus.Desc]func(Status) uint64{
	gauge("zraft_is_leader", "1 if this node leads."):                       func(s Status) uint64 { return bit(s.Role == "leader") },
	gauge("zraft_has_leader", "1 if this node knows a leader."):             func(s Status) uint64 { return bit(s.Leader != "") },
	gauge("zraft_ready", "1 if clients should be sent here."):               func(s Status) uint64 { return bit(s.Ready) },
	gauge("zraft_term", "The Raft term."):                                   func(s Status) uint64 { return s.Term },
	gauge("zraft_level", "The cluster's level."):                            func(s Status) uint64 { return uint64(s.Level) },
	gauge("zraft_max_level", "The level of this node's release."):           func(s Status) uint64 { return uint64(s.MaxLevel) },
	gauge("zraft_shards", "Shards that this node knows of."):                func(s Status) uint64 { return uint64(s.Shards) },
	gauge("zraft_slots", "Slots of this node's shard."):                     func(s Status) uint64 { return uint64(s.Slots.Len()) },
	gauge("zraft_voters", "Members with a vote."):                           func(s Status) uint64 { return uint64(s.Voters) },
	gauge("zraft_commit_index", "The last entry known to be committed."):    func(s Status) uint64 { return s.CommitIndex },
	gauge("zraft_applied_index", "The last entry that the data reflects."):  func(s Status) uint64 { return s.AppliedIndex },
	gauge("zraft_log_bytes", "Size of the entries in the log."):             func(s Status) uint64 { return uint64(s.LogBytes) },
	gauge("zraft_snapshot_bytes", "Size of the latest snapshot."):           func(s Status) uint64 { return uint64(s.SnapshotBytes) },
	gauge("zraft_snapshot_index", "The last entry in the latest snapshot."): func(s Status) uint64 { return s.SnapshotIndex },
}

func gauge(name, help string) *prometheus.Desc { return prometheus.NewDesc(name, help, nil, nil) }

func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// A stateCollector reads a node's state at each scrape.
type stateCollector struct{ node *Node }

func (stateCollector) Describe(chan<- *prometheus.Desc) {} // unchecked, since a leader has more to say

func (c stateCollector) Collect(out chan<- prometheus.Metric) {
	n, status := c.node, c.node.Status()
	for desc, value := range statusGauges {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value(status)))
	}
	out <- prometheus.MustNewConstMetric(crossSlot, prometheus.CounterValue, float64(status.CrossSlot))
	out <- prometheus.MustNewConstMetric(shardInfo, prometheus.GaugeValue, 1, status.Slots.String())
	for _, s := range n.Map().Shards {
		up := status.Leader != ""
		if r, ok := s.Group.(*remote.Shard); ok {
			up = r.Leader().Known()
		}
		out <- prometheus.MustNewConstMetric(shardUp, prometheus.GaugeValue, float64(bit(up)), s.Slots.String())
	}
	if status.Role != "leader" {
		return
	}
	silent, active := 0, n.raft.Followers(n.network.Timeout(0))
	for _, s := range n.raft.Members() {
		if p, ok := active[s.ID]; ok && s.ID != n.self.ID {
			lag := status.LastLogIndex - min(p.Index, status.LastLogIndex)
			out <- prometheus.MustNewConstMetric(followerLag, prometheus.GaugeValue, float64(lag), string(s.Address))
		} else if s.ID != n.self.ID && !n.parent.HasTurn(string(s.Address)) {
			silent++
		}
	}
	out <- prometheus.MustNewConstMetric(membersSilent, prometheus.GaugeValue, float64(silent))
}

// Metrics returns the node's Prometheus metrics.
func (n *Node) Metrics() prometheus.Gatherer { return n.metrics.registry }
