// Package network is TCP between simulated machines, inside a testing/synctest bubble.
//
// A connection delivers its bytes in order, each after the delay of its link. A partition holds
// bytes back until it ends, as retransmission would, and a reset loses those that are under way.
// Every write goes into a hash, by which two runs can be compared.
package network

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash"
	"hash/fnv"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A Network connects machines, which are known by their names. An address is "machine:port".
type Network struct {
	distance func(from, to string) time.Duration

	mu        sync.Mutex
	rand      *rand.Rand
	trace     hash.Hash64
	links     map[[2]string]*link
	processes map[string]*Process // the latest on each machine
	dialled   uint64
}

// A link is one direction between two machines.
type link struct {
	blockedUntil, slowUntil time.Time
	slowBy                  time.Duration
}

// New takes the usual delay from one machine to another, which each message has up to a quarter more of.
func New(r *rand.Rand, distance func(from, to string) time.Duration) *Network {
	return &Network{distance: distance, rand: r, trace: fnv.New64a(), links: map[[2]string]*link{}, processes: map[string]*Process{}}
}

// Trace returns a hash of every write so far, with its connection and its time.
func (n *Network) Trace() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.trace.Sum64()
}

func (n *Network) record(conn uint64, data []byte) {
	_, _ = n.trace.Write(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, conn), uint64(time.Now().UnixNano())))
	_, _ = n.trace.Write(data)
}

func (n *Network) link(from, to string) *link {
	l := n.links[[2]string{from, to}]
	if l == nil {
		l = new(link)
		n.links[[2]string{from, to}] = l
	}
	return l
}

// Block holds back all that is sent from one machine to another, for a while.
func (n *Network) Block(from, to string, d time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.link(from, to)
	l.blockedUntil = latest(l.blockedUntil, time.Now().Add(d))
}

// Slow delays each message from one machine to another by up to so much more, for a while.
func (n *Network) Slow(from, to string, by, d time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.link(from, to)
	l.slowBy, l.slowUntil = by, time.Now().Add(d)
}

// arrival returns when something that is sent now arrives. The caller holds n.mu.
func (n *Network) arrival(from, to string) time.Time {
	l, delay := n.link(from, to), n.distance(from, to)
	delay += time.Duration(n.rand.Int64N(int64(delay/4) + 1))
	if time.Now().Before(l.slowUntil) {
		delay += time.Duration(n.rand.Int64N(int64(l.slowBy) + 1))
	}
	return latest(time.Now(), l.blockedUntil).Add(delay)
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// A Process owns listeners and connections on a machine.
type Process struct {
	network     *Network
	machine     string
	listeners   map[string]*listener
	conns       []*conn // that are open
	sent        int     // bytes
	dead        bool
	silentUntil time.Time // its machine has no power, and so refuses nothing
}

// Start begins a process, in place of the last one on its machine.
func (n *Network) Start(machine string) *Process {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := &Process{network: n, machine: machine, listeners: map[string]*listener{}}
	n.processes[machine] = p
	return p
}

// Traffic returns how many bytes the latest process on a machine has sent, and how many connections it has.
func (n *Network) Traffic(machine string) (sent, connections int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.processes[machine].sent, len(n.processes[machine].conns)
}

// Kill closes all the process's connections, and lets it make no more. Its peers find out after
// the given silence, which is zero unless the whole machine is gone.
func (p *Process) Kill(silence time.Duration) {
	p.network.mu.Lock()
	defer p.network.mu.Unlock()
	p.dead, p.silentUntil = true, time.Now().Add(silence)
	for _, c := range slices.Clone(p.conns) {
		c.close(silence)
	}
}

// Reset breaks each of the process's connections with the given probability.
func (p *Process) Reset(probability float64) {
	n := p.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range p.conns {
		if n.rand.Float64() < probability {
			c.reset()
			c.peer.reset()
		}
	}
}

// Listen opens a port.
func (p *Process) Listen(port string) net.Listener {
	p.network.mu.Lock()
	defer p.network.mu.Unlock()
	l := &listener{addr: address(p.machine + ":" + port), backlog: make(chan *conn, 128), closed: make(chan struct{})}
	p.listeners[port] = l
	return l
}

// Dial takes one round trip.
func (p *Process) Dial(ctx context.Context, addr string) (net.Conn, error) {
	n := p.network
	machine, port, _ := strings.Cut(addr, ":")
	for _, leg := range [][2]string{{p.machine, machine}, {machine, p.machine}} {
		n.mu.Lock()
		at := n.arrival(leg[0], leg[1])
		if target := n.processes[machine]; target != nil {
			at = latest(at, target.silentUntil)
		}
		n.mu.Unlock()
		select {
		case <-time.After(time.Until(at)):
		case <-ctx.Done():
			return nil, fmt.Errorf("dial %s: %w", addr, ctx.Err())
		}
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	target := n.processes[machine]
	if p.dead {
		return nil, net.ErrClosed
	} else if target == nil || target.dead || !target.listeners[port].open() {
		return nil, fmt.Errorf("dial %s: %w", addr, syscall.ECONNREFUSED)
	}
	n.dialled++
	here := &conn{process: p, number: 2 * n.dialled, addr: address(fmt.Sprint(p.machine, ":", 10000+n.dialled))}
	there := &conn{process: target, number: 2*n.dialled + 1, addr: address(addr), peer: here}
	here.peer, p.conns = there, append(p.conns, here)
	target.conns = append(target.conns, there)
	target.listeners[port].backlog <- there
	return here, nil
}

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

type listener struct {
	addr    address
	backlog chan *conn
	closed  chan struct{}
	once    sync.Once
}

// open reports whether the listener, which may be nil, would take another connection.
func (l *listener) open() bool {
	if l == nil {
		return false
	}
	select {
	case <-l.closed:
		return false
	default:
		return len(l.backlog) < cap(l.backlog)
	}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.backlog:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	for {
		select {
		case c := <-l.backlog:
			_ = c.Close()
		default:
			return nil
		}
	}
}

func (l *listener) Addr() net.Addr { return l.addr }
