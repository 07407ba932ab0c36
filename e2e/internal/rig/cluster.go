package rig

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// A Cluster is nodes that were given the same peers, and any shards that they have been given.
type Cluster struct {
	Nodes []*Node

	t      TB
	binary string
	dir    string
	flags  []string
	peers  []string
}

// NewCluster lays out a cluster without starting it. If the test fails, the
// end of each node's log is shown.
func NewCluster(t TB, binary string, size int, flags ...string) *Cluster {
	c := &Cluster{t: t, binary: binary, dir: t.TempDir(), flags: flags}
	for range size {
		c.peers = append(c.peers, c.Add().Advertise)
	}
	for _, n := range c.Nodes {
		n.Peers = c.peers
	}
	t.Cleanup(func() {
		for _, n := range c.Nodes {
			if t.Failed() && n.Process != nil {
				log := n.Output()
				t.Logf("log of %s:\n%s", n, log[max(len(log)-4000, 0):])
			}
		}
	})
	return c
}

// Add lays out one more node, which is not a founder.
func (c *Cluster) Add() *Node {
	n := &Node{
		t: c.t, Binary: c.binary, Dir: filepath.Join(c.dir, fmt.Sprintf("node%d", len(c.Nodes)+1)),
		RESP: FreeAddr(), HTTP: FreeAddr(), Raft: FreeAddr(), Peers: c.peers, Flags: slices.Clone(c.flags),
		faults: map[string]string{},
	}
	n.Advertise = n.Raft
	c.Nodes = append(c.Nodes, n)
	return n
}

// AddShard lays out a group of nodes that is to become a shard.
func (c *Cluster) AddShard(size int) []*Node {
	group, peers := make([]*Node, size), make([]string, size)
	for i := range group {
		group[i] = c.Add()
		group[i].Peers, group[i].ShardOf, peers[i] = peers, c.peers, group[i].Advertise
	}
	return group
}

// Start starts the nodes that are not running, and waits until all are ready.
func (c *Cluster) Start() *Cluster {
	c.t.Helper()
	for _, n := range c.Nodes {
		if !n.Running() {
			n.Start()
		}
	}
	for _, n := range c.Nodes {
		n.AwaitReady()
	}
	return c
}

// Running returns the nodes whose process is alive.
func (c *Cluster) Running() []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return !n.Running() })
}

// Except returns the nodes but those given.
func (c *Cluster) Except(nodes ...*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return slices.Contains(nodes, n) })
}

// Roles waits for a ready leader, and returns it and the other running nodes.
func (c *Cluster) Roles() (leader *Node, followers []*Node) {
	c.t.Helper()
	leader = Leader(c.t, c.Running()...)
	return leader, slices.DeleteFunc(c.Running(), func(n *Node) bool { return n == leader })
}

// Leader waits until one of the nodes leads and is ready.
func Leader(t TB, among ...*Node) *Node {
	t.Helper()
	var i int
	Until(t, "a leader", func() bool {
		i = slices.IndexFunc(among, func(n *Node) bool { return n.Info("raft_role") == "leader" && n.Info("raft_ready") == "1" })
		return i >= 0
	})
	return among[i]
}

// AwaitEqual waits until the running nodes of each shard are at one index, and insists
// that they then have one digest.
func (c *Cluster) AwaitEqual() {
	c.t.Helper()
	shards := map[string][]*Conn{}
	for _, n := range c.Running() {
		peers := strings.Join(n.Peers, ",")
		shards[peers] = append(shards[peers], n.Connect())
	}
	for _, conns := range shards {
		c.awaitEqual(conns)
	}
}

func (c *Cluster) awaitEqual(conns []*Conn) {
	c.t.Helper()
	Eventually(c.t, "the replicas to reach one index", func() error {
		digests := map[string]string{} // by index
		for _, conn := range conns {
			reply := conn.Do("ZRAFT", "DIGEST").Texts()
			if other, ok := digests[reply[0]]; ok && other != reply[1] {
				c.t.Fatalf("replicas differ at index %s", reply[0])
			}
			digests[reply[0]] = reply[1]
		}
		if len(digests) > 1 {
			return fmt.Errorf("they are at %v", digests)
		}
		return nil
	})
}

// StartRedis runs redis-server in dir, and returns it and its address.
func StartRedis(t TB, dir string, flags ...string) (*Process, string) {
	t.Helper()
	addr := FreeAddr()
	host, port, _ := net.SplitHostPort(addr)
	args := append([]string{"--bind", host, "--port", port, "--dir", dir, "--save", ""}, flags...)
	p := Spawn(t, exec.Command("redis-server", args...), filepath.Join(dir, "redis.log"))
	Eventually(t, "Redis to start", func() error {
		conn, err := Dial(addr, "", Timeout)
		if err != nil {
			return err
		}
		defer conn.Close()
		reply, err := conn.Try("PING")
		if strings.HasPrefix(reply.Text, "LOADING") {
			err = fmt.Errorf("it says %s", reply)
		}
		return err
	})
	return p, addr
}
