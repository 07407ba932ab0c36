// Package server is what clients talk to: RESP on redcon, and HTTP. It owns
// the state of each connection, and hands everything else to the cluster.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/admin"
	"github.com/zraft/zraft/server/internal/blocking"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/settings"
	"github.com/zraft/zraft/server/internal/shard"
	"github.com/zraft/zraft/server/internal/slowlog"
	"github.com/zraft/zraft/server/internal/stats"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/kuzzle"
)

// Config configures a Server. Node and the listeners are required, and a zero
// value elsewhere means the default.
type Config struct {
	Node       *cluster.Node
	RESP, HTTP net.Listener // the server closes them

	// TLS, if set, returns the configuration for the next connection.
	TLS func() *tls.Config
	// Password, if set, is needed for everything but health probes and metrics.
	// ReadOnlyPassword then gives access to reads alone.
	Password, ReadOnlyPassword string
	// Passwords, if set, returns those for the next client instead. It must always, or never, have a full one.
	Passwords func() Passwords
	// CORSOrigins are the origins of other pages that may use HTTP. HTTPHosts are
	// the names that it answers to if there is no password, beside localhost.
	CORSOrigins, HTTPHosts []string

	MaxMemory       int64         // of data, above which growing writes are refused; no limit
	Memory          int64         // that the node has, near which clients that are slow to read are cut off; unknown
	MaxWork         int64         // steps in a command or transaction; cluster.DefaultMaxWork
	MaxScriptWork   int64         // steps in the scripts of one; fsm.DefaultScriptWork
	MaxClients      int           // 10,000
	MaxRequestBytes int           // in the arguments of a command or transaction; 32 MiB
	MaxArguments    int           // in a command or transaction; 2,000,000
	MaxInlineBytes  int           // in an inline command; 64 KiB
	MaxOutputBytes  int           // of replies that one client has not read; 64 MiB
	MaxBufferBytes  int64         // in large requests and unread replies, over all clients; 1 GiB
	OutputTimeout   time.Duration // for which a client may leave its replies unread, or take over an HTTP request; 30 s

	SlowThreshold time.Duration // from which a command enters the slow log; 100 ms
	Profiling     bool          // serve /debug/pprof/
	// Recover, if set, asks the owner to shut down, call cluster.Recover and
	// start again. It must not block.
	Recover func()

	Version string
	Logger  *slog.Logger
	// Faults is for zraft's own tests, which run many nodes in one process.
	Faults fault.Points
}

// Passwords are what clients may sign in with. Previous is as good as Full, and any may be empty.
type Passwords struct{ Full, Previous, ReadOnly string }

func (c *Config) setDefaults() {
	if c.Passwords == nil {
		fixed := Passwords{Full: c.Password, ReadOnly: c.ReadOnlyPassword}
		c.Passwords = func() Passwords { return fixed }
	}
	c.MaxWork = cmp.Or(c.MaxWork, cluster.DefaultMaxWork)
	c.MaxClients = cmp.Or(c.MaxClients, 10_000)
	c.MaxRequestBytes = cmp.Or(c.MaxRequestBytes, 32<<20)
	c.MaxArguments = cmp.Or(c.MaxArguments, 2_000_000)
	c.MaxInlineBytes = cmp.Or(c.MaxInlineBytes, 64<<10)
	c.MaxOutputBytes = cmp.Or(c.MaxOutputBytes, 64<<20)
	c.MaxBufferBytes = cmp.Or(c.MaxBufferBytes, 1<<30)
	c.OutputTimeout = cmp.Or(c.OutputTimeout, 30*time.Second)
	c.SlowThreshold = cmp.Or(c.SlowThreshold, 100*time.Millisecond)
	c.Logger = cmp.Or(c.Logger, slog.Default())
}

func (c *Config) limits() fsm.Limits {
	return fsm.Limits{Memory: c.MaxMemory, Work: c.MaxWork, Script: c.MaxScriptWork}
}

// fixedSettings returns the configuration as CONFIG GET shows it, under Redis's names.
func (c *Config) fixedSettings() map[string]string {
	host, port, _ := net.SplitHostPort(c.RESP.Addr().String())
	return map[string]string{
		"bind": host, "port": port, "timeout": "0", "databases": strconv.Itoa(command.Databases),
		"maxclients": strconv.Itoa(c.MaxClients), "proto-max-bulk-len": strconv.Itoa(c.MaxRequestBytes),
		"maxmemory": strconv.FormatInt(c.MaxMemory, 10), "maxmemory-policy": "noeviction",
		"appendonly": "yes", "appendfsync": "always", "save": "",
		"cluster-enabled": "no", "notify-keyspace-events": "",
	}
}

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
	s.admin = admin.Config{Node: s.node, Restart: cfg.Recover, WriteBackup: func(w io.Writer) error { return s.router.Backup(s.serving, w) }}
	s.listen()
	s.stats = stats.New(stats.Sources{
		Version: cfg.Version, Port: cfg.fixedSettings()["port"], MaxClients: cfg.MaxClients, MaxMemory: cfg.MaxMemory,
		Replica: s.node.State(), Status: s.node.Status, BufferBytes: s.budget.Used, Subscriptions: s.hub.Len,
		Clients: s.clients.Len, HTTPClients: func() int { return int(s.httpConns.Load()) }, Blocked: s.waiters.Len,
	})
	s.http = s.newHTTPServer()
	go s.router.SettleRestores(s.serving, s.log)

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
	return tls.NewListener(l, s.connConfig.TLS)
}

// tlsConfig looks at the certificate when a client says hello, on that client's goroutine.
func (c *Config) tlsConfig() *tls.Config {
	if c.TLS == nil {
		return nil
	}
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.TLS(), nil }}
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
