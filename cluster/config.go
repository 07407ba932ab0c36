package cluster

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"net"
	"slices"
	"time"

	"github.com/zraft/zraft/internal/host"
)

// Config configures a Node. Dir and Listener are required, and a zero value
// elsewhere means the default.
type Config struct {
	Dir       string
	Listener  net.Listener // for peers; the node closes it
	Advertise string       // where peers reach the listener; by default its own address
	// TLS, if set, returns the configuration for either end of the next peer
	// connection. It must verify the other end both as a client and as a server.
	TLS   func() *tls.Config
	Peers []string // the founders' addresses; none for a single node

	// ShardOf, if set, is addresses in another cluster. Empty founders then found none of
	// their own, but become a shard of that one.
	ShardOf []string
	// Refound, if set, is the first slot of a shard that has lost all its disks. Empty
	// founders take its place, with no keys.
	Refound *int

	NonVoter bool // keep a replica and serve clients, but never vote or lead
	// Roster, if set, returns the addresses that may be members. The leader admits
	// no others, and removes any other that has stopped. An empty one allows all.
	Roster func() []string

	ElectionTimeout  time.Duration // of silence from the leader; 500 ms
	RequestTimeout   time.Duration // until a request fails; 5 s
	SnapshotBytes    int64         // of log between snapshots; 64 MiB
	SnapshotInterval time.Duration // the longest that a change waits for a snapshot; 10 min

	// The cluster rises to this release's level once every member has had it for
	// LevelDelay, a minute by default, and none has HoldLevel set.
	LevelDelay time.Duration
	HoldLevel  bool

	// FoundingWait is how long empty nodes listen for a cluster that misses them,
	// before they found one; twice ElectionTimeout.
	FoundingWait time.Duration

	Name       string // by which operators may know it
	ClientAddr string // where clients reach it, for operators' information
	Version    string
	Logger     *slog.Logger
	// Fatal is called when the node must not go on, as after a disk error. It
	// must not return. The default panics.
	Fatal func(error)

	// Host is for zraft's own tests, which run many nodes in one process.
	Host host.Host
}

func (c *Config) setDefaults() {
	c.Advertise = cmp.Or(c.Advertise, c.Listener.Addr().String())
	c.Peers = slices.Compact(slices.Sorted(slices.Values(c.Peers)))
	c.ElectionTimeout = cmp.Or(c.ElectionTimeout, 500*time.Millisecond)
	c.RequestTimeout = cmp.Or(c.RequestTimeout, 5*time.Second)
	c.SnapshotBytes = cmp.Or(c.SnapshotBytes, 64<<20)
	c.SnapshotInterval = cmp.Or(c.SnapshotInterval, 10*time.Minute)
	c.FoundingWait = cmp.Or(c.FoundingWait, 2*c.ElectionTimeout)
	c.LevelDelay = cmp.Or(c.LevelDelay, time.Minute)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Host = c.Host.WithDefaults()
	if c.Fatal == nil {
		c.Fatal = func(err error) { panic(err) }
	}
}
