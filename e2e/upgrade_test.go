package e2e

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/command/commandtest"
	"github.com/zraft/zraft/internal/resp/resptest"
)

const (
	soon = "--level-delay=300ms"
	held = "--hold-level"
)

// replace restarts a node as another binary, while the others' clients carry on.
// The first release does not know the flags that later ones have added.
func replace(t *testing.T, c *rig.Cluster, node *rig.Node, with string, flags ...string) {
	t.Helper()
	l := startLoad(t, 2, slices.DeleteFunc(c.Running(), func(n *rig.Node) bool { return n == node })...)
	node.Stop()
	node.Binary, node.Flags = with, append([]string{"--snapshot-bytes=16KiB"}, flags...)
	node.Start()
	node.AwaitReady()
	l.finish(node)
	c.AwaitEqual()
}

func startReleased(t *testing.T) *rig.Cluster {
	return rig.NewCluster(t, released(), 3, "--snapshot-bytes=16KiB").Start()
}

func awaitLatestLevel(t *testing.T, nodes ...*rig.Node) {
	t.Helper()
	for _, node := range nodes {
		rig.Until(t, "the level to rise", func() bool { return node.Number("raft_level") == int(fsm.MaxLevel) })
	}
}

// checkTooEarly sends what level 1 lacks, beside another client's write.
func checkTooEarly(t *testing.T, c *rig.Cluster) {
	t.Helper()
	for _, node := range c.Nodes {
		conn, other := node.Connect(), node.Connect()
		conn.Send("GETSET", "k", "v")
		converse(t, other, "> SET other v\nOK\n> LB.SUBMIT b ada 1\n[…]")
		if node.Binary == released() {
			contains(t, conn.Receive().Text, "ERR unknown command")
			converse(t, conn, "> LB.SUBMIT b bob 1 NOCREATE\nERR …") // which has been through the log
			continue
		}
		contains(t, conn.Receive().Text, "ERR GETSET needs level 2, and the cluster is at level 1")
		converse(t, conn, `
			> LB.SUBMIT b bob 1 NOCREATE
			ERR LB.SUBMIT with NOCREATE needs level 2…
			> ZSCAN counts 0 NOSCORES
			ERR ZSCAN with NOSCORES needs level 2…
			> MULTI
			OK
			> GETSET k v
			ERR GETSET needs level 2…
			> EXEC
			EXECABORT …
			> LB.RANK b bob
			nil`)
	}
}

func TestARollingUpgrade(t *testing.T) {
	t.Parallel()
	c := startReleased(t)
	for i, node := range c.Nodes[:2] {
		replace(t, c, node, binary, soon)
		for _, leader := range []*rig.Node{c.Nodes[2], node} {
			l := startLoad(t, 1, c.Nodes...)
			operate(t, c.Nodes[i], "transfer", leader.Advertise)
			checkTooEarly(t, c)
			l.finish(node)
			c.AwaitEqual()
		}
	}
	status := operate(t, c.Nodes[0], "status")
	equal(t, [2]int{strings.Count(status, " 1 of 3\n"), strings.Count(status, " 1\n")}, [2]int{2, 1})
	equal(t, c.Nodes[0].Info("raft_level"), "1")

	l := startLoad(t, 2, c.Nodes[:2]...)
	replace(t, c, c.Nodes[2], binary, soon)
	awaitLatestLevel(t, c.Nodes...)
	l.finish(c.Nodes[0])
	for _, node := range c.Nodes {
		converse(t, node.Connect(), "> GETSET other v\n\"v\"\n> LB.SUBMIT b bob 1 NOCREATE\n[…]")
		contains(t, readFile(t, filepath.Join(node.Dir, "FORMAT")), "format 3")
	}
	contains(t, operate(t, c.Nodes[0], "verify"), "All 3 replicas agree")

	// There is no way back, with the data or without.
	old := c.Nodes[2]
	old.Stop()
	old.Binary, old.Flags = released(), nil
	old.Start()
	equal(t, old.Wait(), 1)
	contains(t, old.Output(), "has format 3, from a newer zraft")
	old.Wipe()
	old.Start()
	rig.Until(t, "it to be told why", func() bool { return strings.Contains(old.Output(), "this node's release has only level 1; upgrade it") })
	equal(t, old.Number("raft_last_log_index"), 0)
	replace(t, c, old, binary)
	awaitLatestLevel(t, old)
}

func TestAnUpgradeCanBeRolledBack(t *testing.T) {
	t.Parallel()
	c := startReleased(t)
	fill(c.Nodes[0].Connect(), "z", 5000)
	replace(t, c, c.Nodes[0], binary, soon, held)
	replace(t, c, c.Nodes[1], binary, soon)

	// A wiped old node is filled from a new leader's snapshot.
	leader, old := c.Nodes[1], c.Nodes[2]
	operate(t, leader, "transfer", leader.Advertise)
	operate(t, leader, "snapshot")
	l := startLoad(t, 2, c.Nodes[:2]...)
	old.Kill()
	old.Wipe()
	c.Start()
	l.finish(old)
	contains(t, leader.Output(), "sending a snapshot")

	replace(t, c, old, binary, soon)
	replica := c.Add()
	replica.Flags = []string{"--non-voter"}
	contains(t, operate(t, c.Start().Nodes[1], "status"), "1 of 3, held")
	replace(t, c, c.Nodes[0], binary, soon) // so that only the old read replica is in the way
	for _, node := range c.Nodes[:3] {
		operate(t, node, "snapshot")
		equal(t, node.Info("raft_level"), "1")
		replace(t, c, node, released())
	}
	converse(t, c.Nodes[0].Connect(), "> ZCARD z\n5000")
}

