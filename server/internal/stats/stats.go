// Package stats counts what a server does, and reports that through INFO and /metrics.
//
// Counting a command takes no lock. Prometheus's counters never go back, so CONFIG
// RESETSTAT only moves the point that INFO counts from. Reports come promptly even while
// a slow command holds the data, which is when operators need them.
package stats

import (
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/commandinfo"
	"github.com/zraft/zraft/server/internal/pubsub"
)

// A Replica is this node's copy of the data. Only Stats may be slow.
type Replica interface {
	Bytes() int
	Scripts() int
	Stats(now int64) fsm.Stats
}

// Sources are what a report shows, beside the counts that this package keeps.
type Sources struct {
	Version, Port string
	MaxClients    int
	MaxMemory     int64

	Replica                       Replica
	Status                        func() cluster.Status
	Clients, HTTPClients, Blocked func() int
	BufferBytes                   func() int64
	Subscriptions                 func(pubsub.Kind) int
}

// errorKinds are the codes that /metrics counts errors by. Any other counts as the first.
var errorKinds = [...]string{"ERR", "CLUSTERDOWN", "UNCERTAIN", "OOM", "WRONGTYPE", "NOAUTH", "WRONGPASS", "NOPERM", "EXECABORT", "NOSCRIPT"}

// Stats are those of one server. They are safe for concurrent use.
type Stats struct {
	Accepted, Rejected atomic.Int64 // RESP connections

	from    Sources
	started time.Time
	runID   string

	commands   []atomic.Int64 // by command ID
	errors     [len(errorKinds)]atomic.Int64
	errorCodes errorCodes
	keyCounts  keyCounts
	atReset    atomic.Pointer[totals]

	latency                   *prometheus.HistogramVec
	readLatency, writeLatency prometheus.Observer
}

// New returns Stats that have counted nothing.
func New(from Sources) *Stats {
	id := make([]byte, 20)
	rand.Read(id)
	latency := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "zraft_request_duration_seconds", Help: "Time for the cluster to answer a command, or a pipeline of them.",
		Buckets: prometheus.ExponentialBuckets(0.000125, 2, 17),
	}, []string{"kind"})
	return &Stats{
		from: from, started: time.Now(), runID: hex.EncodeToString(id), commands: make([]atomic.Int64, len(commandinfo.All())),
		latency: latency, readLatency: latency.WithLabelValues("read"), writeLatency: latency.WithLabelValues("write"),
	}
}

// CountCommand counts a command that a client was allowed to run.
func (s *Stats) CountCommand(cmd *command.Spec) { s.commands[cmd.ID].Add(1) }

// CountError counts an error reply.
func (s *Stats) CountError(r resp.Reply) {
	code := r.ErrorCode()
	kind := slices.IndexFunc(errorKinds[:], func(known string) bool { return known == string(code) })
	s.errors[max(kind, 0)].Add(1)
	s.errorCodes.add(code)
}

// TimeRequest records how long the cluster took to answer a request.
func (s *Stats) TimeRequest(writes bool, took time.Duration) {
	if writes {
		s.writeLatency.Observe(took.Seconds())
	} else {
		s.readLatency.Observe(took.Seconds())
	}
}

// Handler returns the handler of /metrics, which serves the node's own metrics too.
func (s *Stats) Handler(node prometheus.Gatherer) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(s.latency, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counter := func(name, help string, labels prometheus.Labels, count *atomic.Int64) {
		with.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 { return float64(count.Load()) })
	}
	gauge := func(name, help string, value func() int) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}

	for _, cmd := range commandinfo.All() {
		counter("zraft_commands_total", "Commands from this node's clients.", prometheus.Labels{"command": cmd.Name}, &s.commands[cmd.ID])
	}
	for i, kind := range errorKinds {
		counter("zraft_errors_total", "Error replies, by their code.", prometheus.Labels{"kind": kind}, &s.errors[i])
	}
	counter("zraft_connections_total", "RESP connections accepted.", nil, &s.Accepted)
	counter("zraft_connections_rejected_total", "RESP connections refused for being too many.", nil, &s.Rejected)

	gauge("zraft_clients", "RESP connections.", s.from.Clients)
	gauge("zraft_http_clients", "HTTP and WebSocket connections.", s.from.HTTPClients)
	gauge("zraft_max_clients", "The limit on RESP connections.", func() int { return s.from.MaxClients })
	gauge("zraft_blocked_clients", "Clients that wait for a key, or in WAIT.", s.from.Blocked)
	gauge("zraft_data_bytes", "Estimated memory that keys and values take.", s.from.Replica.Bytes)
	gauge("zraft_max_memory_bytes", "The limit on that, or 0.", func() int { return int(s.from.MaxMemory) })
	gauge("zraft_keys", "Keys in all databases.", func() (keys int) {
		for _, db := range s.keyCounts.get(s.from.Replica).Databases {
			keys += db.Keys
		}
		return keys
	})
	with.NewGauge(prometheus.GaugeOpts{Name: "zraft_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": s.from.Version}}).Set(1)
	return promhttp.HandlerFor(prometheus.Gatherers{registry, node}, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}
