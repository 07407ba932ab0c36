package e2e

import (
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// startWithMemory runs one node whose limits are the defaults for so much memory.
func startWithMemory(t *testing.T, size string) *rig.Node {
	c := rig.NewCluster(t, binary, 1)
	c.Nodes[0].Env = []string{"GOMEMLIMIT=" + size}
	return c.Start().Nodes[0]
}

func checkPeak(t *testing.T, node *rig.Node, limit int) {
	t.Helper()
	peak := peakMemory(t, node)
	if t.Logf("the node has held %d MiB", peak>>20); peak > limit && !raced {
		t.Errorf("that is more than %d MiB", limit>>20)
	}
}

func TestSlowSubscribersShareTheirMessages(t *testing.T) {
	t.Parallel()
	const messages = 500
	node, payload := startWithMemory(t, "1GiB"), strings.Repeat("x", 64<<10)
	subscribers := make([]*rig.Conn, 40)
	for i := range subscribers {
		subscribers[i] = node.Connect()
		subscribers[i].Do("SUBSCRIBE", "news")
	}
	for conn, i := node.Connect(), 0; i < messages; i++ {
		expect(t, conn.Do("PUBLISH", "news", strconv.Itoa(i)+payload), "40")
	}
	for _, subscriber := range subscribers[:3] {
		for i := range messages {
			equal(t, subscriber.Receive().Texts()[2] == strconv.Itoa(i)+payload, true)
		}
	}
	checkPeak(t, node, 200<<20)
}

func TestClientsThatHoldBuffersFitTheNodesMemory(t *testing.T) {
	t.Parallel()
	t.Run("replies that are built in memory", func(t *testing.T) {
		node := startWithMemory(t, "512MiB")
		conn, refusals := node.Connect(), 0
		const script = "local t, s = {}, ('x'):rep(200) for i = 1, 1e5 do t[i] = s end return t"
		for range 10 {
			deaf, first := node.Connect(), make([]byte, 1)
			deaf.Send("EVAL_RO", script, "0")
			_, err := deaf.Read(first)
			if must(t, err); first[0] == '-' {
				refusals++
			}
		}
		equal(t, refusals > 0, true)
		converse(t, conn, "> INCR n\n1")
	})
	t.Run("values that were replaced while they were being read", func(t *testing.T) {
		node := startWithMemory(t, "256MiB")
		conn := node.Connect()
		for i := range 40 {
			conn.Do("SETRANGE", "k", strconv.Itoa(10<<20), strconv.Itoa(i))
			deaf := node.Connect()
			deaf.Send("GET", "k")
			_, err := deaf.Read(make([]byte, 1))
			must(t, err)
			conn.Do("DEL", "k")
		}
		rig.Until(t, "some to be cut off", func() bool { return strings.Contains(node.Output(), "short of memory") })
		converse(t, conn, "> INCR n\n1")
	})
	t.Run("watched keys", func(t *testing.T) {
		node, long := startCluster(t, 1, "--max-buffer-bytes=4MiB").Nodes[0], strings.Repeat("k", 1<<20)
		watcher := node.Connect()
		watcher.Do("WATCH", long+long+long)
		late := node.Connect()
		late.Send("WATCH", long+long)
		contains(t, late.Rest(), "--max-buffer-bytes")
		watcher.Do("UNWATCH")
		rig.Until(t, "their room to be free", func() bool { return node.Number("mem_clients_normal") < 1<<20 })
	})
	t.Run("replies over HTTP", func(t *testing.T) {
		node := startCluster(t, 1, "--max-buffer-bytes=256KiB").Nodes[0]
		for conn, i := node.Connect(), 0; i < 100; i++ {
			conn.Do("LB.SUBMIT", "b", strconv.Itoa(i), "1", "META", strings.Repeat("m", 2000))
		}
		status, body := get(t, node, "/v1/boards/b/top?count=100")
		equal(t, status, http.StatusServiceUnavailable)
		contains(t, body, "--max-buffer-bytes")
	})
	t.Run("requests that are each too small to be large", func(t *testing.T) {
		node := startWithMemory(t, "256MiB")
		request := resptest.Encode("SET", "k", strings.Repeat("v", 250<<10))
		for range 900 {
			_ = node.Connect().TrySend(request[:len(request)-2]) // which fails once it is refused
		}
		rig.Until(t, "some to be refused", func() bool { return strings.Contains(node.Output(), "--max-buffer-bytes") })
		converse(t, node.Connect(), "> INCR n\n1")
		checkPeak(t, node, 256<<20)
	})
}

func TestPatternsThatMatchNothingHoldUpNobody(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	conn, other := node.Connect(), node.Connect()
	other.Do("PSUBSCRIBE", "las[t]")
	subscribe := func(pattern func(i int) string) *rig.Conn {
		subscriber, command := node.Connect(), []string{"PSUBSCRIBE"}
		for i := range 20_000 {
			command = append(command, pattern(i))
		}
		subscriber.Send(command...)
		for range command[1:] {
			subscriber.Receive()
		}
		return subscriber
	}
	indexed := subscribe(func(i int) string { return fmt.Sprintf("*room.%d.*", i) })
	// These have no literal byte, so each is tried on every message.
	wasteful := subscribe(func(i int) string { return fmt.Sprintf("*[!%d][!]", i) })
	var commands [][]string
	for i := range 3000 {
		commands = append(commands, []string{"PUBLISH", fmt.Sprint("hall.", i), "v"})
	}
	conn.Pipeline(append(commands, []string{"PUBLISH", "last", "v"}, []string{"PUBLISH", "room.12345.x", "v"})...)
	equal(t, other.Receive().Texts()[2], "last")
	equal(t, indexed.Receive().Texts()[1], "*room.12345.*")
	equal(t, wasteful.Rest(), "")
	contains(t, node.Output(), "hold up other subscribers")
}

func TestABlockedClientThatStopsSendingHearsNothing(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	for _, command := range []string{"BRPOPLPUSH a b 0", "BZPOPMIN z 0", "BLMPOP 0 1 l LEFT", "XREAD BLOCK 0 STREAMS s $", "WAIT 1 0"} {
		conn := node.Connect()
		conn.SendRaw("PING\r\n" + command + "\r\nSET behind 1\r\n")
		must(t, conn.Conn.(*net.TCPConn).CloseWrite())
		equal(t, conn.Rest(), "+PONG\r\n")
	}
	converse(t, node.Connect(), "> RPUSH a job\n1\n> MGET behind\n[nil]\n> LLEN a\n1")
}
