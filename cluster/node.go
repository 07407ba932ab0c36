package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/fsm"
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

// A Node is one member of a cluster.
type Node struct {
	cfg     Config
	id      raft.ServerID
	log     *slog.Logger
	metrics *metrics
	store   *store.Store
	network *peer.Network
	engine  *engine.Engine
	vigil   *vigil
	machine *machine
	tether  *tether
	trouble trouble

	atlas     atlas
	audience  audience
	following atomic.Bool            // it is an heir; see heir.go
	stirred   chan struct{}          // see stir
	amending  sync.Mutex             // held while the record changes
	replacing sync.Mutex             // held while another shard's generation does; it comes before amending
	splitWait atomic.Pointer[string] // why this leader has not split yet
	dispute   dispute

	// Raft is set when started closes. Until then no leader is known and
	// no peer is let in, which keeps most code from having to check.
	raft    *raft.Raft
	started chan struct{}
	began   time.Time

	view          atomic.Pointer[view]
	renewed       chan struct{} // see renewView
	writes, reads *queue
	marker        marker
	operations    atomic.Uint64
	limits        atomic.Pointer[fsm.Limits]
	sequence      uint64 // of the latest batch; only the write loop uses it

	wasMember                        bool       // only maintain uses it
	staging                          sync.Mutex // held while a large batch goes into the log
	snapshotting                     sync.Mutex
	changingMembers                  sync.Mutex
	caughtUp, everCaughtUp, draining atomic.Bool
	intent                           atomic.Pointer[Intent]
	outpaced                         atomic.Bool // see keepsUp

	ctx   context.Context // ends at Close
	stop  context.CancelFunc
	loops sync.WaitGroup
}

// Start opens the data directory and returns. Loading it, and founding or
// joining a cluster, go on in the background, and requests wait for that.
func Start(cfg Config) (*Node, error) {
	cfg.setDefaults()
	data, err := store.Open(cfg.Dir, cfg.Host, cfg.Fatal)
	if err != nil {
		return nil, errors.Join(err, cfg.Listener.Close())
	} else if place := data.Stable.Identity().Place; place.ReplacedBy != "" {
		return nil, errors.Join(errReplaced(cfg.Dir, place), data.Close(), cfg.Listener.Close())
	}
	n := &Node{
		cfg:     cfg,
		id:      data.Stable.Identity().Node,
		log:     cfg.Logger,
		store:   data,
		vigil:   newVigil(),
		metrics: newMetrics(),
		started: make(chan struct{}),
		began:   time.Now(),
		stirred: make(chan struct{}, 1),
		renewed: make(chan struct{}, 1),
	}
	n.marker.find = func(wanted time.Time) (uint64, error) { return n.readIndex(n.ctx, wanted) }
	n.writes = newQueue(cfg.RequestTimeout, n.lastExcuse, &n.marker, true)
	n.reads = newQueue(cfg.RequestTimeout, n.lastExcuse, &n.marker, false)
	n.SetLimits(fsm.Limits{Work: DefaultMaxWork})
	n.metrics.registry.MustRegister(stateCollector{n})
	data.TimeWrites(func(d time.Duration) { n.metrics.syncSeconds.Observe(d.Seconds()) })
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.machine = newMachine(n.ctx, n.log, n.reached, cfg.Fatal)
	n.machine.faults = cfg.Host.Faults
	n.machine.contradicted, n.machine.recorded = data.Contradicted, n.noteRecord
	n.machine.published = func(index uint64, messages []fsm.Message) { n.audience.tell(News{n, index, messages}) }
	n.atlas.remotes = map[int]*remote{}
	n.atlas.setPlace(n.cluster(), data.Stable.Identity().Place)
	n.drawMap()
	data.Snapshots.ValidateWith(n.machine.vet)
	n.tether = newTether(n.reads.left)
	n.setView(peer.Target{}, 0)
	n.network = peer.New(peer.Options{
		Self: n.self(), Listener: cfg.Listener, Dial: cfg.Host.Dial, TLS: cfg.TLS, CallTimeout: 4 * cfg.ElectionTimeout,
		Profile: n.profile, Handler: n.handle, StreamHandler: n.handleSnapshot, Disconnected: n.vigil.hungUp, Logger: n.log,
		RootID: n.family, ShardHandler: n.handleVisit, DownloadHandler: n.handleDownload,
	})
	n.engine = engine.New(n.ctx, engine.Config{
		Self: n.self(), Store: data, Network: n.network, Machine: n.machine, ElectionTimeout: cfg.ElectionTimeout,
		Logger: n.log, LeaderContact: n.vigil.hearing, Stopping: n.draining.Load, Fence: n.fence,
	})

	n.network.Listen()
	n.loops.Go(func() { n.writes.serve(n.ctx, n.commit) })
	n.loops.Go(func() { n.reads.serve(n.ctx, n.confirmReads) })
	n.loops.Go(func() {
		if err := n.boot(); err != nil && n.ctx.Err() == nil {
			cfg.Fatal(err)
		}
	})
	return n, nil
}

func (n *Node) boot() (err error) {
	if n.cluster() == "" {
		if err := n.findCluster(); err != nil {
			return err
		}
	}
	n.trouble.note(n.log, nil)
	n.network.SetCluster(n.cluster())
	n.following.Store(n.place().Splitting)
	if n.raft, err = n.engine.Start(); err != nil {
		return fmt.Errorf("load %s: %w", n.cfg.Dir, err)
	}
	n.branch(n.place().Split)
	profiles, _ := n.probe(n.cfg.Peers)
	if err := n.checkCluster(profiles); err != nil {
		return err
	}
	close(n.started)
	n.network.Open()
	n.openAtlas()
	for _, loop := range []func(){n.followLeader, n.maintain, n.compact} {
		n.loops.Go(loop)
	}
	return nil
}

func (n *Node) running() bool {
	select {
	case <-n.started:
		return true
	default:
		return false
	}
}

// State returns this node's replica, for what needs no agreement with others.
func (n *Node) State() *fsm.State { return n.machine.state }

// DefaultMaxWork is the limit on steps until SetLimits. It is well above a union of
// ten sets of ten million members.
const DefaultMaxWork = 250_000_000

// SetLimits bounds the requests that are made through this node from now on. The
// limits travel with them, so nodes may have different ones.
func (n *Node) SetLimits(limits fsm.Limits) { n.limits.Store(&limits) }

// Close stops the node. Requests in progress fail. It does not wait for the end of
// an entry that is slow to apply, which the next start applies again.
func (n *Node) Close() error {
	n.stop()
	n.atlas.close()
	n.network.Close()
	n.loops.Wait()
	var err error
	if n.raft != nil {
		err = n.shutDownRaft()
	}
	return errors.Join(err, n.store.Close())
}

func (n *Node) shutDownRaft() error {
	done := make(chan error, 1)
	go func() { done <- n.raft.Shutdown().Error() }()
	for {
		select {
		case err := <-done:
			return err
		case <-time.After(n.patience(0)):
			if n.machine.watch.running() >= slowEntry {
				return nil
			}
		}
	}
}
