package e2e

import (
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// A mishap breaks something, and returns what mends it.
type mishap func(*chaos) (mend func())

var mishaps = map[string]mishap{
	"kill":         func(c *chaos) func() { return c.crash(c.victim()) },
	"kill all":     func(c *chaos) func() { return c.crash(c.live...) },
	"kill a shard": func(c *chaos) func() { return c.crash(c.shardOf(c.victim())...) },
	"wipe": func(c *chaos) func() {
		// Losing a second disk before the first is replaced is beyond any promise.
		if slices.ContainsFunc(c.live, func(n *rig.Node) bool {
			return n.Info("raft_ready") != "1" || n.Number("raft_members") < len(c.shardOf(n))
		}) {
			return nil
		}
		node := c.victim()
		mend := c.crash(node)
		node.Wipe()
		return mend
	},
	"change of release": func(c *chaos) func() {
		node := c.victim()
		if c.mixed {
			node.Binary = map[string]string{c.old: breakable(), breakable(): c.old}[node.Binary]
		}
		return c.crash(node)
	},
	"leave and return": func(c *chaos) func() {
		if c.mixed { // an old release would not say that it has been removed
			return nil
		}
		node := c.victim()
		asked := c.randomMember(node)
		if conn, err := rig.Dial(asked.RESP, "", 2*time.Second); err == nil {
			_, _ = conn.Try("ZRAFT", "REMOVE", node.Advertise) // it may well fail, or take effect later
			_ = conn.Close()
		}
		c.leavers = append(c.leavers, node)
		return func() { c.crash(node)() }
	},
	"pause": func(c *chaos) func() {
		process := c.victim().Process
		process.Signal(syscall.SIGSTOP)
		return func() { process.Signal(syscall.SIGCONT) }
	},
	"isolate":           func(c *chaos) func() { return c.network.Isolate(c.victim()) },
	"halve":             func(c *chaos) func() { return c.network.Isolate(c.some(len(c.live) / 2)...) },
	"partial partition": func(c *chaos) func() { return c.network.Cut([]*rig.Node{c.victim()}, c.some(len(c.live)/2+1)) },
	"one-way partition": func(c *chaos) func() {
		f := rig.Fault{From: []*rig.Node{c.victim()}, To: c.some(1 + c.rand.IntN(len(c.live))), Hold: true}
		if c.rand.IntN(2) == 0 {
			f.From, f.To = f.To, f.From
		}
		return c.network.Add(f)
	},
	"delay": func(c *chaos) func() {
		return c.network.Add(rig.Fault{From: c.some(2), To: c.live, Delay: time.Duration(1+c.rand.IntN(60)) * time.Millisecond})
	},
	"drop replies": func(c *chaos) func() {
		// With the delay, a resend overtakes the news that the first copy is committed.
		return c.network.Add(rig.Fault{From: []*rig.Node{c.victim()}, To: c.some(2), DropReplies: true, Delay: 15 * time.Millisecond})
	},
	"transfer": func(c *chaos) func() {
		c.transfer(c.some(1)[0])
		return func() {}
	},
	"strand the slow node as leader": func(c *chaos) func() {
		c.transfer(c.live[0])
		c.pass(50)
		heal := c.network.Isolate(c.live[0])
		c.pass(400)
		return heal
	},
	"clock jump": func(c *chaos) func() {
		node := c.victim()
		node.Inject("clock", (time.Duration(c.rand.IntN(48)-24) * time.Hour).String())
		return func() { node.Inject("clock", "") }
	},
}

func everyMishap() []string { return slices.Sorted(maps.Keys(mishaps)) }

// some picks n nodes.
func (c *chaos) some(n int) []*rig.Node {
	nodes := slices.Clone(c.live)
	c.rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	return nodes[:n]
}

// shardOf returns the nodes that belong with one.
func (c *chaos) shardOf(node *rig.Node) []*rig.Node {
	return slices.DeleteFunc(slices.Clone(c.live), func(n *rig.Node) bool { return n.Peers[0] != node.Peers[0] })
}

// randomMember picks a live node of the same shard.
func (c *chaos) randomMember(node *rig.Node) *rig.Node {
	nodes := c.shardOf(node)
	return nodes[c.rand.IntN(len(nodes))]
}

// victim picks a node, and favours the leader.
func (c *chaos) victim() *rig.Node {
	node, wantLeader := c.some(1)[0], c.rand.IntN(3) > 0
	leader := node.Info("raft_leader")
	for _, n := range c.live {
		if wantLeader && leader == n.Advertise {
			return n
		}
	}
	return node
}

func (c *chaos) crash(nodes ...*rig.Node) (restart func()) {
	for _, node := range nodes {
		c.killed[node.Process] = true
		node.Kill()
	}
	return func() {
		for _, node := range nodes {
			if c.killed[node.Process] {
				node.Start()
			}
		}
	}
}

func (c *chaos) transfer(nextLeader *rig.Node) {
	if conn, err := rig.Dial(c.randomMember(nextLeader).RESP, "", time.Second); err == nil {
		_, _ = conn.Try("ZRAFT", "TRANSFER", nextLeader.Advertise) // it may well fail
		_ = conn.Close()
	}
}
