package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/internal/rig"
)

// spread writes so many keys, which fall into all slots.
func spread(conn *rig.Conn, keys int) {
	var commands [][]string
	for i := range keys {
		commands = append(commands, []string{"SET", fmt.Sprint("key:", i), strconv.Itoa(i)})
	}
	conn.Pipeline(commands...)
}

// checkSpread insists that a node can read what spread wrote.
func checkSpread(t *testing.T, node *rig.Node, keys int) {
	t.Helper()
	names, want := []string{"MGET"}, []string{}
	for i := range keys {
		names, want = append(names, fmt.Sprint("key:", i)), append(want, strconv.Itoa(i))
	}
	if got := node.Connect().Do(names...); !slices.Equal(got.Texts(), want) {
		t.Errorf("%s has %.200s", node, got)
	}
}

// awaitShards waits until all nodes know of so many, and the split is over.
func awaitShards(t *testing.T, c *rig.Cluster, shards int) {
	t.Helper()
	for _, node := range c.Start().Nodes {
		rig.Until(t, node.String()+" to know all shards", func() bool {
			return node.Number("raft_shards") == shards && node.Number("raft_members") == len(node.Peers)
		})
	}
}

func start(nodes ...*rig.Node) {
	for _, node := range nodes {
		node.Start()
	}
}

func kill(nodes ...*rig.Node) {
	for _, node := range nodes {
		node.Kill()
	}
}

func TestClientsDoNotNoticeASplit(t *testing.T) {
	t.Parallel()
	const keys = 3000
	c := startCluster(t, 3, "--snapshot-bytes=64KiB")
	conn := c.Nodes[0].Connect()
	spread(conn, keys)
	sha := conn.Do("SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])").Text

	// Of the tags, a is in slot 15495 and b in slot 3300.
	watchers, waiters := map[string]*rig.Conn{}, map[string]*rig.Conn{}
	for _, tag := range []string{"{a}", "{b}"} {
		watchers[tag], waiters[tag] = c.Nodes[1].Connect(), block(t, c.Nodes[1], "BLPOP", tag+"jobs", "0")
		watchers[tag].Do("WATCH", tag+"watched")
	}
	reader := block(t, c.Nodes[2], "XREAD", "BLOCK", "0", "STREAMS", "{a}events", "$")
	subscriber := rig.Leader(t, c.Nodes...).Connect() // A follower might be sent a snapshot, which ends its subscriptions.
	subscriber.Do("SUBSCRIBE", "{a}news")
	page := conn.Do("SCAN", "0", "MATCH", "key:*", "COUNT", "1000")
	l := startLoad(t, 4, c.Nodes...)

	group := c.AddShard(3)
	awaitShards(t, c, 2)
	for _, node := range group { // as in an upgrade
		l.progress()
		node.Stop()
		c.Start()
	}
	t.Logf("the longest write took %v", l.finish(c.Nodes[3]))

	for _, node := range c.Nodes {
		checkSpread(t, node, keys)
	}
	met := page.Items[1].Texts()
	for page.Items[0].Text != "0" {
		page = c.Nodes[4].Connect().Do("SCAN", page.Items[0].Text, "MATCH", "key:*", "COUNT", "700")
		met = append(met, page.Items[1].Texts()...)
	}
	equal(t, len(slices.Compact(slices.Sorted(slices.Values(met)))), keys)
	expect(t, conn.Do("DBSIZE"), strconv.Itoa(keys+len(l.clients)))
	for _, node := range []*rig.Node{c.Nodes[0], c.Nodes[3]} {
		rig.Until(t, "each side to hold half", func() bool {
			held, _, _ := strings.Cut(strings.TrimPrefix(node.Info("db0"), "keys="), ",")
			n, _ := strconv.Atoi(held)
			return n > keys*45/100 && n < keys*55/100
		})
	}

	other := c.Nodes[5].Connect()
	for tag, waiter := range waiters {
		expect(t, other.Do("EVALSHA", sha, "1", tag+"n"), "1")
		other.Do("RPUSH", tag+"jobs", "job")
		expect(t, waiter.Receive(), fmt.Sprintf(`["%sjobs" "job"]`, tag))
	}
	other.Do("SET", "{b}watched", "changed")
	converse(t, watchers["{a}"], "> MULTI\nOK\n> INCR {a}n\nQUEUED\n> EXEC\n[2]")
	converse(t, watchers["{b}"], "> MULTI\nOK\n> INCR {b}n\nQUEUED\n> EXEC\nnil")
	other.Pipeline([]string{"XADD", "{a}events", "1-1", "k", "v"}, []string{"PUBLISH", "{a}news", "split"})
	contains(t, reader.Receive().String(), "1-1")
	expect(t, subscriber.Receive(), `["message" "{a}news" "split"]`)

	kill(c.Nodes...)
	checkSpread(t, c.Start().Nodes[4], keys)
	c.AwaitEqual()
}

func TestGroupsThatStartTogetherTakeTurns(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1, quick)
	for range 3 {
		c.AddShard(1)
	}
	awaitShards(t, c, 4)
	var slots []string
	for _, node := range c.Nodes {
		slots = append(slots, node.Info("raft_slots"))
	}
	slices.Sort(slots)
	equal(t, slots, []string{"0-4095", "12288-16383", "4096-8191", "8192-12287"})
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

// splitAfter starts a group, and calls meanwhile just before the split is decided.
func splitAfter(t *testing.T, old *rig.Node, group []*rig.Node, meanwhile func()) {
	t.Helper()
	old.Inject("split.ready", "hang")
	start(group...)
	rig.Until(t, "the split to be ready", func() bool { return strings.Contains(old.Output(), "a new shard has caught up") })
	meanwhile()
	old.Inject("split.ready", "")
	rig.Until(t, "the split to be decided", func() bool { return old.Number("raft_shards") == 2 })
}

func TestANewShardsNodeThatMissedItsSplitCatchesUp(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, quick, "--snapshot-bytes=4KiB").Start()
	old, group := c.Nodes[0], c.AddShard(3)
	spread(old.Connect(), 200)
	splitAfter(t, old, group, func() { group[0].Kill() })
	rig.Until(t, "the split to be over", func() bool { return old.Number("raft_members") == 1 })
	operate(t, old, "snapshot")

	group[0].Start()
	group[0].AwaitReady()
	group[1].Kill()
	group[1].Wipe()
	awaitShards(t, c, 2)
	c.AwaitEqual()
	checkSpread(t, group[0], 200)
}

func TestASplitOutlastsARecovery(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, quick).Start()
	old, newNode := c.Nodes[0], c.AddShard(1)[0]
	spread(old.Connect(), 200)
	splitAfter(t, old, []*rig.Node{newNode}, func() { newNode.Kill() })
	old.Kill()
	operate(t, old, "recover", "--data-dir", old.Dir)
	awaitShards(t, c, 2)
	checkSpread(t, old, 200)
}

func TestAGroupThatGoesAwayLosesItsTurn(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, "--election-timeout=100ms").Start()
	old, absent := c.Nodes[0], c.AddShard(1)[0]
	old.Inject("split.following", "hang")
	absent.Start()
	rig.Until(t, "it to follow", func() bool { return strings.Contains(absent.Output(), "following the largest shard") })
	absent.Kill()
	old.Inject("split.following", "")
	next := c.AddShard(1)[0]
	next.Start()
	next.AwaitReady()
	awaitShards(t, c, 3)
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
