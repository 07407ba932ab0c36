package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// awaitProblem waits until the probe, the log and the status all name a cause.
func awaitProblem(t *testing.T, node *rig.Node, cause string) {
	t.Helper()
	rig.Until(t, "/readyz and the log to say: "+cause, func() bool {
		_, body, _ := node.Get("/readyz")
		return strings.Contains(body, cause) && strings.Contains(node.Output(), cause)
	})
	refused(t, node, cause, "status")
}

// awaitJob returns once a pop has found nothing, and sleeps.
func awaitJob(t *testing.T, node *rig.Node) *rig.Conn {
	waiter, conn := block(t, node, "BZPOPMIN", "jobs", "0"), node.Connect()
	rig.Until(t, "it to sleep", func() bool { return strings.Contains(conn.Do("CLIENT", "LIST").Text, "flags=b") })
	return waiter
}

func TestARemovedNodeSaysSo(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, quick, "--request-timeout=1s")
	leader, followers := c.Roles()
	waiter := awaitJob(t, followers[0])
	operate(t, leader, "member", "remove", followers[0].Advertise)
	contains(t, waiter.Receive().Text, "CLUSTERDOWN")
	awaitProblem(t, followers[0], "this node was removed from the cluster")
}

func TestAWaiterOnACutOffNodeIsTold(t *testing.T) {
	t.Parallel()
	c, network := startBreakable(t, "--request-timeout=1s")
	node := c.Nodes[0]
	waiter, heal := awaitJob(t, node), network.Isolate(node)
	contains(t, waiter.Receive().Text, "CLUSTERDOWN")
	heal()
	node.AwaitReady()
	waiter = awaitJob(t, node)
	c.Nodes[1].Connect().Do("ZADD", "jobs", "1", "a")
	expect(t, waiter.Receive(), `["jobs" "a" "1"]`)
}

func TestANodeWithTheWrongSecretSaysSo(t *testing.T) {
	t.Parallel()
	const right, wrong = "--cluster-secret=0123456789abcdef", "--cluster-secret=fedcba9876543210"
	c := rig.NewCluster(t, binary, 3, right)
	odd := c.Nodes[2]
	for range 2 { // before founding, and after
		odd.Flags = []string{wrong}
		for _, node := range c.Nodes {
			if node.Process == nil || !node.Running() {
				node.Start()
			}
		}
		awaitProblem(t, odd, "the peer has another cluster secret")
		odd.Kill()
		odd.Flags = []string{right}
		c.Start()
		odd.Kill()
	}
}

func TestTheCommandLineTakesWhatPeopleType(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{"--version": "zraft ", "help": "Usage: zraft <command>", "help member remove": "Usage: zraft member remove"} {
		output, code := run(t, binary, strings.Fields(args)...)
		contains(t, output, want)
		equal(t, code, 0)
	}
	node := startCluster(t, 1).Nodes[0]
	file := writeFile(t, filepath.Join(t.TempDir(), "one.csv"), "ada,1\n")
	contains(t, operate(t, node, "import", "--key", "z", file), "Imported 1 member into")
	contains(t, operate(t, node, "export", "--key", "z", file), "Exported 1 member to")
}