func TestOneNodeHoldsTheLevel(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3, "--level-delay=1ms", "--max-work=5000", "--max-memory=1MiB")
	c.Nodes[1].Flags = append(c.Nodes[1].Flags, held)
	_, followers := c.Start().Roles()
	checkTooEarly(t, c)
	c.AwaitEqual()

	// Its entries have no limits, but each node checks what it can.
	conn := followers[0].Connect()
	fill(conn, "z", 2000)
	converse(t, conn, "> ZUNIONSTORE d 3 z z z\nERR …(--max-work)\n> MULTI\nOK\n> ZUNIONSTORE d 3 z z z\nQUEUED\n> EXEC\nEXECABORT …")
	conn.Pipeline(copies("z", "copy", 100)...)
	equal(t, followers[0].Number("used_memory_dataset") < 3<<19, true)
	equal(t, followers[0].Info("raft_level"), "1")

	conn.Do("FLUSHALL")
	replace(t, c, c.Nodes[1], binary, "--level-delay=1ms")
	awaitLatestLevel(t, c.Nodes...)
}

func TestANewClusterStartsAtTheLatestLevel(t *testing.T) {
	for _, node := range startCluster(t, 3).Nodes {
		equal(t, node.Info("raft_level"), "3")
	}
}

// Whatever an old node lets into the log, the releases must make the same of it.
func TestReleasesAgreeOnRandomCommands(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3)
	c.Nodes[0].Binary = released()
	g := commandtest.Generator{Rand: rand.New(rand.NewPCG(resptest.Seed(t), 0)), Members: 300}
	commands := slices.DeleteFunc(fsm.Commands(), func(cmd *command.Spec) bool {
		return !cmd.Has(command.Write) || strings.HasPrefix(cmd.Name, "flush")
	})
	c.Start()
	for round := range 30 {
		batch := refill(&g)
		for len(batch) < 400 {
			batch = append(batch, draw(&g, commands)...)
		}
		c.Nodes[round%2].Connect().Pipeline(batch...)
		c.AwaitEqual()
	}
}

func TestARollingUpgradeFromTheSecondRelease(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, secondRelease(), 3, "--snapshot-bytes=16KiB").Start()
	for _, node := range c.Nodes {
		equal(t, node.Info("raft_level"), "2")
		replace(t, c, node, binary, soon)
	}
	awaitLatestLevel(t, c.Nodes...)
	contains(t, operate(t, c.Nodes[0], "verify"), "All 3 replicas agree")
}

func TestACommandThatItsShardLacksFailsAlone(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, secondRelease(), 1, quick)
	upgraded := c.Nodes[0]
	c.AddShard(1)
	awaitShards(t, c, 2)
	upgraded.Stop()
	upgraded.Binary, upgraded.Flags = binary, append(upgraded.Flags, soon)
	awaitLatestLevel(t, c.Start().Nodes[0])
	conn := upgraded.Connect()
	converse(t, conn, "> INCR {a}n\n1")
	tooEarly := []string{"LB.REPLACE", "{a}board", "{a}other"}
	replies := conn.Pipeline(append([][]string{tooEarly, {"INCR", "{a}n"}}, inTransaction([]string{"INCR", "{a}n"}, tooEarly)...)...)
	contains(t, replies[0].Text, "LB.REPLACE needs level 3")
	expect(t, replies[1], "2")
	contains(t, replies[5].Text, "LB.REPLACE needs level 3")
	converse(t, conn, "> INCR {a}n\n3")
}

func TestTheToolsRefuseWhatLevelTwoCannotDoSafely(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, secondRelease(), 1, quick)
	c.AddShard(1)
	awaitShards(t, c, 2)
	node := c.Nodes[0]
	converse(t, node.Connect(), "> SET a saved\nOK\n> LB.SUBMIT b ada 1\n…")
	backup, scores := saveBackup(t, node), writeFile(t, filepath.Join(t.TempDir(), "scores.csv"), "bob,1\n")
	node.Connect().Do("SET", "a", "live")
	refused(t, node, "--shard SLOT restores one shard alone", "restore", "--force", backup)
	refused(t, node, "--key needs level 3", "restore", "--force", "--key", "a", backup)
	refused(t, node, "--replace on a board needs level 3", "import", "--replace", "--key", "b", scores)

	node.Stop() // and now only the first shard rises
	node.Binary, node.Flags = binary, append(node.Flags, "--level-delay=1ms")
	c.Start()
	rig.Until(t, "level 3", func() bool { return node.Number("raft_level") == 3 })
	conn := node.Connect()
	expect(t, conn.Do("ZRAFT", "UPLOAD", "id", "0", readFile(t, backup)), "OK")
	converse(t, conn, "> ZRAFT RESTORE id FORCE\nERR a restore of several shards needs level 3…\n> GET a\n\"live\"\n> DBSIZE\n2")
	operate(t, node, "restore", "--force", "--shard", "16383", backup)
	converse(t, conn, "> GET a\n\"saved\"")
}

func TestShardsWaitForTheLevel(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, released(), 1, quick).Start()
	old, newNode := c.Nodes[0], c.AddShard(1)[0]
	spread(old.Connect(), 200)
	newNode.Binary = binary
	newNode.Start()
	awaitProblem(t, newNode, "shards need level 2")
	old.Stop()
	old.Binary, old.Flags = binary, append(old.Flags, "--level-delay=100ms")
	awaitShards(t, c, 2)
	checkSpread(t, newNode, 200)
}
