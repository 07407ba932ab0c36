package e2e

import (
	"fmt"
	"net"
	"strconv"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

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

// Celery sends SUBSCRIBE, and at once, on another connection, what leads to the message.
func TestASubscriptionBeginsBeforeItIsAnswered(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3)
	founders, others := c.Nodes[:3], c.AddShard(3)
	network := c.Proxied()
	awaitShards(t, c, 2)
	node := c.Except(append(others, rig.Leader(t, founders...))...)[0]
	subscriber, near, far := node.Connect(), node.Connect(), others[0].Connect()
	subscriber.Do("SUBSCRIBE", "task0")
	for i := range 40 { // whose channels fall to either shard
		finished, next := fmt.Sprint("task", i), fmt.Sprint("task", i+1)
		far.Pipeline([]string{"PUBLISH", next, "too early"}, []string{"PUBLISH", finished, "just in time"})
		heal := network.Add(rig.Fault{From: []*rig.Node{node}, To: c.Except(node), Hold: true})
		subscriber.Send("UNSUBSCRIBE", finished)
		subscriber.Send("SUBSCRIBE", next)
		rig.Until(t, "the node to have read both", func() bool { return near.Do("PUBSUB", "CHANNELS").String() == `["`+next+`"]` })
		near.Send("PUBLISH", next, "result")
		near.Send("PUBLISH", finished, "too late")
		heal()
		equal(t, near.Receive().Text+near.Receive().Text, "10")
		expect(t, subscriber.Receive(), `["message" "`+finished+`" "just in time"]`)
		expect(t, subscriber.Receive(), `["unsubscribe" "`+finished+`" 0]`)
		expect(t, subscriber.Receive(), `["subscribe" "`+next+`" 1]`)
		expect(t, subscriber.Receive(), `["message" "`+next+`" "result"]`)
	}
}

func TestChangesOfSubscriptionsAreAnsweredInOrder(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	const idle = 20 << 10 // what the connection that asks for INFO counts for
	conn := followers[0].Connect()
	conn.SendRaw("INCR n\r\nSUBSCRIBE a\r\nNONSENSE\r\nPSUBSCRIBE b\r\nSUBSCRIBE\r\nSUBSCRIBE a\r\nPING\r\nUNSUBSCRIBE\r\nRESET\r\n" +
		"MULTI\r\nPUBLISH a early\r\nSUBSCRIBE a\r\nEXEC\r\nUNSUBSCRIBE\r\nINCR n\r\n")
	for _, want := range []string{
		"1", `["subscribe" "a" 1]`, "ERR unknown command", `["psubscribe" "b" 2]`, "ERR wrong number", `["subscribe" "a" 2]`, `["pong" ""]`,
		`["unsubscribe" "a" 1]`, "RESET", "OK", "QUEUED", "QUEUED", `[0 ["subscribe" "a" 1]]`, `["unsubscribe" "a" 0]`, "2",
	} {
		contains(t, conn.Receive().String(), want)
	}

	t.Run("more than may wait at once", func(t *testing.T) {
		var commands [][]string
		for i := range 5000 {
			commands = append(commands, []string{"SUBSCRIBE", strconv.Itoa(i)}, []string{"UNSUBSCRIBE"})
		}
		for i, reply := range conn.Pipeline(commands...) {
			equal(t, reply.Texts()[1:], []string{strconv.Itoa(i / 2), strconv.Itoa(1 - i%2)})
		}
	})

	t.Run("before a protocol error", func(t *testing.T) {
		conn := followers[0].Connect()
		conn.SendRaw("SUBSCRIBE a\r\n*1\r\n$x\r\n")
		expect(t, conn.Receive(), `["subscribe" "a" 1]`)
		contains(t, conn.Rest(), "Protocol error")
	})

	t.Run("to a client that has stopped sending", func(t *testing.T) {
		conn := followers[0].Connect()
		conn.Send("SUBSCRIBE", "a")
		must(t, conn.Conn.(*net.TCPConn).CloseWrite())
		equal(t, conn.Rest(), "*3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n")
	})

	conn.Send("SUBSCRIBE", "unanswered")
	must(t, conn.Close())
	rig.Until(t, "all their memory to be free", func() bool {
		return followers[0].Number("mem_clients_normal") == idle && followers[0].Number("pubsub_channels") == 0
	})
}
