package e2e

import (
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestAClusterFormsOnlyWithEveryFounder(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3, "--request-timeout=1s")
	for _, node := range c.Nodes[:2] {
		node.Start()
		node.Await("/healthz")
	}
	converse(t, c.Nodes[0].Connect(), "> ZADD z 1 a\nCLUSTERDOWN …")
	if cluster := c.Nodes[0].Info("raft_cluster_id") + c.Nodes[1].Info("raft_cluster_id"); cluster != "" {
		t.Errorf("two of three founded cluster %s", cluster)
	}
	converse(t, c.Start().Nodes[0].Connect(), "> ZADD z 1 a\n1")
}

func TestAWipedNodeReplacesItsOldSelf(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	converse(t, c.Nodes[0].Connect(), "> ZADD z 1 a\n1")
	for _, node := range c.Nodes {
		oldID := node.Info("raft_node_id")
		node.Kill()
		node.Wipe()
		c.Start()
		if node.Info("raft_node_id") == oldID || node.Number("raft_voters") != 3 || node.Number("raft_members") != 3 {
			t.Errorf("%s has ID %s among %d voters", node, node.Info("raft_node_id"), node.Number("raft_voters"))
		}
		converse(t, node.Connect(), "> READONLY\nOK\n> ZCARD z\n1")
	}
	c.AwaitEqual()
}

func TestASingleNodeGrowsIntoACluster(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3)
	first := c.Nodes[0]
	first.Peers = nil
	first.Start()
	converse(t, first.Connect(), "> ZADD z 1 a\n1")
	c.Start()
	first.Kill()
	converse(t, c.Nodes[1].Connect(), "> ZADD z 2 b\n1\n> ZCARD z\n2")
}

func TestEveryNodeCanMoveAtOnce(t *testing.T) {
	t.Parallel()
	for _, size := range []int{1, 3} {
		c := startCluster(t, size)
		converse(t, c.Nodes[0].Connect(), "> ZADD z 1 a\n1")
		for i, node := range c.Nodes {
			node.Kill()
			node.Raft = rig.FreeAddr()
			node.Advertise, node.Peers[i] = node.Raft, node.Raft
		}
		converse(t, c.Start().Nodes[0].Connect(), "> ZCARD z\n1")
	}
}

func TestAVoterThatMissedNewMembersStillVotesForThem(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	founders := c.Nodes
	founders[1].Kill()
	for range 2 {
		node := c.Add()
		node.Start()
		node.AwaitReady()
	}
	converse(t, c.Nodes[3].Connect(), "> ZADD z 1 a\n1")
	c.AwaitEqual()
	founders[0].Kill()
	founders[2].Kill()
	founders[1].Start()
	founders[1].AwaitReady()
	converse(t, founders[1].Connect(), "> ZCARD z\n1")
}

func TestNodesThatChangePlacesKeepTheirVotes(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	converse(t, c.Nodes[0].Connect(), "> ZADD z 1 a\n1")
	for i, node := range c.Nodes {
		node.Kill()
		node.Raft, node.Advertise = node.Peers[(i+1)%3], node.Peers[(i+1)%3]
	}
	c.Start().AwaitEqual()
	converse(t, c.Nodes[0].Connect(), "> ZCARD z\n1")
	for _, node := range c.Nodes {
		equal(t, strings.Contains(node.Output(), "removing a member"), false)
	}
}

// The first node has lost its disk and, having no peers, founded a new cluster.
func TestOneNodeOfAnotherClusterCannotStopTheNodesThatJoinedThroughIt(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1)
	seed, joined := c.Nodes[0], []*rig.Node{c.Add(), c.Add()}
	converse(t, c.Start().Nodes[0].Connect(), "> ZADD z 1 a\n1")
	c.AwaitEqual()
	for _, node := range c.Nodes {
		node.Kill()
	}
	seed.Wipe()
	seed.Start()
	seed.AwaitReady()
	c.Start()
	converse(t, joined[0].Connect(), "> ZCARD z\n1")
}
