package e2e

import (
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// framingCases end with the server closing the connection. Redis answers each the same way.
var framingCases = []struct{ send, want string }{
	{"*1\r\n$9223372036854775807\r\n", "-ERR Protocol error: invalid bulk length\r\n"},
	{"*9223372036854775807\r\n", "-ERR Protocol error: invalid multibulk length\r\n"},
	{"*1\r\n$-1\r\n", "-ERR Protocol error: invalid bulk length\r\n"},
	{"*x\r\n", "-ERR Protocol error: invalid multibulk length\r\n"},
	{"PING\r\n*1\r\n:1\r\n", "+PONG\r\n-ERR Protocol error: expected '$', got ':'\r\n"},
	{"*0\r\n*-1\r\n\r\n   \r\nPING\nQUIT\r\nPING\r\n", "+PONG\r\n+OK\r\n"},
	{"echo \"a\\x41\\n\\q b\"\r\nECHO 'it\\'s \\n'\r\n\tECHO\t\"\"\r\nECHO a\"b c\"\r\nQUIT\r\n",
		"$6\r\naA\nq b\r\n$7\r\nit's \\n\r\n$0\r\n\r\n$4\r\nab c\r\n+OK\r\n"},
	{"ECHO \"open\r\n", "-ERR Protocol error: unbalanced quotes in request\r\n"},
	{"ECHO \"a\"b\r\n", "-ERR Protocol error: unbalanced quotes in request\r\n"},
	{strings.Repeat("a", 64<<10+2), "-ERR Protocol error: too big inline request\r\n"},
	{"*2\r\n$4\r\nNO\r\n\r\n$3\r\na\nb\r\nQUIT\r\n", "-ERR unknown command 'NO  ', with args beginning with: 'a b' \r\n+OK\r\n"},
}

func checkFraming(t *testing.T, addr string) {
	for _, tt := range framingCases {
		conn := rig.Connect(t, addr, "")
		conn.SendRaw(tt.send)
		if got := conn.Rest(); got != tt.want {
			t.Errorf("%.60q gives %q, want %q", tt.send, got, tt.want)
		}
	}
}

func TestFraming(t *testing.T) {
	t.Parallel()
	checkFraming(t, startCluster(t, 1).Nodes[0].RESP)
	t.Run("as in Redis", func(t *testing.T) {
		need(t, "redis-server", "--version")
		_, addr := rig.StartRedis(t, t.TempDir())
		checkFraming(t, addr)
	})
}

func TestHalfACommandDoesNotHoldUpTheOneBefore(t *testing.T) {
	t.Parallel()
	conn := startCluster(t, 1).Nodes[0].Connect()
	second := resptest.Encode("ZCARD", "z")
	conn.SendRaw(resptest.Encode("ZADD", "z", "1", "a") + second[:9])
	expect(t, conn.Receive(), "1")
	conn.SendRaw(second[9:])
	expect(t, conn.Receive(), "1")
}

func TestNothingRunsAfterQuit(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	conn := node.Connect()
	if conn.SendRaw("SET a 1\r\nQUIT\r\nSET b 1\r\n"); conn.Rest() != "+OK\r\n+OK\r\n" {
		t.Error("wrong replies")
	}
	converse(t, node.Connect(), "> KEYS *\n[\"a\"]")
}

// Many clients write a whole pipeline before they read. This one is far larger
// than the sockets' buffers.
func TestAHugePipelineDoesNotDeadlock(t *testing.T) {
	t.Parallel()
	conn := startCluster(t, 1).Nodes[0].Connect()
	const n = 3000
	text := strings.Repeat("x", 10_000)
	conn.SendRaw(strings.Repeat(resptest.Encode("ECHO", text), n))
	for range n {
		if conn.Receive().Text != text {
			t.Fatal("a reply is garbled")
		}
	}
}
