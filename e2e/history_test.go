package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// These are the ways in which an operator's mishap could start a second history.

func TestWipedFoundersRejoinTheirCluster(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	founders := c.Nodes[:3:3]
	for range 4 {
		c.Add()
	}
	survivor := c.Start().Nodes[3]
	operate(t, survivor, "transfer", survivor.Advertise)
	converse(t, survivor.Connect(), "> SET k v\nOK")
	for _, node := range founders {
		node.Kill()
		node.Wipe()
		node.Env = []string{"ZRAFT_FOUNDING_WAIT=0s"} // the default
	}
	for _, node := range c.Start().Nodes {
		converse(t, node.Connect(), "> GET k\n\"v\"")
	}
	equal(t, survivor.Number("raft_members"), 7)
}

func TestNoClusterIsFoundedBesideTheLastCopy(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3, quick)
	replica := c.Add()
	replica.Flags = append(replica.Flags, "--non-voter")
	converse(t, c.Start().Nodes[0].Connect(), "> SET k v\nOK")
	c.AwaitEqual()
	founders := c.Except(replica)
	for _, node := range founders {
		node.Kill()
		node.Wipe()
		node.Env = []string{"ZRAFT_FOUNDING_WAIT=3s"}
	}
	for _, node := range founders {
		node.Start()
	}
	awaitProblem(t, founders[0], replica.Advertise)

	// If it was down meanwhile, it is not told to throw its data away.
	replica.Kill()
	for _, node := range founders {
		node.AwaitReady()
	}
	replica.Start()
	equal(t, replica.Wait(), 1)
	contains(t, replica.Output(), "keep the directory")
	equal(t, strings.Contains(replica.Output(), "away"), false)
}

func TestANodeStopsRatherThanOverwriteWhatItApplied(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"paused": {quick}, "restarted": {quick}, "sent a snapshot": {quick, "--snapshot-bytes=4KiB"}} {
		t.Run(name, func(t *testing.T) {
			c := startCluster(t, 3, flags...)
			leader, followers := c.Roles()
			restored, lagging := followers[0], followers[1]
			c.AwaitEqual()
			restored.Kill()
			old := t.TempDir()
			must(t, os.CopyFS(old, os.DirFS(restored.Dir)))
			c.Start()
			lagging.Kill()
			rig.Until(t, "a write", func() bool { return leader.Connect().Do("SET", "k", "acknowledged").Text == "OK" })
			leader = rig.Leader(t, leader, restored)
			if leader == restored {
				operate(t, leader, "transfer", c.Except(restored, lagging)[0].Advertise)
				leader = c.Except(restored, lagging)[0]
			}
			converse(t, leader.Connect(), "> SET k acknowledged\nOK\n> SET later v\nOK")
			term := leader.Number("raft_term")

			if leader.Signal(syscall.SIGSTOP); name == "restarted" {
				leader.Kill()
			}
			restored.Kill()
			restored.Wipe()
			must(t, os.CopyFS(restored.Dir, os.DirFS(old)))
			restored.Start()
			lagging.Start()
			usurper := rig.Leader(t, restored, lagging)
			for usurper.Number("raft_term") <= term { // two leaders of one term are the next test's
				operate(t, usurper, "transfer", c.Except(leader, usurper)[0].Advertise)
				usurper = rig.Leader(t, restored, lagging)
			}
			rig.Until(t, "the other history to grow", func() bool {
				usurper.Connect().Do("SET", "k", strings.Repeat("x", 2000))
				return len(flags) == 1 || usurper.Number("raft_first_log_index") > 30
			})
			if leader.Signal(syscall.SIGCONT); name == "restarted" {
				leader.Start()
			}
			for range 2 {
				equal(t, leader.Wait(), 1)
				contains(t, leader.Output(), "contradicts entry", "Keep "+leader.Dir)
				must(t, os.Remove(leader.Dir+".log"))
				leader.Start()
			}
			leader.Wait()

			for _, node := range followers {
				node.Kill()
				node.Wipe()
			}
			operate(t, leader, "recover", "--data-dir", leader.Dir)
			converse(t, c.Start().Nodes[0].Connect(), "> GET k\n\"acknowledged\"")
		})
	}
}

func TestANodeStopsWhenItsTermGetsASecondLeader(t *testing.T) {
	t.Parallel()
	for name, signal := range map[string]syscall.Signal{"paused": syscall.SIGSTOP, "restarted": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			c := startCluster(t, 3)
			restored, followers := c.Roles()
			nextLeader, lagging, old := followers[0], followers[1], t.TempDir()
			c.AwaitEqual()
			lagging.Kill()
			must(t, os.CopyFS(old, os.DirFS(restored.Dir)))
			operate(t, restored, "transfer", nextLeader.Advertise)
			converse(t, nextLeader.Connect(), "> SET k acknowledged\nOK")
			nextLeader.Signal(signal)
			restored.Kill()
			restored.Wipe()
			must(t, os.CopyFS(restored.Dir, os.DirFS(old)))
			restored.Start()
			lagging.Start()
			for conn, i := rig.Leader(t, restored, lagging).Connect(), 0; i < 5; i++ {
				conn.Do("INCR", "other")
			}
			if nextLeader.Signal(syscall.SIGCONT); signal == syscall.SIGKILL {
				nextLeader.Wait()
				nextLeader.Start()
			}
			// Each side has committed entries in that term, so whichever hears of the other stops.
			stopped := func(n *rig.Node) bool { return !n.Running() && strings.Contains(n.Output(), "contradicts entry") }
			rig.Until(t, "one history to stop", func() bool { return stopped(nextLeader) || stopped(restored) && stopped(lagging) })
		})
	}
}

func TestASnapshotThatFailsToLoadIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	c, _ := startBreakable(t, "--snapshot-bytes=4KiB")
	leader, followers := c.Roles()
	node := followers[0]
	node.Kill()
	had := leader.Number("raft_last_log_index")
	rig.Until(t, "the log to be trimmed", func() bool {
		fill(leader.Connect(), "z", 1000)
		return leader.Number("raft_first_log_index") > had+10
	})
	node.Inject("snapshot.decoded", "fail")
	node.Start()
	rig.Until(t, "it to be sent again", func() bool { return strings.Count(leader.Output(), "sending a snapshot") >= 3 })
	equal(t, node.Number("raft_last_log_index") < leader.Number("raft_snapshot_index"), true)
	equal(t, node.Info("raft_ready"), "0")

	// Once it has replaced the log, there is no going on without it.
	node.Inject("snapshot.loaded", "fail")
	node.Inject("snapshot.decoded", "")
	equal(t, node.Wait(), 1)
	node.Inject("snapshot.loaded", "")
	c.Start().AwaitEqual()
}
