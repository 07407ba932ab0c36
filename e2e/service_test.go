package e2e

import (
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestANodeUnderSystemd(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 2, quick)
	node, path := c.Nodes[0], filepath.Join(t.TempDir(), "notify")
	manager, err := net.ListenPacket("unixgram", path)
	must(t, err)
	defer manager.Close()
	await := func(text string) {
		t.Helper()
		must(t, manager.SetDeadline(time.Now().Add(rig.Timeout)))
		for message := ""; !strings.HasPrefix(message, text); {
			buf := make([]byte, 4096)
			n, _, err := manager.ReadFrom(buf)
			must(t, err)
			message = string(buf[:n])
		}
	}
	node.Env = []string{"NOTIFY_SOCKET=" + path}
	node.Start()
	await("READY=1\nSTATUS=not ready: waiting to found") // or the second node might never be started
	c.Start()
	await("READY=1\nSTATUS=ready")

	node.Signal(syscall.SIGHUP)
	converse(t, node.Connect(), "> INCR n\n1")
	node.Stop()
	await("STOPPING=1")
}

// startListed runs three nodes that go by a members file, and returns what rewrites that.
func startListed(t *testing.T) (c *rig.Cluster, list func(...*rig.Node)) {
	file := filepath.Join(t.TempDir(), "members")
	list = func(nodes ...*rig.Node) {
		var text string
		for _, node := range nodes {
			text += fmt.Sprintln(node.Advertise)
		}
		writeFile(t, file, text)
	}
	c = rig.NewCluster(t, binary, 3, quick, "--members-file", file)
	list(c.Nodes...)
	return c.Start(), list
}

func TestANodeSaysThatMostVotersWereStruckOff(t *testing.T) {
	t.Parallel()
	c, list := startListed(t)
	kill(c.Nodes...)
	list(c.Nodes[0])
	c.Nodes[0].Start()
	rig.Until(t, "the reason", func() bool {
		_, body, _ := c.Nodes[0].Get("/readyz")
		return strings.Contains(body, "this data has 3 voters") && strings.Contains(body, "Raise replicas to 3")
	})
	list(c.Nodes...)
	c.Start()
}
