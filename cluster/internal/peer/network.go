// Package peer connects the nodes of a cluster.
//
// One port carries everything. A connection opens with a handshake that names
// the protocol version, the cluster, the node that is meant and a channel:
// calls, a stream, or a probe. So an address that has passed to
// another node, or to the same node with a wiped disk, reaches nobody.
// Between shards it names their family, and the cluster of the generation that is meant.
// With TLS, all of that happens inside it.
package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/kin"
	"github.com/zraft/zraft/internal/host"
)

// protocol is the name and version that begin each half of the handshake.
const protocol = "ZRAFT\x01"

const (
	minHandshakeTimeout = 2 * time.Second
	maxConnections      = 1024
)

type channel string

const (
	channelCalls  channel = "calls"
	channelStream channel = "stream"
	channelProbe  channel = "probe" // open to any node, in any cluster or none

	// These are open to all shards of a family.
	channelVisits   channel = "visits"
	channelDownload channel = "download"
)

// A Target is a node and where to find it. The address is resolved at each dial.
type Target struct {
	ID   raft.ServerID `json:"id"`
	Addr string        `json:"addr"`
}

const anyone raft.ServerID = "*"

// InShard returns whichever node of this family is at an address, if it is of the given cluster.
// Any will do if that is empty. Its ShardHandler gets the calls.
func InShard(addr, cluster string) Target { return Target{anyone + raft.ServerID(cluster), addr} }

func (t Target) abroad() (cluster string, ok bool) {
	return strings.CutPrefix(string(t.ID), string(anyone))
}

// TargetOf returns where a member is.
func TargetOf(s raft.Server) Target { return Target{s.ID, string(s.Address)} }

// A Profile is what a node tells anyone who probes it.
type Profile struct {
	Target
	Cluster  string             `json:"cluster"` // empty while the node has none
	Peers    []string           `json:"peers"`   // as it was started with
	Founders raft.Configuration `json:"founders"`
	Leader   Target             `json:"leader"`
	// A release that knows no levels leaves these out.
	Level            uint8     `json:"level"`           // of its cluster
	FoundingLevel    uint8     `json:"offer"`           // the level at which it would found one
	FoundingObstacle string    `json:"doubt,omitempty"` // why it would not found one yet
	Place            kin.Place `json:"place,omitzero"`
	NewShardNodes    []string  `json:"heirs,omitempty"` // of its shard
	// MaxLevel is that of its release. Those before level 3 leave it out.
	MaxLevel uint8 `json:"maxLevel,omitempty"`
}

// RootID names all shards of the node's cluster.
func (p Profile) RootID() string { return cmp.Or(p.Place.Family, p.Cluster) }

type hello struct {
	Channel channel       `json:"channel"`
	Cluster string        `json:"cluster"`
	From    raft.ServerID `json:"from"`
	Addr    string        `json:"addr,omitempty"` // of the caller
	To      raft.ServerID `json:"to"`
	RootID  string        `json:"family,omitempty"`
	// ToCluster is the generation that a call to another shard is meant for.
	ToCluster string `json:"toCluster,omitempty"`
}

type welcome struct {
	Refusal string   `json:"refusal,omitempty"`
	Profile *Profile `json:"profile,omitempty"`
}

// Options configure a Network.
type Options struct {
	Self          Target
	Listener      net.Listener
	Dial          func(ctx context.Context, addr string) (net.Conn, error) // nil for TCP
	TLS           func() *tls.Config                                       // nil for none
	CallTimeout   time.Duration                                            // for a small call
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

	mu      sync.Mutex
	cluster string
	conns   map[*trackedConn]struct{}
	tracked uint64 // how many there have been
	idle    map[Target][]*Link
	moved   map[Target]string
}

// New returns a Network that does not answer yet.
func New(o Options) *Network {
	o.Dial = host.Host{Dial: o.Dial}.WithDefaults().Dial
	n := &Network{
		Options: o,
		open:    make(chan struct{}),
		conns:   map[*trackedConn]struct{}{},
		idle:    map[Target][]*Link{},
		moved:   map[Target]string{},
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

// ChangeCluster is like SetCluster, for a node that has been in another. It ends every connection.
func (n *Network) ChangeCluster(cluster string) {
	n.SetCluster(cluster)
	n.hangUp()
}

// Open lets the nodes of that cluster in.
func (n *Network) Open() { close(n.open) }

// Redirect has dials to a target go to another address, until one fails. It
// serves when nodes have moved and there is no leader yet to record that.
func (n *Network) Redirect(old Target, addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.moved[old] = addr
}

// AddrOf returns the address at which a target would be dialled.
func (n *Network) AddrOf(to Target) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return cmp.Or(n.moved[to], to.Addr)
}

// Close ends every connection.
func (n *Network) Close() {
	n.cancel()
	_ = n.Listener.Close()
	n.hangUp()
}

// hangUp closes the connections, the oldest first. The order is fixed so that a
// simulated run can be repeated.
func (n *Network) hangUp() {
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
}

// track adopts a socket. Dialled is the address that it was dialled at, or
// empty if it was accepted.
func (n *Network) track(socket net.Conn, dialled string) (*trackedConn, error) {
	conn := &trackedConn{Conn: socket, socket: socket, network: n}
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
	if n.ctx.Err() != nil || len(n.conns) >= maxConnections {
		_ = socket.Close()
		return nil, errors.New("no room for another peer connection")
	}
	n.tracked++
	conn.number, n.conns[conn] = n.tracked, struct{}{}
	return conn, nil
}

func (c *trackedConn) Close() error {
	c.network.mu.Lock()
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
		if conn, err := n.track(raw, ""); err == nil {
			go n.serve(conn)
		}
	}
}

