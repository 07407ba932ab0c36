package server

import (
	"bytes"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/commandinfo"
)

// errorKinds are the codes that errors are counted by. Any other counts as the first.
var errorKinds = [...]string{"ERR", "CLUSTERDOWN", "UNCERTAIN", "OOM", "WRONGTYPE", "NOAUTH", "WRONGPASS", "NOPERM", "EXECABORT", "NOSCRIPT"}

// stats is what a server counts, for INFO and for Prometheus.
type stats struct {
	connections, rejected atomic.Int64
	refusing              atomic.Int64   // surplus clients that are being told so now
	commands              []atomic.Int64 // by command ID
	errors                [len(errorKinds)]atomic.Int64
	errorCodes            errorCodes
	atReset               atomic.Pointer[counts]

	readSeconds, writeSeconds prometheus.Observer
}

func total(counts []atomic.Int64) (sum int64) {
	for i := range counts {
		sum += counts[i].Load()
	}
	return sum
}

func (s *stats) countError(r resp.Reply) {
	code, kind := r.ErrorCode(), 0
	for i, known := range errorKinds {
		if bytes.Equal(code, []byte(known)) {
			kind = i
		}
	}
	s.errors[kind].Add(1)
	s.errorCodes.add(code)
}

func (s *stats) timeRequest(writes bool, took time.Duration) {
	if writes {
		s.writeSeconds.Observe(took.Seconds())
	} else {
		s.readSeconds.Observe(took.Seconds())
	}
}

// newMetrics sets up the server's stats, and returns the handler for /metrics.
func (s *Server) newMetrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counter := func(name, help string, labels prometheus.Labels, count *atomic.Int64) {
		with.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 { return float64(count.Load()) })
	}
	gauge := func(name, help string, value func() int) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value()) })
	}

	commands := commandinfo.All()
	s.stats.commands = make([]atomic.Int64, len(commands))
	for _, cmd := range commands {
		counter("zraft_commands_total", "Commands from this node's clients.", prometheus.Labels{"command": cmd.Name}, &s.stats.commands[cmd.ID])
	}
	for i, kind := range errorKinds {
		counter("zraft_errors_total", "Error replies, by their code.", prometheus.Labels{"kind": kind}, &s.stats.errors[i])
	}
	counter("zraft_connections_total", "RESP connections accepted.", nil, &s.stats.connections)
	counter("zraft_connections_rejected_total", "RESP connections refused for being too many.", nil, &s.stats.rejected)
	latency := with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "zraft_request_duration_seconds", Help: "Time for the cluster to answer a command, or a pipeline of them.",
		Buckets: prometheus.ExponentialBuckets(0.000125, 2, 17),
	}, []string{"kind"})
	s.stats.readSeconds, s.stats.writeSeconds = latency.WithLabelValues("read"), latency.WithLabelValues("write")

	gauge("zraft_clients", "RESP connections.", s.clients.len)
	gauge("zraft_http_clients", "HTTP and WebSocket connections.", func() int { return int(s.httpConns.Load()) })
	gauge("zraft_max_clients", "The limit on RESP connections.", func() int { return s.cfg.MaxClients })
	gauge("zraft_blocked_clients", "Clients that wait for a key, or in WAIT.", s.blocked)
	gauge("zraft_data_bytes", "Estimated memory that keys and values take.", s.node.State().Bytes)
	gauge("zraft_max_memory_bytes", "The limit on that, or 0.", func() int { return int(s.cfg.MaxMemory) })
	gauge("zraft_keys", "Keys in all databases.", func() (keys int) {
		for _, db := range s.dataStats().Databases {
			keys += db.Keys
		}
		return keys
	})
	with.NewGauge(prometheus.GaugeOpts{Name: "zraft_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": s.cfg.Version}}).Set(1)
	return promhttp.HandlerFor(prometheus.Gatherers{registry, s.node.Metrics()}, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}
