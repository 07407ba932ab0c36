package server

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"net"
	"strconv"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/placement"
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

	// Together are rules of placement that the node puts in force when it starts.
	Together []Rule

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

// A Rule keeps a database on one shard, or ends that. Its UnmarshalText reads the arguments of ZRAFT TOGETHER.
type Rule = placement.Edit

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

// tlsConfig looks at the certificate when a client says hello, on that client's goroutine.
func (c *Config) tlsConfig() *tls.Config {
	if c.TLS == nil {
		return nil
	}
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.TLS(), nil }}
}
