package e2e

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// quick shortens the waits in tests that are about something else.
const quick = "--election-timeout=200ms"

// resendDelay holds up the news of a commit until its origin has sent the batch again.
const resendDelay = 15 * time.Millisecond

func startBreakable(t *testing.T, flags ...string) (*rig.Cluster, *rig.Network) {
	t.Helper()
	c := rig.NewCluster(t, breakable(), 3, append([]string{quick}, flags...)...)
	network := c.Proxied()
	return c.Start(), network
}

func TestARestartedNodeServesNothingOld(t *testing.T) {
	c := startCluster(t, 3, quick)
	for i, node := range c.Nodes {
		node.Kill()
		c.Nodes[(i+1)%3].Connect().Do("SET", "k", strconv.Itoa(i))
		node.Start()
		converse(t, node.Connect(), "> READONLY\nOK\n> GET k\n\""+strconv.Itoa(i)+"\"")
	}
}

func TestNoLeaderIsElectedWithoutTheAcknowledgedWrites(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, quick, "--request-timeout=2s")
	leader, followers := c.Roles()
	wiped, lagging := followers[0], followers[1]
	lagging.Kill()
	converse(t, leader.Connect(), "> SET k acknowledged\nOK")
	leader.Kill()
	wiped.Kill()
	wiped.Wipe()
	wiped.Start()
	lagging.Start()
	converse(t, lagging.Connect(), "> GET k\nCLUSTERDOWN …") // after ten election timeouts
	equal(t, lagging.Info("raft_leader")+wiped.Info("raft_leader"), "")

	converse(t, c.Start().Nodes[0].Connect(), "> GET k\n\"acknowledged\"")
	equal(t, [2]int{wiped.Number("raft_voters"), wiped.Number("raft_members")}, [2]int{3, 3})
	leader.Kill()
	converse(t, wiped.Connect(), "> GET k\n\"acknowledged\"")
}

// The old leader comes back with a long tail that was never committed, and the
// others have trimmed the log beyond where the two part (hashicorp/raft#697).
func TestADivergentFollowerDoesNotLoopOnSnapshots(t *testing.T) {
	c, network := startBreakable(t, "--snapshot-bytes=4KiB", "--request-timeout=20ms", "--election-timeout=500ms")
	old, others := c.Roles()
	conn, committed := old.Connect(), old.Number("raft_commit_index")
	heal := network.Isolate(old)
	for i := 0; i < 100 && old.Info("raft_role") == "leader"; i++ {
		conn.Do("SET", "lost", "1")
	}
	leader := rig.Leader(t, others...)
	conn = leader.Connect()
	rig.Until(t, "the log to be trimmed", func() bool {
		conn.Do("SET", "kept", strings.Repeat("x", 4000))
		return leader.Number("raft_first_log_index") > committed+2
	})
	heal()
	old.AwaitReady()
	c.AwaitEqual()
	converse(t, old.Connect(), "> READONLY\nOK\n> KEYS *\n[\"kept\"]")
	if sent := strings.Count(leader.Output(), "sending a snapshot"); sent > 3 {
		t.Errorf("it took %d snapshots", sent)
	}
}

// A leader that is deposed while it hands over must take writes when it leads
// again (hashicorp/raft#696).
func TestFailedHandoversLeaveNoMark(t *testing.T) {
	t.Parallel()
	c, network := startBreakable(t)
	leader, followers := c.Roles()
	conn := leader.Connect()
	heal := network.Isolate(followers[0])
	conn.Do("SET", "k", "1")
	for range 2 {
		converse(t, conn, "> ZRAFT TRANSFER "+followers[0].Advertise+"\nERR no other voter has caught up…\n> INCR k\n…")
	}
	heal()
	for _, nextLeader := range []*rig.Node{followers[1], leader} {
		rig.Until(t, "a handover", func() bool { return conn.Do("ZRAFT", "TRANSFER", nextLeader.Advertise).Text == nextLeader.Advertise })
	}
	converse(t, conn, "> INCR k\n4")
}

// Pre-votes keep a node that was cut off from forcing an election on its return.
func TestAReturningNodeDisturbsNobody(t *testing.T) {
	t.Parallel()
	c, network := startBreakable(t, "--election-timeout=500ms")
	leader, followers := c.Roles()
	term := leader.Info("raft_term")
	heal := network.Isolate(followers[0])
	rig.Until(t, "it to stand for election", func() bool { return followers[0].Info("raft_role") == "candidate" })
	heal()
	followers[0].AwaitReady()
	equal(t, followers[0].Info("raft_term"), term)
}

func TestALeaderWhoseClockIsFarAhead(t *testing.T) {
	c, _ := startBreakable(t)
	leader, followers := c.Roles()
	conn := followers[0].Connect()
	converse(t, conn, "> SET session v EX 3600\nOK")
	leader.Inject("clock", "8760h")
	expires := func() {
		converse(t, conn, "> SET brief v PX 100\nOK")
		rig.Until(t, "a key to expire", func() bool { return conn.Do("EXISTS", "brief").Text == "0" })
		converse(t, conn, "> TTL session\n3…")
	}
	expires()
	leader.Kill()
	expires()
}

func TestADirectoryThatIsNotOursIsRefused(t *testing.T) {
	c := startCluster(t, 3)
	foreign := startCluster(t, 1).Nodes[0]
	failsToStart := func(node *rig.Node, want ...string) {
		t.Helper()
		if node.Start(); node.Wait() == 0 {
			t.Error("the node exits with 0")
		}
		contains(t, node.Output(), want...)
	}
	second := c.Add()
	second.Dir = foreign.Dir
	failsToStart(second, foreign.Dir+" is in use by another zraft process")

	theirs := foreign.Info("raft_cluster_id")
	foreign.Stop()
	failsToStart(second, foreign.Dir+" belongs to cluster "+theirs, "the peers are cluster "+c.Nodes[0].Info("raft_cluster_id"))

	writeFile(t, foreign.Dir+"/FORMAT", "zraft data directory, format 99\n")
	failsToStart(foreign, foreign.Dir+" has format 99, from a newer zraft")
}
