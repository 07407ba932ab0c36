package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// These are about subscribers whose node is behind, cut off or waiting for another shard.

// flood publishes so many messages of 100 kB.
func flood(conn *rig.Conn, channel string, messages int) {
	conn.Pipeline(slices.Repeat([][]string{{"PUBLISH", channel, strings.Repeat("x", 100_000)}}, messages)...)
}

// awaitChannels waits until a node has read the commands that leave it with so many.
func awaitChannels(t *testing.T, conn *rig.Conn, channels int) {
	t.Helper()
	rig.Until(t, "the change to begin", func() bool { return len(conn.Do("PUBSUB", "CHANNELS").Items) == channels })
}

func TestASubscriberThatWouldMissAMessageIsDisconnected(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "--max-output-bytes=1MiB", "--snapshot-bytes=64KiB", "--request-timeout=2s")
	leader, followers := c.Roles()
	node, conn := followers[0], leader.Connect()
	subscribe := func(node *rig.Node) *rig.Conn {
		subscriber := node.Connect()
		subscriber.Do("SUBSCRIBE", "news")
		return subscriber
	}
	dropped := func(watcher *rig.Conn) bool { return watcher.Do("PUBSUB", "NUMSUB", "news").Items[1].Text == "0" }

	subscribe(leader) // A follower might be sent a snapshot first, which ends its subscriptions too.
	rig.Until(t, "the slow one to go", func() bool { flood(conn, "news", 10); return dropped(conn) })
	contains(t, leader.Output(), "too many messages unread")

	watcher := node.Connect()
	subscribe(node)
	node.Signal(syscall.SIGSTOP)
	flood(conn, "news", 50)
	missed := leader.Number("raft_commit_index")
	rig.Until(t, "the log to be trimmed", func() bool { flood(conn, "news", 1); return leader.Number("raft_first_log_index") > missed })
	node.Signal(syscall.SIGCONT)
	rig.Until(t, "the one behind a snapshot to go", func() bool { return dropped(watcher) })

	node.AwaitReady()
	cutOff := subscribe(node)
	for _, other := range c.Except(node) {
		other.Kill()
	}
	equal(t, cutOff.Rest(), "")
	watcher.Send("SUBSCRIBE", "news")
	contains(t, watcher.Rest(), "-CLUSTERDOWN")
}

func TestOneClientsWaitForAShardHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	c := startShards(t, 2, "--election-timeout=20s", "--request-timeout=2m") // so that no wait for it ends by itself
	node := c.Nodes[0]
	subscriber, worker, conn := node.Connect(), block(t, node, "BLPOP", "{b}jobs", "0"), node.Connect()
	subscriber.Do("SUBSCRIBE", "{b}news")
	c.Nodes[1].Signal(syscall.SIGSTOP)

	node.Connect().Send("SUBSCRIBE", "other")
	awaitChannels(t, conn, 2)
	conn.Do("PUBLISH", "{b}news", "in time")
	expect(t, subscriber.Receive(), `["message" "{b}news" "in time"]`)

	conn.SendRaw("RPUSH {b}jobs job\r\nGET {a}\r\n")
	expect(t, worker.Receive(), `["{b}jobs" "job"]`)
}

func TestOnlyMessagesAfterItsSubscriptionCountAgainstASubscriber(t *testing.T) {
	t.Parallel()
	pattern := "*" + strings.Repeat("a", 500) + "b"
	for _, limit := range []string{"--max-output-bytes=1MiB", "--max-buffer-bytes=2MiB"} {
		t.Run(limit, func(t *testing.T) {
			c := rig.NewCluster(t, binary, 3, limit, "--request-timeout=1m")
			network := c.Proxied()
			leader, followers := c.Start().Roles()
			node, publisher := followers[0], leader.Connect()
			subscriber, watcher := node.Connect(), node.Connect()
			subscriber.Do("SUBSCRIBE", "old")

			heal := network.Isolate(node)
			publisher.Do("PUBLISH", "old", "kept")
			publisher.Do("PUBLISH", strings.Repeat("a", 100_000), "too much for the pattern")
			flood(publisher, "new", 50)
			subscriber.Send("PSUBSCRIBE", pattern)
			subscriber.Send("SUBSCRIBE", "new")
			awaitChannels(t, watcher, 2)
			watcher.Send("PUBLISH", "new", "first")
			heal()
			expect(t, subscriber.Receive(), `["message" "old" "kept"]`)
			expect(t, subscriber.Receive(), `["psubscribe" "`+pattern+`" 2]`)
			expect(t, subscriber.Receive(), `["subscribe" "new" 3]`)
			expect(t, subscriber.Receive(), `["message" "new" "first"]`)
		})
	}
}

