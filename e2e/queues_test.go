package e2e

import (
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestWaitingForListsAndStreams(t *testing.T) {
	t.Parallel()
	leader, followers := startCluster(t, 3).Roles()
	node, conn := followers[0], followers[1].Connect()

	first, second := block(t, node, "BLMOVE", "a", "b", "LEFT", "RIGHT", "0"), block(t, node, "BRPOP", "b", "0")
	scored := block(t, node, "BZPOPMIN", "a", "0")
	conn.Do("EVAL", "redis.call('rpush', 'a', 'job')", "0")
	expect(t, first.Receive(), `"job"`)
	expect(t, second.Receive(), `["b" "job"]`)
	conn.Do("ZADD", "a", "1", "m")
	expect(t, scored.Receive(), `["a" "m" "1"]`)

	conn.Do("XADD", "events", "1-1", "old", "entry")
	readers := []*rig.Conn{block(t, node, "XREAD", "BLOCK", "0", "STREAMS", "none", "events", "+", "$"), block(t, node, "XREAD", "BLOCK", "0", "STREAMS", "events", "1-1")}
	popper := block(t, node, "BLMPOP", "0", "1", "jobs", "RIGHT", "COUNT", "2")
	leader.Kill()
	conn.Pipeline([]string{"XADD", "events", "1-*", "new", "entry"}, []string{"RPUSH", "jobs", "x", "y", "z"})
	for _, reader := range readers {
		expect(t, reader.Receive(), `[["events" [["1-2" ["new" "entry"]]]]]`)
	}
	expect(t, popper.Receive(), `["jobs" ["z" "y"]]`)

	operator := node.Connect()
	for reason, want := range map[string]string{"TIMEOUT": "nil", "ERROR": "UNBLOCKED client unblocked via CLIENT UNBLOCK"} {
		id := first.Do("CLIENT", "ID").Text
		first.Send("BLPOP", "nothing", "0")
		rig.Until(t, "it to be unblocked", func() bool { return operator.Do("CLIENT", "UNBLOCK", id, reason).Text == "1" })
		expect(t, first.Receive(), want)
	}
	conn.SendRaw("CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nCLIENT REPLY OFF\r\nINCR n\r\nBLPOP jobs 0\r\nNONSENSE\r\nCLIENT REPLY ON\r\n")
	equal(t, conn.Receive().Text+conn.Receive().Text, "2OK")
	converse(t, conn, `
		> XREAD BLOCK 20 STREAMS events $
		nil
		> XREADGROUP GROUP g c STREAMS events >
		ERR unknown command 'xreadgroup': zraft's streams have no consumer groups…`)
}

func TestMessagesReachEveryNodeInOrder(t *testing.T) {
	t.Parallel()
	leader, followers := startCluster(t, 3).Roles()
	plain, pushed, publisher := followers[0].Connect(), followers[1].Connect(), followers[0].Connect()
	publisher.Do("PUBLISH", "news", "too early")
	converse(t, plain, `
		> SUBSCRIBE news
		["subscribe" "news" 1]
		> GET k
		ERR Can't execute 'get': only (P|S)SUBSCRIBE / …
		> PING
		["pong" ""]`)
	converse(t, pushed, "> HELLO 3\n…\n> PSUBSCRIBE n*\n[\"psubscribe\" \"n*\" 1]\n> SSUBSCRIBE news\n[\"ssubscribe\" \"news\" 1]")
	pushed.Send("BLPOP", "nothing", "0") // which holds up no message
	for i := range 60 {
		if i == 30 {
			leader.Kill()
		}
		switch text := strconv.Itoa(i); i % 3 {
		case 0:
			expect(t, publisher.Do("PUBLISH", "news", text), "1")
		case 1:
			expect(t, publisher.Pipeline([]string{"MULTI"}, []string{"PUBLISH", "news", text}, []string{"EXEC"})[2], "[1]")
		case 2:
			expect(t, publisher.Do("EVAL", "return redis.call('publish', 'news', ARGV[1])", "0", text), "0")
		}
	}
	converse(t, publisher, "> PUBSUB NUMSUB news\n[\"news\" 1]\n> PUBSUB CHANNELS\n[\"news\"]\n> SPUBLISH news last\n0")
	plain.Send("UNSUBSCRIBE")
	for i := range 60 {
		expect(t, plain.Receive(), `["message" "news" "`+strconv.Itoa(i)+`"]`)
		expect(t, pushed.Receive(), `["pmessage" "n*" "news" "`+strconv.Itoa(i)+`"]`)
	}
	expect(t, plain.Receive(), `["unsubscribe" "news" 0]`)
	equal(t, pushed.Receive().Raw, ">3\r\n$8\r\nsmessage\r\n$4\r\nnews\r\n$4\r\nlast\r\n")
	expect(t, plain.Do("GET", "k"), "nil")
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
	flood := func(n int) {
		for range n {
			conn.Do("PUBLISH", "news", strings.Repeat("x", 100_000))
		}
	}
	dropped := func(watcher *rig.Conn) bool { return watcher.Do("PUBSUB", "NUMSUB", "news").Items[1].Text == "0" }

	subscribe(leader) // A follower might be sent a snapshot first, which ends its subscriptions too.
	rig.Until(t, "the slow one to go", func() bool { flood(10); return dropped(conn) })
	contains(t, leader.Output(), "too many messages unread")

	watcher := node.Connect()
	subscribe(node)
	node.Signal(syscall.SIGSTOP)
	flood(50)
	node.Signal(syscall.SIGCONT)
	rig.Until(t, "the one behind a snapshot to go", func() bool { return dropped(watcher) })

	node.AwaitReady()
	cutOff := subscribe(node)
	for _, other := range c.Except(node) {
		other.Kill()
	}
	equal(t, cutOff.Rest(), "")
}
