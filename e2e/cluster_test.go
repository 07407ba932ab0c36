package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestZaddExamplesOnEveryNode(t *testing.T) {
	for _, node := range startCluster(t, 3).Nodes {
		for _, name := range []string{"zadd-redis.txt", "zadd-dicedb.txt"} {
			script, err := os.ReadFile("../fsm/testdata/" + name)
			if err != nil {
				t.Fatal(err)
			}
			converse(t, node.Connect(), "> FLUSHALL\nOK\n"+string(script))
		}
	}
}

func TestAWriteIsReadAtOnceOnEveryNode(t *testing.T) {
	var conns []*rig.Conn
	for _, node := range startCluster(t, 3).Nodes {
		conns = append(conns, node.Connect())
	}
	for i := range 300 {
		conns[i%3].Do("ZADD", "board", strconv.Itoa(i), "ada")
		for _, conn := range conns {
			expect(t, conn.Do("ZSCORE", "board", "ada"), fmt.Sprintf(`"%d"`, i))
		}
	}
}

func TestAPipelineCostsOneCommit(t *testing.T) {
	leader, followers := startCluster(t, 3).Roles()
	var commands [][]string
	for i := range 10 {
		member := strconv.Itoa(i)
		commands = append(commands, []string{"ZADD", "z", member, member}, []string{"ZRANK", "z", member}, []string{"PING"})
	}
	before := leader.Number("raft_commit_index")
	replies := followers[0].Connect().Pipeline(commands...)
	expect(t, replies[len(replies)-2], "9")
	if commits := leader.Number("raft_commit_index") - before; commits != 1 {
		t.Errorf("the pipeline took %d commits", commits)
	}
}

func TestFollowersRideOutTheLeadersDeath(t *testing.T) {
	c := startCluster(t, 3)
	for range 2 {
		leader, followers := c.Roles()
		l := startLoad(t, 8, followers...)
		leader.Kill()
		pause := l.finish(followers[0])
		// Noticing takes up to three election timeouts, and a split vote two more.
		if t.Logf("writes paused for %v", pause); pause > 4*time.Second {
			t.Errorf("writes paused for %v", pause)
		}
		c.Start().AwaitEqual()
	}
}

func TestAcknowledgedWritesSurviveKillingEveryNode(t *testing.T) {
	for _, size := range []int{1, 3} {
		c := startCluster(t, size, "--snapshot-bytes=16KiB")
		for range 2 {
			l := startLoad(t, 4, c.Nodes...)
			taken := c.Nodes[0].Number("raft_snapshot_index")
			rig.Until(t, "a snapshot", func() bool { return c.Nodes[0].Number("raft_snapshot_index") > taken })
			for _, node := range c.Nodes {
				node.Signal(syscall.SIGKILL)
			}
			for _, node := range c.Nodes {
				node.Wait()
			}
			for _, node := range c.Start().Nodes {
				l.checkSurvived(node)
			}
			c.AwaitEqual()
		}
	}
}

func TestSnapshotsTrimTheLogAndCatchANodeUp(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "--snapshot-bytes=64KiB")
	leader, followers := c.Roles()
	straggler := followers[1]
	l := startLoad(t, 4, leader, followers[0])
	straggler.Kill()
	missed := leader.Number("raft_commit_index") + 1

	fill(leader.Connect(), "big", 50_000)
	rig.Until(t, "the log to be trimmed", func() bool {
		return leader.Number("raft_first_log_index") > missed && followers[0].Number("raft_first_log_index") > missed
	})
	c.Start()
	if !strings.Contains(leader.Output(), "sending a snapshot") || straggler.Number("raft_snapshot_index") < missed {
		t.Error("the node caught up without a snapshot")
	}
	converse(t, straggler.Connect(), "> READONLY\nOK\n> ZCARD big\n50000")
	l.finish(straggler)
	c.AwaitEqual()

	straggler.Kill() // and what it was sent must load again
	c.Start().AwaitEqual()
}

func TestSnapshotsAreTakenByTime(t *testing.T) {
	node := startCluster(t, 1, "--snapshot-interval=300ms").Nodes[0]
	node.Connect().Do("ZADD", "z", "1", "a")
	written := node.Number("raft_applied_index")
	rig.Until(t, "a snapshot", func() bool { return node.Number("raft_snapshot_index") == written })
}

func TestWithoutAMajorityErrorsSayWhichKind(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "--election-timeout=1s")
	leader, followers := c.Roles()
	first, second := leader.Connect(), leader.Connect()
	converse(t, first, "> ZADD z 1 before\n1")
	followers[0].Kill()
	followers[1].Kill()

	// The leader does not know yet, so this reaches its log.
	began := time.Now()
	first.SendRaw("ZADD z 2 maybe\r\nZCARD z\r\nINFO cluster\r\nZADD z 3 behind\r\n")
	rig.Until(t, "the leader to step down", func() bool { return leader.Info("raft_role") != "leader" })
	second.Send("ZADD", "z", "4", "never")
	for _, want := range []string{"UNCERTAIN ", "CLUSTERDOWN ", "# Cluster", "CLUSTERDOWN "} {
		if got := first.Receive().Text; !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want %s", got, want)
		}
	}
	if took := time.Since(began); took < 5*time.Second || took > 9*time.Second {
		t.Errorf("the pipeline failed after %v, want one timeout of 5s", took)
	}
	if got := second.Receive().Text; !strings.HasPrefix(got, "CLUSTERDOWN ") {
		t.Errorf("got %q, want CLUSTERDOWN", got)
	}
	converse(t, second, "> PING\nPONG\n> READONLY\nOK\n> ZRANGE z 0 -1\n[\"before\"]")
	health, _, _ := leader.Get("/healthz")
	if ready, _, _ := leader.Get("/readyz"); health != http.StatusOK || ready != http.StatusServiceUnavailable {
		t.Errorf("/healthz gives %d and /readyz %d", health, ready)
	}

	followers[0].Start()
	followers[0].AwaitReady()
	converse(t, first, "> ZMSCORE z before behind never\n[\"1\" nil nil]")
}

func TestACutOffFollowerAppliesNothing(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "--request-timeout=1s")
	leader, followers := c.Roles()
	conn := followers[0].Connect()
	converse(t, conn, "> ZADD z 1 before\n1")
	followers[1].Kill()
	leader.Kill()
	converse(t, conn, "> ZADD z 1 never\nCLUSTERDOWN …\n> ZCARD z\nCLUSTERDOWN …")
	c.Start()
	converse(t, conn, "> ZRANGE z 0 -1\n[\"before\"]")
}

func TestInfoRaft(t *testing.T) {
	leader, followers := startCluster(t, 3).Roles()
	follower := followers[0]
	follower.Connect().Do("ZADD", "z", "1", "a")
	for field, want := range map[string]string{
		"raft_role": "follower", "raft_leader": leader.Advertise, "raft_voters": "3", "role": "master", "loading": "0",
		"raft_term": leader.Info("raft_term"), "raft_commit_index": leader.Info("raft_commit_index"),
		"raft_applied_index": leader.Info("raft_applied_index"), "db0": "keys=1,expires=0,avg_ttl=0,subexpiry=0",
	} {
		rig.Until(t, field+" to be "+want, func() bool { return follower.Info(field) == want })
	}
}

func TestSigtermHandsOverLeadership(t *testing.T) {
	c := startCluster(t, 3, "--election-timeout=5s") // so that a timeout would fail the clients
	leader, followers := c.Roles()
	l := startLoad(t, 4, followers...)
	leader.Stop()
	t.Logf("writes paused for %v", l.finish(followers[0]))
}
