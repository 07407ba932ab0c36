package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// With two shards of no data, {b} is on the first and {a} on the second.

const failFast = "--request-timeout=500ms"

// copyOf lays out a node with no peers, whose directory is a copy of another's.
func copyOf(t *testing.T, node *rig.Node) *rig.Node {
	t.Helper()
	running := node.Running()
	node.Kill()
	twin := rig.NewCluster(t, binary, 1, quick, failFast).Nodes[0]
	must(t, os.CopyFS(twin.Dir, os.DirFS(node.Dir)))
	if running {
		node.Start()
		node.AwaitReady()
	}
	return twin
}

func recoverDir(t *testing.T, node *rig.Node, flags ...string) {
	t.Helper()
	operate(t, node, append([]string{"recover", "--data-dir", node.Dir}, flags...)...)
}

func wipe(nodes ...*rig.Node) {
	for _, node := range nodes {
		node.Kill()
		node.Wipe()
	}
}

func awaitHealthy(t *testing.T, node *rig.Node) {
	t.Helper()
	rig.Eventually(t, "zraft status to pass", func() error {
		if output, code := run(t, binary, "status", "--addr", node.RESP); code != 0 {
			return fmt.Errorf("%s", output)
		}
		return nil
	})
}

func awaitDispute(t *testing.T, reason string, nodes ...*rig.Node) {
	t.Helper()
	for _, node := range nodes {
		rig.Until(t, "zraft status to fail", func() bool {
			output, code := run(t, binary, "status", "--addr", node.RESP)
			return code != 0 && strings.Contains(output, reason)
		})
	}
}

func checkServesNothing(t *testing.T, node *rig.Node) {
	t.Helper()
	for _, reply := range node.Connect().Pipeline([]string{"INCR", "{a}"}, []string{"INCR", "{b}"}, []string{"GET", "{a}"}) {
		contains(t, reply.Text, "CLUSTERDOWN")
	}
}

func checkReplaced(t *testing.T, nodes ...*rig.Node) {
	t.Helper()
	for _, node := range nodes {
		equal(t, node.Wait(), 1)
		contains(t, node.Output(), "this node is of an earlier generation", "--detach --data-dir "+node.Dir)
	}
}

func TestARecoveredCopyNeverTakesOverALiveShard(t *testing.T) {
	t.Parallel()
	for name, with := range map[string]func() string{"this release": func() string { return binary }, "level 2": secondRelease} {
		t.Run(name, func(t *testing.T) {
			c := rig.NewCluster(t, with(), 1, quick)
			first, group := c.Nodes[0], c.AddShard(3)
			awaitShards(t, c, 2)
			converse(t, first.Connect(), "> SET {a}before 1\nOK\n> SET {b}before 1\nOK")
			c.AwaitEqual()
			twin, reader := copyOf(t, group[0]), copyOf(t, group[1])
			recoverDir(t, twin)
			twin.Start()
			awaitProblem(t, twin, "recovery is refused: the shard is alive")

			conn := first.Connect()
			for i := range 100 {
				if i%25 == 0 {
					operate(t, group[0], "transfer")
				}
				expect(t, conn.Do("INCR", "{a}"), strconv.Itoa(i+1))
			}
			// Nor does it wait for its chance.
			kill(append(group, twin)...)
			twin.Start()
			awaitProblem(t, twin, "recovery is refused")
			checkServesNothing(t, twin)
			awaitReply(t, c.Start().Nodes[1], `"100"`, "GET", "{a}")

			refused(t, reader, "--detach works on a stopped node", "recover", "--detach")
			recoverDir(t, reader, "--detach")
			for range 2 {
				reader.Start()
				reader.AwaitReady()
				converse(t, reader.Connect(), "> MGET {a}before {b}before\n[\"1\" nil]\n> MSET {a} 0 {b} 0\nOK\n> DBSIZE\n3")
				operate(t, reader, "status")
				operate(t, reader, "backup", filepath.Join(t.TempDir(), "backup"))
				reader.Kill()
			}
			converse(t, conn, "> MGET {a} {b}\n[\"100\" nil]")
		})
	}
}

