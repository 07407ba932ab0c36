package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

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