func TestASubscriberThatIsOwedMoreThanCanBeHeldIsDisconnected(t *testing.T) {
	t.Parallel()
	c := startShards(t, 2, "--max-output-bytes=1MiB", "--election-timeout=20s", "--request-timeout=2m")
	node := c.Nodes[0]
	subscriber, conn := node.Connect(), node.Connect()
	c.Nodes[1].Signal(syscall.SIGSTOP) // for which the change waits
	subscriber.Send("SUBSCRIBE", "{b}news")
	awaitChannels(t, conn, 1)
	flood(conn, "{b}news", 20)
	c.Nodes[1].Signal(syscall.SIGCONT)
	if rest := subscriber.Rest(); strings.Contains(rest, "message") {
		t.Errorf("got messages behind a gap: %.100q", rest)
	}
	rig.Until(t, "the cause in the log", func() bool { return strings.Contains(node.Output(), "too many messages unread") })
}

func TestAChangeOfSubscriptionsWaitsForASlowShard(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1)
	c.AddShard(1)
	network := c.Proxied()
	awaitShards(t, c, 2)
	subscriber, far := c.Nodes[0].Connect(), c.Nodes[1].Connect()
	subscriber.Do("SUBSCRIBE", "{a}old")
	network.Add(rig.Fault{From: c.Nodes[1:], To: c.Nodes[:1], Delay: 10 * time.Millisecond}) // about 3 MB a second
	flood(far, "{a}other", 75)
	far.Pipeline([]string{"PUBLISH", "{a}old", "owed"}, []string{"PUBLISH", "{a}new", "too early"})
	subscriber.SendRaw("UNSUBSCRIBE\r\nSUBSCRIBE {a}new\r\n")
	expect(t, subscriber.Receive(), `["message" "{a}old" "owed"]`)
	expect(t, subscriber.Receive(), `["unsubscribe" "{a}old" 0]`)
	expect(t, subscriber.Receive(), `["subscribe" "{a}new" 1]`)
	far.Do("PUBLISH", "{a}new", "first")
	expect(t, subscriber.Receive(), `["message" "{a}new" "first"]`)
}

func TestBeingCutOffEndsOnlyTheSubscriptionsOfThatTime(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3, "--request-timeout=2s")
	network := c.Proxied()
	_, followers := c.Start().Roles()
	node := followers[0]
	former, subscriber := node.Connect(), node.Connect()
	former.Pipeline([]string{"SUBSCRIBE", "news"}, []string{"RESET"})
	subscriber.Do("SUBSCRIBE", "news")
	for range 2 {
		heal := network.Isolate(node)
		equal(t, subscriber.Rest(), "")
		rig.Until(t, "a subscription that begins as the node returns", func() bool {
			subscriber = node.Connect()
			subscriber.Send("SUBSCRIBE", "news")
			heal()
			return subscriber.Receive().Kind != '-'
		})
		followers[1].Connect().Do("PUBLISH", "news", "back")
		expect(t, subscriber.Receive(), `["message" "news" "back"]`)
	}
	expect(t, former.Do("PING"), "PONG")
}

func TestASubscriptionMayWaitForItsNodesSplit(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 1, "--request-timeout=1m").Start()
	old, newNode := c.Nodes[0], c.AddShard(1)[0]
	var subscriber *rig.Conn
	splitAfter(t, old, []*rig.Node{newNode}, func() {
		subscriber = newNode.Connect()
		subscriber.Send("SUBSCRIBE", "{b}news")
		awaitChannels(t, newNode.Connect(), 1)
	})
	expect(t, subscriber.Receive(), `["subscribe" "{b}news" 1]`)
	old.Connect().Do("PUBLISH", "{b}news", "first")
	expect(t, subscriber.Receive(), `["message" "{b}news" "first"]`)
}