func TestLostNodesThatReturnStop(t *testing.T) {
	t.Parallel()
	for name, shards := range map[string]int{"one shard": 1, "two shards": 2} {
		t.Run(name, func(t *testing.T) {
			c := rig.NewCluster(t, binary, 3, quick, failFast)
			survivor, lost := c.Nodes[0], c.Nodes[1:3]
			if shards > 1 {
				c.AddShard(1)
			}
			awaitShards(t, c, shards)
			client := c.Nodes[3*(shards-1)]
			converse(t, client.Connect(), "> INCR {b}\n1")
			c.AwaitEqual()
			kill(c.Nodes[:3]...)
			recoverDir(t, survivor)
			survivor.Start()
			survivor.AwaitReady()
			awaitReply(t, client, "OK", "SET", "{b}", "2")

			// With another shard to tell them, they need not meet the survivor.
			if shards > 1 {
				survivor.Kill()
			}
			for range 2 {
				start(lost...)
				checkReplaced(t, lost...)
			}
			wipe(lost...)
			awaitReply(t, c.Start().Nodes[1], `"2"`, "GET", "{b}")
			awaitHealthy(t, client)
		})
	}
}

func TestASurvivorThatMissedASplitLearnsItsSlots(t *testing.T) {
	t.Parallel()
	for name, heardLate := range map[string]bool{"at once": false, "when the other shard returns": true} {
		t.Run(name, func(t *testing.T) {
			c := rig.NewCluster(t, binary, 3, quick, failFast).Start()
			survivor, lost := c.Nodes[0], c.Nodes[1:3]
			converse(t, survivor.Connect(), "> SET {a} old\nOK\n> SET {b} old\nOK")
			c.AwaitEqual()
			survivor.Kill()
			second := c.AddShard(1)[0]
			second.Start()
			second.AwaitReady()
			awaitReply(t, second, "OK", "SET", "{a}", "new")
			awaitReply(t, second, `"old"`, "GET", "{b}")
			if wipe(lost...); heardLate {
				second.Kill()
			}
			recoverDir(t, survivor)
			survivor.Start()
			if survivor.AwaitReady(); heardLate {
				equal(t, survivor.Info("raft_slots"), "0-16383")
				start(lost...)
			}
			awaitShards(t, c, 2)
			for _, node := range c.Nodes {
				awaitReply(t, node, `["new" "old"]`, "MGET", "{a}", "{b}")
				awaitHealthy(t, node)
			}
			equal(t, strings.HasPrefix(second.Info("raft_slots"), "0-") || survivor.Info("raft_slots") == "0-16383", false)
		})
	}
}

func TestOnlyOneOfTwoSurvivorsWins(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1, quick, failFast)
	first, group := c.Nodes[0], c.AddShard(3)
	awaitShards(t, c, 2)
	kill(group...)
	// Copies know nothing of each other, so only the first shard can choose.
	copies := []*rig.Node{copyOf(t, group[0]), copyOf(t, group[1]), copyOf(t, group[2])}
	for _, node := range copies {
		recoverDir(t, node)
	}
	start(copies[:2]...)
	winner := rig.Leader(t, copies[:2]...)
	if winner == copies[1] {
		copies[0], copies[1] = copies[1], copies[0]
	}
	awaitProblem(t, copies[1], "recovery is refused")
	awaitReply(t, first, "OK", "SET", "{a}", "1")

	// One that comes late does not replace the winner while that is down, until its operator insists.
	winner.Kill()
	copies[2].Start()
	awaitProblem(t, copies[2], "which may have later writes")
	checkServesNothing(t, copies[2])
	operate(t, copies[2], "recover")
	awaitReply(t, first, "nil", "GET", "{a}")
	contains(t, operate(t, first, "status"), "generation 3")
	winner.Start()
	checkReplaced(t, winner)
}

func TestARecoveryWaitsForAShardThatIsDown(t *testing.T) {
	t.Parallel()
	c := startShards(t, 3, quick, failFast)
	spread(c.Nodes[0].Connect(), 100)
	down, survivor := c.Nodes[0], c.Nodes[1]
	kill(down, survivor)
	recoverDir(t, survivor)
	survivor.Start()
	awaitProblem(t, survivor, "--risk-split-brain")
	refused(t, c.Nodes[2], "in doubt which group", "status")
	checkServesNothing(t, survivor)
	operate(t, survivor, "recover", "--risk-split-brain")
	awaitHealthy(t, c.Start().Nodes[0])
	checkSpread(t, down, 100)

	// Shards that are recovered together need no flag.
	kill(c.Nodes...)
	for _, node := range c.Nodes {
		recoverDir(t, node)
	}
	for _, node := range c.Start().Nodes {
		awaitHealthy(t, node)
		checkSpread(t, node, 100)
	}
}

func TestATakeoverOutlastsACrashAtEachStep(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, quick, failFast)
	c.AddShard(1)
	c.AddShard(1)
	awaitShards(t, c, 3)
	spread(c.Nodes[0].Connect(), 100)
	survivor := c.Nodes[2]
	for step, victim := range map[string]*rig.Node{"generation.logged": c.Nodes[0], "generation.accepted": survivor} {
		survivor.Kill()
		recoverDir(t, survivor)
		victim.Inject(step, "crash")
		survivor.Start()
		victim.Wait()
		victim.Inject(step, "")
		for _, node := range c.Start().Nodes {
			awaitHealthy(t, node)
			checkSpread(t, node, 100)
		}
	}
}

