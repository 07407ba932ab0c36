package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/internal/rig"
)

// operate runs an operator command that should succeed, and returns its output.
func operate(t *testing.T, node *rig.Node, args ...string) string {
	t.Helper()
	output, code := run(t, binary, append(args, "--addr", node.RESP, "--password="+node.Password)...)
	if code != 0 {
		t.Fatalf("zraft %s exits with %d: %s", args, code, output)
	}
	return output
}

// refused runs an operator command that should fail with a message.
func refused(t *testing.T, node *rig.Node, message string, args ...string) (output string) {
	t.Helper()
	output, code := run(t, binary, append(args, "--addr", node.RESP, "--password="+node.Password)...)
	if code == 0 || !strings.Contains(output, message) {
		t.Errorf("zraft %s exits with %d and says %q, want %q", args, code, output, message)
	}
	return output
}

func TestOperatorCommands(t *testing.T) {
	c := startGuarded(t, 3)
	leader, followers := c.Roles()
	node, l := followers[0], startLoad(t, 2, followers[0])

	contains(t, operate(t, node, "status"), leader.Advertise+"   leader     ready", "LAG", "VERSION")
	var overview cluster.Overview
	must(t, json.Unmarshal([]byte(operate(t, node, "status", "--json")), &overview))
	equal(t, [2]string{overview.Leader, fmt.Sprint(len(overview.Members))}, [2]string{leader.Advertise, "3"})
	contains(t, operate(t, node, "snapshot"), "has a snapshot")
	equal(t, node.Number("raft_snapshot_index") > 0, true)
	contains(t, operate(t, node, "verify"), "All 3 replicas agree")
	contains(t, operate(t, node, "transfer", followers[1].Info("raft_node_id")), followers[1].Advertise+" leads")
	refused(t, node, `no member has the ID or raft address "nobody"`, "transfer", "nobody")

	leader.Kill()
	contains(t, operate(t, node, "status"), "unreachable")
	refused(t, node, "1 of 3 replicas could not be checked", "verify")
	refused(t, node, "not a majority", "member", "remove", node.Advertise)
	operate(t, node, "member", "remove", leader.Advertise)
	operate(t, node, "member", "remove", followers[1].Advertise) // which leads, and goes on running
	refused(t, node, "is the only voter", "member", "remove", node.Advertise)
	l.finish(node)

	rig.Until(t, "the removed node to be unready", func() bool { return followers[1].Info("raft_ready") == "0" })
	leader.Start()
	leader.AwaitReady()
	equal(t, node.Number("raft_members"), 2)
	followers[1].Stop()
	c.Start()
	contains(t, operate(t, node, "verify"), "All 3 replicas agree")

	refused(t, &rig.Node{RESP: node.RESP}, "needs a password", "status")
	refused(t, &rig.Node{RESP: node.RESP, Password: "wrong"}, "does not accept the password", "status")
	refused(t, &rig.Node{RESP: node.RESP, Password: readOnlyPassword}, "NOPERM", "transfer")
	refused(t, &rig.Node{RESP: rig.FreeAddr()}, "cannot reach a node", "status")
}

func TestVerifyNoticesADifference(t *testing.T) {
	c, network := startBreakable(t)
	leader, followers := c.Roles()
	followers[1].Inject("deduplication", "off")
	l := startLoad(t, 2, followers[0])
	heal := network.Add(rig.Fault{From: []*rig.Node{leader}, To: followers[:1], DropReplies: true, Delay: resendDelay})
	l.progress()
	heal()
	refused(t, leader, "the replicas differ", "verify")
}

func TestOperatorCommandsOverTLS(t *testing.T) {
	t.Parallel()
	ca := rig.NewAuthority(t)
	cert, key := ca.Issue("node", "zraft")
	node := rig.NewCluster(t, binary, 1, "--tls-cert", cert, "--tls-key", key).Nodes[0]
	node.Start()
	node.Connect()
	contains(t, operate(t, node, "verify", "--tls-ca", ca.File), "agree")
	refused(t, node, "certificate", "status", "--tls")
	refused(t, node, "--tls", "status")
}

func TestAReadReplica(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1)
	voter, replica := c.Nodes[0], c.Add()
	replica.Flags = []string{"--non-voter", "--request-timeout=500ms"}
	c.Start()
	conn := replica.Connect()
	converse(t, conn, "> ZADD z 1 a\n1\n> ZCARD z\n1")
	contains(t, operate(t, replica, "status"), "non-voter")
	refused(t, replica, "has no vote", "transfer", replica.Advertise)
	c.AwaitEqual()
	voter.Kill()
	converse(t, conn, "> ZCARD z\nCLUSTERDOWN …\n> READONLY\nOK\n> ZCARD z\n1\n> READWRITE\nOK\n> ZCARD z\nCLUSTERDOWN …")

	replica.Stop()
	replica.Flags = nil
	equal(t, c.Start().Nodes[0].Number("raft_voters"), 2)
	replica.Stop()
	replica.Flags = []string{"--non-voter"}
	equal(t, c.Start().Nodes[0].Number("raft_voters"), 1)
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	source, dir := startCluster(t, 3).Nodes[1], t.TempDir()
	conn := source.Connect()
	fill(conn, "big", 200_000)
	converse(t, conn, "> HSET h f v\n1\n> SELECT 9\nOK\n> SET s v EXAT 4102444800\nOK")
	l, file := startLoad(t, 2, source), filepath.Join(dir, "backup")
	operate(t, source, "backup", file)
	l.finish(source)
	for range 3 {
		operate(t, source, "backup", dir, "--keep", "2")
	}
	files, err := os.ReadDir(dir)
	must(t, err)
	equal(t, len(files), 3)
	refused(t, source, "cannot write", "backup", filepath.Join(dir, "missing", "backup"))

	c := startCluster(t, 3, "--snapshot-bytes=256KiB") // so that snapshots catch the upload halfway
	target, whole := c.Nodes[0], readFile(t, file)
	for _, bad := range []string{"", "member,score\n", whole[:len(whole)-1], whole[:999] + "?" + whole[1000:], whole + "\n"} {
		refused(t, target, "nothing was changed", "restore", writeFile(t, file+".bad", bad))
	}
	converse(t, target.Connect(), "> ZRAFT UPLOAD x 0 junk\nOK\n> ZRAFT RESTORE x\nERR snapshot is damaged…\n> ZRAFT RESTORE y\nERR no such upload…")
	waiter := block(t, c.Nodes[1], "BZPOPMIN", "big", "0")
	c.Nodes[2].Kill()
	operate(t, target, "restore", file)
	expect(t, waiter.Receive(), `["big" "m0" "0"]`)

	conn = c.Start().Nodes[2].Connect()
	converse(t, conn, "> ZCARD big\n199999\n> SET extra 1\nOK\n> WATCH h\nOK")
	refused(t, target, "--force", "restore", file)
	operate(t, target, "restore", file, "--force")
	converse(t, conn, "> MULTI\nOK\n> EXEC\nnil\n> ZCARD big\n200000\n> EXISTS extra h\n1\n> SELECT 9\nOK\n> EXPIRETIME s\n4102444800")
	operate(t, target, "verify")
}
