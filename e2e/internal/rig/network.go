package rig

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
)

// A Network stands between the nodes of a cluster, and can fail in the ways that
// a real one does. Each node advertises a proxy, which learns from the handshake
// who is calling.
type Network struct {
	cluster *Cluster

	mu      sync.Mutex
	changed sync.Cond
	faults  []*Fault
	conns   map[net.Conn]bool
	closed  bool
}

// A Fault affects the bytes that go from any of some nodes to any of others.
type Fault struct {
	From, To []*Node

	Hold        bool          // nothing arrives until the fault is over
	Delay       time.Duration // bytes are on their way for this long
	DropReplies bool          // an answer breaks the connection instead of arriving
}

// Proxied puts a Network between the nodes, which must not have started.
func (c *Cluster) Proxied() *Network {
	w := &Network{cluster: c, conns: map[net.Conn]bool{}}
	w.changed.L = &w.mu
	for _, node := range c.Nodes {
		l, err := net.Listen("tcp", FreeAddr())
		if err != nil {
			c.t.Fatalf("%v", err)
		}
		c.t.Cleanup(func() { _ = l.Close() })
		if i := slices.Index(node.Peers, node.Advertise); i >= 0 {
			node.Peers[i] = l.Addr().String() // which its peers share
		}
		node.Advertise = l.Addr().String()
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				go w.forward(conn, node)
			}
		}()
	}
	c.t.Cleanup(w.close)
	return w
}

// Add puts a fault in force until heal is called.
func (w *Network) Add(f Fault) (heal func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.faults = append(w.faults, &f)
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.faults = slices.DeleteFunc(w.faults, func(other *Fault) bool { return other == &f })
		w.changed.Broadcast()
	}
}

// Cut stops traffic in both directions between two groups.
func (w *Network) Cut(a, b []*Node) (heal func()) {
	there, back := w.Add(Fault{From: a, To: b, Hold: true}), w.Add(Fault{From: b, To: a, Hold: true})
	return func() {
		there()
		back()
	}
}

// Isolate cuts some nodes off from all the others.
func (w *Network) Isolate(nodes ...*Node) (heal func()) {
	return w.Cut(nodes, w.cluster.Except(nodes...))
}

func (w *Network) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed, w.faults = true, nil
	w.changed.Broadcast()
	for conn := range w.conns {
		_ = conn.Close()
	}
}

// hold keeps a connection until release is called or the network closes.
func (w *Network) hold(conn net.Conn) (release func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.conns[conn] = true; w.closed {
		_ = conn.Close()
	}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.conns, conn)
		_ = conn.Close()
	}
}

func (w *Network) forward(caller net.Conn, to *Node) {
	defer w.hold(caller)()
	var hello bytes.Buffer
	from := w.identify(io.TeeReader(caller, &hello))
	if from == nil {
		return
	}
	callee, err := net.Dial("tcp", to.Raft)
	if err != nil {
		return
	}
	defer w.hold(callee)()
	done := make(chan struct{}, 2)
	go w.carry(callee, io.MultiReader(&hello, caller), from, to, false, done)
	go w.carry(caller, callee, to, from, true, done)
	<-done
}

// identify reads a handshake, and returns the node whose log shows that ID.
func (w *Network) identify(r io.Reader) *Node {
	var size uint32
	if binary.Read(r, binary.BigEndian, &size) != nil {
		return nil
	}
	frame, _ := io.ReadAll(io.LimitReader(r, int64(size)))
	var hello struct{ From string }
	if json.Unmarshal(frame[max(bytes.IndexByte(frame, '{'), 0):], &hello) != nil {
		return nil
	}
	for _, node := range w.cluster.Nodes {
		if strings.Contains(readLog(node.Dir+".log"), " node="+hello.From) {
			return node
		}
	}
	return nil
}

func (w *Network) carry(dst io.Writer, src io.Reader, from, to *Node, replies bool, done chan<- struct{}) {
	defer func() { done <- struct{}{} }()
	type piece struct {
		data []byte
		due  time.Time
	}
	underway, arrived := make(chan piece, 64), make(chan struct{})
	go func() {
		defer close(arrived)
		for p := range underway {
			time.Sleep(time.Until(p.due))
			if _, err := dst.Write(p.data); err != nil {
				return
			}
		}
	}()
	defer func() {
		close(underway)
		<-arrived
	}()
	for buf, welcomed := make([]byte, 32<<10), false; ; welcomed = true {
		n, err := src.Read(buf)
		delay, drop := w.await(from, to)
		if err != nil || drop && replies && welcomed {
			time.Sleep(delay)
			return
		}
		select {
		case underway <- piece{bytes.Clone(buf[:n]), time.Now().Add(delay)}:
		case <-arrived:
			return
		}
	}
}

// await returns once bytes may pass between two nodes, and says what befalls them.
func (w *Network) await(from, to *Node) (delay time.Duration, drop bool) {
	applies := func(f *Fault) bool { return from != to && slices.Contains(f.From, from) && slices.Contains(f.To, to) }
	w.mu.Lock()
	defer w.mu.Unlock()
	for slices.ContainsFunc(w.faults, func(f *Fault) bool { return applies(f) && f.Hold }) {
		w.changed.Wait()
	}
	for _, f := range w.faults {
		if applies(f) {
			delay, drop = delay+f.Delay, drop || f.DropReplies
		}
	}
	return delay, drop
}
