package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/admin"
	"github.com/zraft/zraft/server/internal/blocking"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/kuzzle"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/settings"
	"github.com/zraft/zraft/server/internal/shard"
	"github.com/zraft/zraft/server/internal/slowlog"
	"github.com/zraft/zraft/server/internal/stats"
)

// A Server serves one node's clients.
type Server struct {
	cfg    Config
	node   *cluster.Node
	router shard.Router
	log    *slog.Logger

	budget     conn.Budget
	clients    *clients.Registry
	passwords  access.Checker
	connConfig conn.Config
	waiters    *blocking.Waiters
	hub        *pubsub.Hub
	settings   *settings.Settings
	stats      *stats.Stats
	slowlog    *slowlog.Log
	admin      admin.Config

	http      *http.Server
	httpConns atomic.Int64
	placing   atomic.Bool // the rules that the node was started with have yet to be tried
	kuzzle    *kuzzle.API
	serving   context.Context // ends at Shutdown
	stop      context.CancelFunc
	loops     sync.WaitGroup
}

// Start begins to serve.
func Start(cfg Config) *Server {
	cfg.setDefaults()
	s := &Server{cfg: cfg, node: cfg.Node, router: shard.New(cfg.Node, cfg.Faults), log: cfg.Logger}
	s.serving, s.stop = context.WithCancel(context.Background())
	s.node.SetLimits(cfg.limits())
	s.budget.Limit, s.budget.Stalls.MaxHeap = cfg.MaxBufferBytes, s.maxHeap
	s.passwords = access.NewChecker(func() access.Passwords { return access.Passwords(cfg.Passwords()) })
	s.clients = clients.NewRegistry(cfg.MaxClients)
	s.connConfig = conn.Config{Budget: &s.budget, Timeout: cfg.OutputTimeout, TLS: cfg.tlsConfig(), Limits: conn.Limits{
		RequestBytes: cfg.MaxRequestBytes, Arguments: cfg.MaxArguments, InlineBytes: cfg.MaxInlineBytes, OutputBytes: cfg.MaxOutputBytes,
	}}
	s.slowlog = slowlog.New(cfg.SlowThreshold)
	s.settings = settings.New(cfg.fixedSettings(), s.slowlog)
	s.admin = admin.Config{
		Node: s.node, Placement: s.router, Restart: cfg.Recover, WriteBackup: func(w io.Writer) error { return s.router.Backup(s.serving, w) },
	}
	s.listen()
	s.stats = stats.New(stats.Sources{
		Version: cfg.Version, Port: cfg.fixedSettings()["port"], MaxClients: cfg.MaxClients, MaxMemory: cfg.MaxMemory,
		Replica: s.node.State(), Status: s.node.Status, BufferBytes: s.budget.Used, Subscriptions: s.hub.Len,
		Clients: s.clients.Len, HTTPClients: func() int { return int(s.httpConns.Load()) }, Blocked: s.waiters.Len,
	})
	s.http = s.newHTTPServer()
	go s.router.SettleRestores(s.serving, s.log)
	go s.router.SettleRules(s.serving, s.log)
	s.placing.Store(len(cfg.Together) > 0)
	go s.router.KeepTogether(s.serving, cfg.Together, func() { s.placing.Store(false) }, s.log)

	s.loops.Go(func() {
		// Serve ends only when the listener is closed, and then reports no error.
		_ = redcon.Serve(&listener{Listener: cfg.RESP, server: s},
			func(c redcon.Conn, _ redcon.Command) { sessionOf(c).serveGroup() },
			nil,
			func(c redcon.Conn, err error) { sessionOf(c).disconnect(err) })
	})
	s.loops.Go(func() {
		if err := s.http.Serve(s.secured(httpListener{cfg.HTTP, s})); !errors.Is(err, http.ErrServerClosed) {
			s.log.Error("the HTTP server has stopped", "err", err)
		}
	})
	return s
}

// listen has blocked clients and subscribers hear of what this node applies, and of what other shards do.
func (s *Server) listen() {
	state := s.node.State()
	s.waiters = blocking.New(s.node, state, s.router)
	s.hub = pubsub.NewHub(s.serving, pubsub.Config{
		Budget: &s.budget, ClientBytes: s.cfg.MaxOutputBytes, Mark: func() pubsub.Mark { return s.node.Mark() }, Adrift: s.node.Adrift, Logger: s.log,
		Wanted: s.node.Subscriptions(),
	})
	state.Notify(func(keys []fsm.Key) { s.waiters.Wake(keys, keys == nil && state.Slots() != slot.All) })
	s.node.Listen(s.hub.Post)
	s.node.Overhear(func(keys []fsm.Key) { s.waiters.Wake(keys, true) }, nil)
	s.loops.Go(s.hub.Run)
}

// maxHeap leaves the collector and bursts of work two fifths of the memory that the data does not take.
func (s *Server) maxHeap() int64 {
	if s.cfg.Memory == 0 {
		return 0
	}
	data := int64(s.node.State().Bytes())
	return data + max(s.cfg.Memory-data, 0)*3/5
}

func (s *Server) secured(l net.Listener) net.Listener {
	if s.cfg.TLS == nil {
		return l
	}
	return tls.NewListener(l, s.cfg.tlsConfig())
}

// Shutdown takes no more commands, and returns once those in hand are answered.
// When ctx ends, it drops the connections that remain.
func (s *Server) Shutdown(ctx context.Context) {
	s.stop()
	_ = s.cfg.RESP.Close()
	s.clients.Close(clients.Conn.Interrupt)
	defer context.AfterFunc(ctx, func() {
		s.clients.Close(clients.Conn.Kill)
		_ = s.http.Close()
	})()
	_ = s.http.Shutdown(ctx)
	s.kuzzle.Wait()
	s.loops.Wait()
}
