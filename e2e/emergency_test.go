package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestALostShardFailsOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]int{"the first": 0, "a later one": 1} {
		t.Run(name, func(t *testing.T) {
			c := rig.NewCluster(t, binary, 1, quick, "--request-timeout=400ms")
			for conn, i := c.Start().Nodes[0].Connect(), 0; i < 100; i++ {
				conn.Do("DEL", "an entry")
			}
			c.AddShard(1)
			awaitShards(t, c, 2)
			lost, kept, tags := c.Nodes[lose], c.Nodes[1-lose], []string{"{b}", "{a}"}
			backup, conn := filepath.Join(t.TempDir(), "backup"), kept.Connect()
			words := strings.NewReplacer("lost", tags[lose], "kept", tags[1-lose])
			converse(t, conn, words.Replace("> SET lost 1\nOK\n> SET kept 1\nOK"))
			operate(t, kept, "backup", backup)
			lost.Kill()

			replies := conn.Pipeline([]string{"GET", tags[lose]}, []string{"INCR", tags[1-lose]}, []string{"INCR", tags[lose]}, []string{"DBSIZE"})
			for i, want := range []string{"CLUSTERDOWN", "2", "CLUSTERDOWN", "CLUSTERDOWN"} {
				contains(t, replies[i].Text, want)
			}
			for _, command := range [][]string{{"DBSIZE"}, {"BLPOP", tags[lose], "0"}} { // which would outlast the client's timeout, one by one
				contains(t, conn.Pipeline(slices.Repeat([][]string{command}, 100)...)[99].Text, "CLUSTERDOWN")
			}
			equal(t, len(conn.Do("SCRIPT", "LOAD", "return 1").Text), 40)
			var o cluster.Overview
			must(t, json.Unmarshal([]byte(conn.Do("ZRAFT", "STATUS").Text), &o))
			equal(t, len(o.Shards[lose].Members), 1)
			contains(t, replies[0].Text, "(slots "+o.Shards[lose].Slots.String()+")")
			refused(t, kept, "has no leader, so its keys are out of reach", "status")
			refused(t, kept, "the backup was not completed", "backup", backup+".2")

			// Its last copy can be recovered, under a new ID.
			operate(t, lost, "recover", "--data-dir", lost.Dir)
			c.Start()
			rig.Until(t, "its keys to be back", func() bool { return conn.Do("GET", tags[lose]).Text == "1" })

			first, _, _ := strings.Cut(lost.Info("raft_slots"), "-")
			lost.Kill()
			lost.Wipe()
			lost.Env = []string{"ZRAFT_FOUNDING_WAIT=2s"}
			lost.Start()
			awaitProblem(t, lost, "does not return empty by itself")
			lost.Kill()
			lost.Flags = append(lost.Flags, "--refound="+first)
			c.Start()
			rig.Until(t, "it to be back, empty", func() bool { return conn.Do("EXISTS", tags[lose]).Text == "0" })
			operate(t, kept, "restore", "--shard", first, backup)
			converse(t, lost.Connect(), words.Replace("> MGET lost kept\n[\"1\" \"2\"]"))

			// Its log has begun again, and its news is heard all the same.
			kept.Kill()
			waiter := block(t, c.Start().Nodes[1-lose], "BLPOP", tags[lose]+"jobs", "0")
			lost.Connect().Do("RPUSH", tags[lose]+"jobs", "job")
			contains(t, waiter.Receive().String(), `"job"`)
		})
	}
}

func TestRecoverFromALostMajority(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, quick)
	survivor := c.Nodes[2]
	for round, online := range []bool{true, false} {
		converse(t, survivor.Connect(), fmt.Sprintf("> INCR n\n%d", round+1))
		refused(t, survivor, "nothing to recover from", "recover")
		refused(t, survivor, "in use by another zraft process", "recover", "--data-dir", survivor.Dir)
		c.AwaitEqual()
		for _, lost := range c.Except(survivor) {
			lost.Kill()
			lost.Wipe()
		}
		rig.Until(t, "the leader to be missed", func() bool { return survivor.Info("raft_leader") == "" })
		for _, empty := range c.Except(survivor) {
			empty.Start() // as Kubernetes would
		}
		refused(t, survivor, "no leader", "status")
		if online {
			contains(t, operate(t, survivor, "recover"), "cluster of one", "are lost")
		} else {
			survivor.Stop()
			contains(t, operate(t, survivor, "recover", "--data-dir", survivor.Dir), "cluster of one")
		}
		c.Start()
		contains(t, operate(t, c.Nodes[0], "verify"), "All 3 replicas agree")
	}
	converse(t, c.Nodes[0].Connect(), "> GET n\n\"2\"")
	refused(t, survivor, "not a zraft data directory", "recover", "--data-dir", t.TempDir())
}