func TestStatusFailsWhenTwoGroupsClaimAShard(t *testing.T) {
	t.Parallel()
	c := startShards(t, 3, quick, failFast)
	left, right := c.Nodes[0], c.Nodes[1]
	kill(c.Nodes...)
	// Each copy is accepted by one shard, while the other is down.
	var twins []*rig.Node
	for _, judge := range []*rig.Node{left, right} {
		twin := copyOf(t, c.Nodes[2])
		recoverDir(t, twin, "--risk-split-brain")
		judge.Start()
		judge.AwaitReady()
		twin.Start()
		twin.AwaitReady()
		kill(judge, twin)
		twins = append(twins, twin)
	}
	start(left, right, twins[0], twins[1])
	awaitDispute(t, "is claimed both by", left, right)

	// The runbook's remedy.
	kill(twins...)
	recoverDir(t, twins[0])
	twins[0].Start()
	awaitHealthy(t, left)
	awaitHealthy(t, right)
	twins[1].Start()
	checkReplaced(t, twins[1])
}

func TestShardsOfTheSecondReleaseGetGenerations(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, secondRelease(), 1, quick, failFast)
	first, second := c.Nodes[0], c.AddShard(1)[0]
	awaitShards(t, c, 2)
	spread(first.Connect(), 100)

	// That release recovers the second shard, and the lost node returns after the upgrade.
	lost := copyOf(t, second)
	second.Kill()
	_, code := run(t, secondRelease(), "recover", "--data-dir", second.Dir)
	equal(t, code, 0)
	for _, node := range c.Start().Nodes {
		node.Stop()
		node.Binary, node.Flags = binary, append(node.Flags, soon)
		awaitLatestLevel(t, c.Start().Nodes[0])
	}
	awaitLatestLevel(t, second)
	rig.Until(t, "the first shard to know", func() bool {
		return strings.Count(operate(t, first, "status", "--json"), `"generation": 1`) == 3
	})
	lost.Start()
	checkReplaced(t, lost)
	checkSpread(t, first, 100)
}

func TestGenerationsThatMeetAgainSettleOrAreReported(t *testing.T) {
	t.Parallel()
	for name, shards := range map[string]int{"a partition of one shard": 1, "a partition of two": 2} {
		t.Run(name, func(t *testing.T) {
			c := rig.NewCluster(t, binary, 3, quick, failFast)
			survivors := c.Nodes[:1:1]
			if shards > 1 {
				survivors = append(survivors, c.AddShard(3)[0])
			}
			network := c.Proxied()
			awaitShards(t, c, shards)
			heal := network.Isolate(survivors...)
			for _, node := range survivors {
				node.Kill()
				recoverDir(t, node)
			}
			c.Start()
			heal()
			checkReplaced(t, c.Except(survivors...)...)
			awaitHealthy(t, survivors[0])
		})
	}
	t.Run("two survivors of one shard", func(t *testing.T) {
		c := startCluster(t, 3, quick)
		kill(c.Nodes...)
		for _, node := range c.Nodes[:2] {
			kill(c.Nodes...)
			recoverDir(t, node)
			node.Start()
			node.AwaitReady()
		}
		c.Nodes[0].Start()
		awaitDispute(t, "claims the same shard", c.Nodes[:2]...)
	})
}

func TestFoundersJoinASurvivorThatTheyWereNotToldOf(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1, quick, failFast)
	founder, replica := c.AddShard(1)[0], c.Add()
	founder.Start()
	c.Nodes[0].Start()
	founder.AwaitReady()
	replica.Peers, replica.ShardOf, replica.Flags = founder.Peers, founder.ShardOf, append(replica.Flags, "--non-voter")
	spread(c.Start().Nodes[0].Connect(), 100)
	c.AwaitEqual()

	// While the replica has the keys, the shard is not founded anew.
	wipe(founder)
	founder.Env = []string{"ZRAFT_FOUNDING_WAIT=2s", "ZRAFT_REFOUND=8192"}
	founder.Start()
	awaitProblem(t, founder, replica.Advertise+" still holds the data")
	founder.Kill()

	operate(t, replica, "recover")
	founder.Env = founder.Env[:1]
	checkSpread(t, c.Start().Nodes[1], 100)
	equal(t, [2]int{founder.Number("raft_shards"), founder.Number("raft_members")}, [2]int{2, 2})
}
