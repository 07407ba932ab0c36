package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/host"
)

// A quota is a kind of connection that is counted apart, so that no other kind can take its room.
type quota int

const (
	ownGroup    quota = iota // Raft, and all else within a group
	otherShards              // which have a few for each node
	strangers                // probes, and what has yet to say hello
	quotas
)

var maxConnections = [quotas]int{ownGroup: 1024, otherShards: 16384, strangers: 2048}

var errNoRoom = errors.New("no room for another peer connection")

// Options configure a Network. Each handler is called on the goroutine of its connection.
type Options struct {
	Self          Target
	Listener      net.Listener
	Dial          func(ctx context.Context, addr string) (net.Conn, error) // nil for TCP
	TLS           func() *tls.Config                                       // nil for none
	CallTimeout   time.Duration                                            // for a small call; see Timeout
	Profile       func() Profile
	Handler       Handler
	StreamHandler StreamHandler
	// These three serve other shards.
	RootID          func() string
	ShardHandler    Handler
	DownloadHandler DownloadHandler

	Disconnected func(raft.ServerID) // if set, is told when a node's connection for calls ends
	Logger       *slog.Logger
}

// A Network is one node's connections to all others.
type Network struct {
	Options
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	open    chan struct{} // closed by Open
	callers callers

	mu        sync.Mutex
	cluster   string
	conns     map[*trackedConn]struct{}
	counts    [quotas]int // of conns
	tracked   uint64      // how many there have been
	idle      map[Target][]*Link
	redirects map[Target]string

	turns  turns
	shared map[Target]*sharedLink
}

// New returns a Network that does not answer yet.
func New(o Options) *Network {
	o.Dial = host.Host{Dial: o.Dial}.WithDefaults().Dial
	n := &Network{
		Options:   o,
		open:      make(chan struct{}),
		conns:     map[*trackedConn]struct{}{},
		idle:      map[Target][]*Link{},
		redirects: map[Target]string{},
		shared:    map[Target]*sharedLink{},
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	return n
}

// Listen starts to answer probes. Other channels are refused until Open.
func (n *Network) Listen() { go n.acceptAll() }

// SetCluster names the cluster that this node speaks for when it dials.
func (n *Network) SetCluster(cluster string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cluster = cluster
}

// ChangeCluster is like SetCluster, for a node that leaves another cluster. It closes every
// connection, since each was admitted under the old ID.
func (n *Network) ChangeCluster(cluster string) {
	n.SetCluster(cluster)
	n.closeAll()
}

// Open starts to accept calls, streams and downloads. It must follow SetCluster.
func (n *Network) Open() { close(n.open) }

// Redirect has dials to a target go to another address, until one fails. It
// serves when nodes have moved and there is no leader yet to record that.
func (n *Network) Redirect(old Target, addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.redirects[old] = addr
}

// AddrOf returns the address at which a target would be dialled.
func (n *Network) AddrOf(to Target) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return cmp.Or(n.redirects[to], to.Addr)
}

// Close ends every connection.
func (n *Network) Close() {
	n.cancel()
	_ = n.Listener.Close()
	n.closeAll()
}

// closeAll closes the connections, the oldest first. The order is fixed so that a
// simulated run can be repeated.
func (n *Network) closeAll() {
	n.mu.Lock()
	defer n.mu.Unlock()
	byAge := func(a, b *trackedConn) int { return cmp.Compare(a.number, b.number) }
	for _, conn := range slices.SortedFunc(maps.Keys(n.conns), byAge) {
		_ = conn.socket.Close()
	}
}

// A trackedConn is closed with its Network.
type trackedConn struct {
	net.Conn
	socket  net.Conn // beneath any TLS
	network *Network
	number  uint64 // in the order of tracking
	quota   quota
}

// track adopts a socket. Dialled is the address that it was dialled at, or
// empty if it was accepted.
func (n *Network) track(socket net.Conn, dialled string, q quota) (*trackedConn, error) {
	conn := &trackedConn{Conn: socket, socket: socket, network: n, quota: q}
	if n.TLS != nil {
		config := n.TLS().Clone()
		config.SessionTicketsDisabled = true
		if config.ServerName, _, _ = net.SplitHostPort(dialled); dialled == "" {
			conn.Conn = tls.Server(socket, config)
		} else {
			conn.Conn = tls.Client(socket, config)
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil || n.counts[q] >= maxConnections[q] {
		_ = socket.Close()
		return nil, errNoRoom
	}
	n.tracked++
	n.counts[q]++
	conn.number, n.conns[conn] = n.tracked, struct{}{}
	return conn, nil
}

// countAs moves an accepted connection to the quota of its channel, if that has room.
func (c *trackedConn) countAs(q quota) error {
	n := c.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if _, open := n.conns[c]; !open || n.counts[q] >= maxConnections[q] {
		return errNoRoom
	}
	n.counts[c.quota]--
	n.counts[q]++
	c.quota = q
	return nil
}

// Connections returns how many are open.
func (n *Network) Connections() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.conns)
}

func (c *trackedConn) Close() error {
	c.network.mu.Lock()
	if _, open := c.network.conns[c]; open {
		c.network.counts[c.quota]--
	}
	delete(c.network.conns, c)
	c.network.mu.Unlock()
	return c.socket.Close() // a TLS goodbye could block, and frames say where they end
}

func (n *Network) acceptAll() {
	for n.ctx.Err() == nil {
		raw, err := n.Listener.Accept()
		if err != nil {
			select { // out of descriptors, or closed
			case <-time.After(50 * time.Millisecond):
			case <-n.ctx.Done():
			}
			continue
		}
		if conn, err := n.track(raw, "", strangers); err == nil {
			go n.serve(conn)
		}
	}
}

func (n *Network) serve(conn *trackedConn) {
	h, err := n.greet(conn)
	switch {
	case err != nil:
		n.Logger.Debug("peer connection refused", "from", conn.RemoteAddr(), "err", err)
	case h.Channel == channelCalls:
		if n.serveCalls(conn, h.From, n.Handler); n.Disconnected != nil {
			n.Disconnected(h.From)
		}
	case h.Channel == channelStream:
		n.serveStream(conn)
	case h.Channel == channelShardCalls:
		n.serveCalls(conn, h.From, n.ShardHandler)
	case h.Channel == channelSharedCalls:
		n.serveShared(conn, h.From)
	case h.Channel == channelDownload:
		n.serveDownload(conn)
	}
	_ = conn.Close()
}

// during runs an exchange on conn until ctx ends. If it fails, conn is closed.
func during(ctx context.Context, conn net.Conn, exchange func() error) error {
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	err := exchange()
	if !stop() {
		return ctx.Err()
	}
	if err != nil {
		_ = conn.Close()
	}
	return err
}
