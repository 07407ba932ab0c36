package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

func TestHalfAMillionMembersInOneCommand(t *testing.T) {
	c := startCluster(t, 3)
	leader, followers := c.Roles()
	term, l := leader.Info("raft_term"), startLoad(t, 1, c.Nodes...)
	args := []string{"ZADD", "big"}
	for i := range 500_000 {
		args = append(args, strconv.Itoa(i*7919%500_000), fmt.Sprintf("player:%07d", i))
	}
	expect(t, followers[0].Connect().Do(args...), "500000")
	l.finish(leader)
	equal(t, leader.Info("raft_term"), term)
}

func TestRequestsPastTheLimitsAreRefusedAtOnce(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	for send, want := range map[string]string{
		"*2000001\r\n":                        "the limit is 2000000 arguments",
		"*2\r\n$3\r\nGET\r\n$33554430\r\n":    "the limit is 33554432 bytes in a request",
		"GET " + strings.Repeat("k", 1<<16+1): "too big inline request",
	} {
		conn := node.Connect()
		conn.SendRaw(send)
		contains(t, conn.Rest(), want)
	}

	conn, value := node.Connect(), strings.Repeat("v", 17<<20)
	replies := conn.Pipeline([]string{"MULTI"}, []string{"SET", "a", value}, []string{"SET", "b", value}, []string{"EXEC"})
	contains(t, replies[2].Text+replies[3].Text, "transaction is too large", "EXECABORT")
	conn.Do("SET", strings.Repeat("a", 5000), "v")
	converse(t, conn, `
		> ZADD z 1 a
		1
		> ZRANDMEMBER z -9223372036854775807
		ERR value is out of range, a negative count must be at least -1000000
		> KEYS `+strings.Repeat("a*", 500)+`b
		[]
		> DBSIZE
		2`)
}

func TestAnHTTPRequestOnTheRESPPortRunsNothing(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	for _, head := range []string{"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n", "PUT /x HTTP/1.0\r\n\r\n", "GET /k HTTP/1.1\r\n"} {
		conn := node.Connect()
		conn.SendRaw(head + "SET k v\r\n")
		equal(t, conn.Rest(), "")
	}
	converse(t, node.Connect(), "> DBSIZE\n0")
}

func TestTenThousandClients(t *testing.T) {
	var files syscall.Rlimit
	if must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files)); files.Cur < 10_200 {
		cannotRun(t, "10,200 files must be allowed open: raise ulimit -n")
	}
	node := startCluster(t, 1).Nodes[0]
	conns := []*rig.Conn{node.Connect()}
	rig.Until(t, "probes to be gone", func() bool { return strings.Contains(conns[0].Do("INFO").Text, "connected_clients:1\r") })
	for len(conns) < 10_000 {
		conns = append(conns, node.Connect())
	}
	for _, conn := range conns {
		conn.Send("INCR", "n")
	}
	for _, conn := range conns {
		equal(t, conn.Receive().Kind, ':')
	}
	equal(t, node.Connect().Rest(), "-ERR max number of clients reached\r\n")
	converse(t, conns[0], "> GET n\n\"10000\"")
}

func TestAClientThatDoesNotReadIsCutOff(t *testing.T) {
	node := startCluster(t, 1, "--max-output-bytes=1MiB", "--output-timeout=500ms").Nodes[0]
	conn, deaf := node.Connect(), node.Connect()
	fill(conn, "z", 50_000)
	id := deaf.Do("CLIENT", "ID").Text
	deaf.SendRaw(strings.Repeat(resptest.Encode("ZRANGE", "z", "0", "-1", "WITHSCORES"), 1000)) // a gigabyte
	rig.Until(t, "it to be cut off", func() bool {
		// Beside what is rendered, that counts the frozen views of one turn's replies, which take about 2 MiB.
		if held := node.Number("mem_clients_normal"); held > 4<<20 {
			t.Fatalf("the node holds %d bytes for its clients", held)
		}
		converse(t, conn, "> ZINCRBY z 0 m7\n\"7\"")
		return conn.Do("CLIENT", "LIST", "ID", id).Text == ""
	})
	contains(t, node.Output(), "--output-timeout")
}