func TestAnEntryThatStopsEveryNodeCanBeSkipped(t *testing.T) {
	t.Parallel()
	for fault, said := range map[string]string{"panic": "has crashed zraft", "hang": "is taking long to apply"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			c := rig.NewCluster(t, breakable(), 3, quick)
			for _, node := range c.Nodes {
				node.Inject(fault, "poison")
			}
			leader, _ := c.Start().Roles()
			conn := leader.Connect()
			converse(t, conn, "> SET before v\nOK")
			conn.Send("SET", "poison", "line\nbreak")
			rig.Until(t, "the log to name the entry", func() bool { return strings.Contains(leader.Output(), said) })
			index := regexp.MustCompile(`--skip-entry (\d+)`).FindStringSubmatch(leader.Output())[1]
			for _, node := range c.Nodes {
				node.Kill()
			}

			refused(t, leader, "stopped node", "recover", "--skip-entry", index)
			refused(t, leader, "there is no entry 99999", "recover", "--data-dir", leader.Dir, "--skip-entry", index+",99999")
			refused(t, leader, "holds no commands", "recover", "--data-dir", leader.Dir, "--skip-entry=1")
			contains(t, operate(t, leader, "recover", "--data-dir", leader.Dir, "--skip-entry", index), `"SET" "poison" "line\nbreak"`, "cluster of one")
			for _, node := range c.Except(leader) {
				node.Wipe()
			}
			converse(t, c.Start().Nodes[0].Connect(), "> KEYS *\n[\"before\"]\n> SET after v\nOK")
			c.AwaitEqual()
		})
	}
}

func TestShardsSettleAnInterruptedRestoreAlike(t *testing.T) {
	t.Parallel()
	source := startCluster(t, 1).Nodes[0]
	source.Connect().Pipeline([]string{"SET", "a", "saved"}, []string{"SET", "b", "saved"})
	backup := saveBackup(t, source)
	// begin returns once both of two empty shards have agreed, and the first node goes no further.
	begin := func(t *testing.T, secondSize int) (c *rig.Cluster, client *rig.Process) {
		t.Parallel()
		c = rig.NewCluster(t, breakable(), 1, quick, "--request-timeout=1s")
		c.AddShard(secondSize)
		awaitShards(t, c, 2)
		c.Nodes[0].Inject("restore.agreed", "hang")
		client = spawnOperator(t, c.Nodes[0], "restore", backup)
		awaitReply(t, c.Nodes[1], "TRYAGAIN", "DEL", "a")
		return c, client
	}
	const restored = `["saved" "saved"]`

	t.Run("the client is killed, and a shard splits", func(t *testing.T) {
		c, client := begin(t, 1)
		client.Kill()
		third := c.AddShard(1)[0]
		awaitShards(t, c, 3)
		c.Nodes[0].Inject("restore.agreed", "")
		awaitReply(t, third, restored, "MGET", "a", "b")
		for _, key := range []string{"b", "c", "d", "a"} { // one in each quarter of the slots
			awaitReply(t, third, "OK", "SET", key, "later")
		}
	})

	t.Run("a shard's leader dies", func(t *testing.T) {
		c, client := begin(t, 3)
		rig.Leader(t, c.Nodes[1:]...).Kill()
		c.Nodes[0].Inject("restore.agreed", "")
		equal(t, client.Wait(), 0)
		converse(t, c.Nodes[0].Connect(), "> MGET a b\n"+restored)
		c.Start().AwaitEqual()
	})

	t.Run("its node dies before the decision", func(t *testing.T) {
		c, client := begin(t, 1)
		kill(c.Nodes[0], c.Nodes[1])
		equal(t, client.Wait(), 1)
		contains(t, client.Output(), "it is not known whether the backup was restored")
		c.Start()
		awaitReply(t, c.Nodes[0], "OK", "SET", "a", "later")
		converse(t, c.Nodes[0].Connect(), "> KEYS *\n[\"a\"]\n> SET b later\nOK")
	})

	t.Run("its node dies after the decision, and the client finds it again", func(t *testing.T) {
		c, client := begin(t, 1)
		c.Nodes[0].Inject("restore.decided", "crash")
		c.Nodes[0].Inject("restore.agreed", "")
		c.Nodes[0].Wait()
		converse(t, c.Nodes[1].Connect(), "> SET a lost\nTRYAGAIN …")
		c.Nodes[0].Inject("restore.decided", "")
		c.Start()
		awaitReply(t, c.Nodes[1], restored, "MGET", "a", "b")
		if client.Wait() != 0 { // only if the node took too long
			contains(t, client.Output(), "it is not known whether")
		}
	})

	t.Run("a shard is down at the decision", func(t *testing.T) {
		c, client := begin(t, 1)
		c.Nodes[1].Kill()
		c.Nodes[0].Inject("restore.agreed", "")
		equal(t, client.Wait(), 1)
		contains(t, client.Output(), "restored but for the slots 8192-16383", "by themselves")
		c.Start()
		awaitReply(t, c.Nodes[0], restored, "MGET", "a", "b")
	})
}
