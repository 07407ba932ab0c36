package e2e

import (
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func awaitLeavingOldGroup(t *testing.T, node *rig.Node) {
	t.Helper()
	rig.Until(t, "it to leave the old group", func() bool { return strings.Contains(node.Output(), "now of a new shard") })
}

// crashBeforeElecting starts a group, and returns when its split is decided and it has stopped.
func crashBeforeElecting(group ...*rig.Node) {
	for _, node := range group {
		node.Inject("split.branched", "crash")
	}
	start(group...)
	for _, node := range group {
		node.Wait()
		node.Inject("split.branched", "")
	}
}

func TestANodeWithoutItsSplitWaitsForTheEntry(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, quick, failFast).Start()
	old, group := c.Nodes[0], c.AddShard(3)
	spread(old.Connect(), 200)
	splitAfter(t, old, group, func() { kill(group[1:]...) })
	awaitLeavingOldGroup(t, group[0])

	// The two return while the old shard cannot send to them, and meet the one that has left it.
	old.Kill()
	start(group[1:]...)
	for _, node := range group[1:] {
		awaitProblem(t, node, "the shard that this node follows has no leader")
		refused(t, node, "has yet to become a shard", "recover")
	}
	group[0].Kill()
	old.Start()
	awaitHealthy(t, old)
	checkSpread(t, old, 200)
	backup := filepath.Join(t.TempDir(), "backup")
	operate(t, old, "backup", backup)
	operate(t, old, "restore", "--force", backup)
	awaitShards(t, c, 2)
	c.AwaitEqual()
}

// The second release let such nodes leave, and their directories may still be about.
func TestANodeThatLeftWithoutItsSplitIsNotRecovered(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, secondRelease(), 1, quick, failFast).Start()
	old, group := c.Nodes[0], c.AddShard(3)
	spread(old.Connect(), 200)
	splitAfter(t, old, group, func() { kill(group[1:]...) })
	awaitLeavingOldGroup(t, group[0])
	old.Kill()
	group[1].Start()
	awaitLeavingOldGroup(t, group[1])
	kill(group...)
	refused(t, group[1], "log ends before the split", "recover", "--data-dir", group[1].Dir)

	wipe(group...)
	for _, node := range c.Nodes {
		node.Binary, node.Flags = binary, append(node.Flags, held)
	}
	awaitShards(t, c, 2)
	awaitHealthy(t, old)
	checkSpread(t, old, 200)
}

func TestAGroupThatLosesItsDisksInASplitTakesItsKeysAgain(t *testing.T) {
	t.Parallel()
	for name, moved := range map[string]bool{"at its addresses": false, "at others": true} {
		t.Run(name, func(t *testing.T) {
			c := rig.NewCluster(t, breakable(), 1, quick, failFast, "--snapshot-bytes=4KiB").Start()
			old, group := c.Nodes[0], c.AddShard(3)
			spread(old.Connect(), 500)
			crashBeforeElecting(group...)
			last, err := strconv.Atoi(strings.TrimPrefix(old.Info("raft_slots"), "0-"))
			must(t, err)
			fill(old.Connect(), "{b}", 3000) // so that the old shard frees the keys, and only its log has them

			if wipe(group...); moved {
				c.Nodes = c.Nodes[:1:1]
				group = c.AddShard(3)
			}
			for _, node := range group {
				node.Env = []string{"ZRAFT_REFOUND=" + strconv.Itoa(last+1)}
			}
			if !moved {
				start(group...)
				awaitProblem(t, group[0], "--refound is refused")
				kill(group...)
				for _, node := range group {
					node.Env = nil
				}
			}
			awaitShards(t, c, 2)
			for _, node := range c.Nodes {
				awaitHealthy(t, node)
				checkSpread(t, node, 500)
			}
			c.AwaitEqual()
			operate(t, old, "snapshot")
			kill(c.Nodes...)
			checkSpread(t, c.Start().Nodes[2], 500)
		})
	}
}

func TestAGroupThatIsFarAwaySplits(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1)
	old, group := c.Nodes[0], c.AddShard(3)
	network := c.Proxied()
	for _, node := range c.Nodes {
		network.Add(rig.Fault{From: []*rig.Node{node}, To: c.Except(node), Delay: 80 * time.Millisecond})
	}
	network.Add(rig.Fault{From: c.Nodes[:1], To: group, Delay: 70 * time.Millisecond})
	network.Add(rig.Fault{From: group, To: c.Nodes[:1], Delay: 70 * time.Millisecond})
	old.Start()
	old.AwaitReady()
	spread(old.Connect(), 200)
	l := startLoad(t, 1, old)
	awaitShards(t, c, 2)
	l.stop()
	checkSpread(t, group[1], 200)
	l.checkSurvived(old)
}

func TestANewGroupSaysWhatItWaitsFor(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, quick).Start()
	old, group := c.Nodes[0], c.AddShard(2)
	converse(t, old.Connect(), "> SET slow 1\nOK")
	group[1].Inject("hang", "slow")
	start(group...)
	rig.Until(t, "/readyz to name the slow peer", func() bool {
		_, body, _ := group[0].Get("/readyz")
		return strings.Contains(body, "waits for its peers: "+group[1].Advertise+" has yet to catch up")
	})
	group[1].Inject("hang", "")
	awaitShards(t, c, 2)
}