func (n *Network) serve(conn net.Conn) {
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
	case h.Channel == channelVisits:
		n.serveCalls(conn, h.From, n.ShardHandler)
	case h.Channel == channelDownload:
		n.serveDownload(conn)
	}
	_ = conn.Close()
}

// greet is the listening half of the handshake.
func (n *Network) greet(conn net.Conn) (hello, error) {
	_ = conn.SetDeadline(time.Now().Add(n.HandshakeTimeout()))
	h, err := readJSON[hello](conn)
	var answer welcome
	if err == nil && h.Channel == channelProbe {
		profile := n.Profile()
		answer.Profile = &profile
	} else if err == nil {
		err = n.admit(h)
	}
	if err != nil {
		answer.Refusal = err.Error()
	}
	if h.Cluster != "" && (err != nil || h.Channel == channelProbe) {
		n.callers.note(h)
	}
	return h, errors.Join(err, writeJSON(conn, answer), conn.SetDeadline(time.Time{}))
}

func (n *Network) admit(h hello) error {
	select {
	case <-n.open:
	default:
		return errors.New("the node is still starting")
	}
	visits, family := h.Channel == channelVisits || h.Channel == channelDownload, ""
	if visits {
		family = n.RootID()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case visits && h.RootID != family:
		return fmt.Errorf("the node is of the shards %s, not %q", family, h.RootID)
	case visits && h.ToCluster != "" && h.ToCluster != n.cluster:
		return fmt.Errorf("the node belongs to cluster %s, not %q", n.cluster, h.ToCluster)
	case visits:
	case h.Cluster != n.cluster:
		return fmt.Errorf("the node belongs to cluster %s, not %q", n.cluster, h.Cluster)
	case h.To != n.Self.ID:
		return fmt.Errorf("the node is %s, not %q", n.Self.ID, h.To)
	case h.Channel != channelStream && h.Channel != channelCalls:
		return fmt.Errorf("there is no channel %q", h.Channel)
	}
	return nil
}

func (n *Network) hello(ch channel, to raft.ServerID) hello {
	n.mu.Lock()
	defer n.mu.Unlock()
	return hello{Channel: ch, Cluster: n.cluster, From: n.Self.ID, Addr: n.Self.Addr, To: to}
}

// dial connects to a target and shakes hands.
func (n *Network) dial(ctx context.Context, to Target, ch channel) (net.Conn, error) {
	addr, h := n.AddrOf(to), n.hello(ch, to.ID)
	if cluster, ok := to.abroad(); ok {
		h.To, h.RootID, h.ToCluster = "", n.RootID(), cluster
	}
	conn, _, err := n.connect(ctx, addr, h)
	if err != nil && addr != to.Addr {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.moved, to)
	}
	return conn, err
}

func (n *Network) connect(ctx context.Context, addr string, h hello) (net.Conn, welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, n.HandshakeTimeout())
	defer cancel()
	raw, err := n.Dial(ctx, addr)
	if err != nil {
		return nil, welcome{}, err
	}
	conn, err := n.track(raw, addr)
	if err != nil {
		return nil, welcome{}, err
	}
	var answer welcome
	err = during(ctx, conn, func() error {
		if err := writeJSON(conn, h); err != nil {
			return err
		}
		if answer, err = readJSON[welcome](conn); err == nil && answer.Refusal != "" {
			err = fmt.Errorf("refused: %s", answer.Refusal)
		}
		return err
	})
	if err != nil {
		return nil, answer, fmt.Errorf("peer %s: %w", addr, err)
	}
	return conn, answer, nil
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

// A ProbeKind is what a probe tells the node that it asks, which may be about to found a cluster.
type ProbeKind uint8

// The kinds of probe.
const (
	ProbeNamed     ProbeKind = iota // the caller's cluster exists
	ProbeAnonymous                  // nothing
	ProbeForMember                  // that cluster misses a member at this address
)

// Probe asks whoever is at addr about itself.
func (n *Network) Probe(ctx context.Context, addr string) (Profile, error) {
	return n.ProbeAs(ctx, addr, ProbeNamed)
}

// ProbeAs is Probe, of any kind.
func (n *Network) ProbeAs(ctx context.Context, addr string, kind ProbeKind) (Profile, error) {
	h := n.hello(channelProbe, "")
	switch kind {
	case ProbeAnonymous:
		h.Cluster = ""
	case ProbeForMember:
		h.To = anyone
	case ProbeNamed:
	}
	conn, answer, err := n.connect(ctx, addr, h)
	if err != nil {
		return Profile{}, err
	}
	_ = conn.Close()
	if answer.Profile == nil {
		return Profile{}, fmt.Errorf("peer %s sent no profile", addr)
	}
	return *answer.Profile, nil
}