func TestLargeRequestsShareOneBudget(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1, "--max-buffer-bytes=3MiB").Nodes[0]
	request := resptest.Encode("SET", "k", strings.Repeat("v", 2<<20))
	first, second := node.Connect(), node.Connect()
	first.SendRaw(request[:len(request)-2])
	rig.Until(t, "it to be held", func() bool { return node.Number("mem_clients_normal") > 3<<19 })
	second.SendRaw(request)
	contains(t, second.Rest(), "too many large requests")
	first.SendRaw("\r\n")
	expect(t, first.Receive(), "OK")
}

func TestMaxMemory(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3, "--max-memory=100KiB")
	c.Nodes[2].Flags = []string{"--max-memory=0"} // a replica with another limit must not differ
	conn, unlimited := c.Start().Nodes[0].Connect(), c.Nodes[2].Connect()
	converse(t, conn, "> MULTI\nOK\n> SET queued early\nQUEUED")
	waiter := block(t, c.Nodes[0], "BLMOVE", "jobs", "taken", "LEFT", "LEFT", "0")
	fill(unlimited, "big", 5000)
	c.AwaitEqual()
	converse(t, conn, `
		> EXEC
		EXECABORT Transaction discarded because of: OOM …
		> EVAL "return 1" 1 jobs
		1
		> ZADD big 1 more
		OOM command not allowed when used memory > 'maxmemory'.
		> ZREM big m1
		1
		> ZCARD big
		4999
		> CONFIG GET maxmemory
		["maxmemory" "102400"]`)
	replies := conn.Pipeline([]string{"SET", "a", "1"}, []string{"DEL", "big"}, []string{"SET", "b", "1"}, []string{"KEYS", "*"})
	equal(t, fmt.Sprint(replies[1:]), `[1 OK ["b"]]`)
	conn.Do("RPUSH", "jobs", "job")
	expect(t, waiter.Receive(), `"job"`)
	c.AwaitEqual()
}

func TestAClientThatHangsGivesTheBudgetBack(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1, "--max-buffer-bytes=3MiB", "--output-timeout=500ms").Nodes[0]
	request := resptest.Encode("SET", "k", strings.Repeat("v", 2<<20))
	for _, unfinished := range []string{request[:len(request)-2], "MULTI\r\n" + resptest.Encode("SET", "k", strings.Repeat("v", 1<<20))} {
		conn := node.Connect()
		conn.SendRaw(unfinished)
		contains(t, conn.Rest(), "left unfinished for too long (--output-timeout)")
		must(t, conn.Close())
		rig.Until(t, "the budget", func() bool { return node.Number("mem_clients_normal") < 1<<19 })
		conn = node.Connect()
		conn.SendRaw(request)
		expect(t, conn.Receive(), "OK")
	}
}

func TestAPipelineThatIsSentBeforeAnyReplyIsRead(t *testing.T) {
	t.Parallel()
	const commands = 12_000
	echo := resptest.Encode("ECHO", strings.Repeat("v", 10_000)) // 120 MB each way
	conn := startCluster(t, 1).Nodes[0].Connect()
	conn.SendRaw(strings.Repeat(echo, commands))
	for range commands {
		equal(t, len(conn.Receive().Text), 10_000)
	}

	node := startCluster(t, 1, "--max-output-bytes=1MiB", "--max-buffer-bytes=8MiB").Nodes[0]
	conn = node.Connect()
	conn.SendRaw(strings.Repeat(echo, commands/2))
	reply := conn.Receive()
	for len(reply.Text) == 10_000 {
		reply = conn.Receive()
	}
	contains(t, reply.Text, "ERR", "--max-buffer-bytes")
	must(t, conn.Close())
	rig.Until(t, "a line in the log", func() bool { return strings.Contains(node.Output(), "--max-buffer-bytes") })
}

func TestAClientThatSendsButNeverReadsIsCutOff(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1, "--output-timeout=1s", "--max-buffer-bytes=16MiB").Nodes[0]
	waiter, conn := block(t, node, "BLPOP", "jobs", "0"), node.Connect()
	conn.Do("SET", "k", strings.Repeat("v", 1<<20))
	conn.SendRaw(strings.Repeat("GET k\r\n", 200))
	rig.Until(t, "it to be cut off", func() bool {
		_ = conn.TrySend("PING\r\n")
		waiter.SendRaw("\r\n") // which a full budget must not end
		return strings.Contains(node.Output(), "--output-timeout")
	})
	node.Connect().Do("RPUSH", "jobs", "j")
	expect(t, waiter.Receive(), `["jobs" "j"]`)
}