// A recovery commits all of a log, even a split that the other voters have overwritten.
func TestASplitThatWasNeverCommittedDoesNotReturn(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 3, "--election-timeout=3s", failFast).Start()
	survivor, others := c.Roles()
	newNode := c.AddShard(1)[0]
	spread(survivor.Connect(), 200)
	survivor.Inject("split.ready", "hang")
	newNode.Start()
	rig.Until(t, "the split to be ready", func() bool { return strings.Contains(survivor.Output(), "a new shard has caught up") })
	kill(others...)
	entry := survivor.Number("raft_last_log_index") + 1
	survivor.Inject("split.ready", "")
	rig.Until(t, "the new node to have the entry", func() bool { return newNode.Number("raft_last_log_index") >= entry })
	survivor.Stop()
	newNode.Kill()

	for _, node := range c.Nodes {
		node.Flags = append(node.Flags, quick)
	}
	start(others...)
	fill(rig.Leader(t, others...).Connect(), "{b}", 100) // so that the next split is lower
	newNode.Start()
	newNode.AwaitReady()
	slots := newNode.Info("raft_slots")
	wipe(others...)
	recoverDir(t, survivor)
	survivor.Start()
	awaitProblem(t, survivor, "--skip-entry "+strconv.Itoa(entry))
	survivor.Kill()
	recoverDir(t, survivor, "--skip-entry", strconv.Itoa(entry))
	awaitShards(t, c, 2)
	awaitHealthy(t, newNode)
	equal(t, newNode.Info("raft_slots"), slots)
	checkSpread(t, newNode, 200)
}

func TestASurvivorThatMissedAnUnfinishedSplitKeepsItsKeys(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 3, quick, failFast)
	survivor, lost, witness := c.Nodes[0], c.Nodes[1:3], c.AddShard(1)[0]
	awaitShards(t, c, 2)
	spread(survivor.Connect(), 200)
	fill(survivor.Connect(), "{f}", 50) // so that the first shard is the larger
	c.AwaitEqual()
	survivor.Kill()
	newNode := c.AddShard(1)[0]
	crashBeforeElecting(newNode)
	rig.Until(t, "the other shard to hear of it", func() bool { return witness.Number("raft_shards") == 3 })
	wipe(lost[0], lost[1], newNode)
	newNode.Start()
	recoverDir(t, survivor)
	survivor.Start()
	survivor.AwaitReady()
	awaitShards(t, c, 3)
	awaitHealthy(t, witness)
	checkSpread(t, witness, 200)
}

func TestARecoveredShardServesThroughItsFirstSplitAtLevel2(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, secondRelease(), 1, quick, failFast).Start()
	old, newNode := c.Nodes[0], c.AddShard(1)[0]
	old.Kill()
	recoverDir(t, old)
	old.Binary, newNode.Binary = binary, breakable()
	old.Start()
	old.AwaitReady()
	crashBeforeElecting(newNode)
	converse(t, old.Connect(), "> INCR {b}\n1")
	equal(t, old.Info("raft_level"), "2")
	awaitShards(t, c, 2)
	awaitHealthy(t, old)
}

func TestBothSidesOfAnUnfinishedSplitCanBeReadOut(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, quick).Start()
	old, newNode := c.Nodes[0], c.AddShard(1)[0]
	spread(old.Connect(), 200)
	splitAfter(t, old, []*rig.Node{newNode}, func() { newNode.Kill() })
	old.Kill()
	for _, twin := range []*rig.Node{copyOf(t, old), copyOf(t, newNode)} {
		advice := regexp.MustCompile(`--skip-entry (\d+)`).FindStringSubmatch(operate(t, twin, "recover", "--detach", "--data-dir", twin.Dir))
		if advice != nil {
			recoverDir(t, twin, "--detach", "--skip-entry", advice[1])
		}
		twin.Start()
		twin.AwaitReady()
		checkSpread(t, twin, 200)
	}
}

func TestASplitOutlastsACrashAtEachStep(t *testing.T) {
	t.Parallel()
	for _, step := range []string{"split.ready", "split.heard", "split.left", "split.branched", "split.settled"} {
		t.Run(step, func(t *testing.T) {
			c := rig.NewCluster(t, breakable(), 1, quick, "--snapshot-bytes=4KiB").Start()
			old, victims := c.Nodes[0], c.AddShard(3)
			spread(old.Connect(), 200)
			if step == "split.ready" || step == "split.settled" {
				victims = c.Nodes[:1]
			}
			for _, node := range victims {
				node.Inject(step, "crash")
			}
			start(c.Nodes[1:]...)
			for _, node := range victims {
				node.Wait()
				node.Inject(step, "")
			}
			if step == "split.heard" { // the old shard goes on, and keeps what the new one lacks
				fill(old.Connect(), "{b}", 3000)
				refused(t, old, "a new shard has yet to elect a leader", "snapshot")
			}
			if step == "split.left" { // the new shard needs the old one no more
				old.Kill()
				start(victims...)
				converse(t, rig.Leader(t, victims...).Connect(), "> INCR {a}\n1")
			}
			awaitShards(t, c, 2)
			checkSpread(t, old, 200)
			checkSpread(t, c.Nodes[3], 200)
			c.AwaitEqual()
			operate(t, old, "snapshot")
		})
	}
}
