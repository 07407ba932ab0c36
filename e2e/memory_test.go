package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func copies(source, prefix string, n int) (commands [][]string) {
	for i := range n {
		commands = append(commands, []string{"ZRANGESTORE", prefix + strconv.Itoa(i), source, "0", "-1"})
	}
	return commands
}

func inTransaction(commands ...[]string) [][]string {
	return slices.Concat([][]string{{"MULTI"}}, commands, [][]string{{"EXEC"}})
}

// peakMemory returns the most that a node's process has held.
func peakMemory(t *testing.T, node *rig.Node) int {
	return procNumber(t, node, "status", "VmHWM") << 10
}

func TestTheMemoryLimitHolds(t *testing.T) {
	t.Parallel()
	const limit = 16 << 20
	c := startCluster(t, 3, "--max-memory=16MiB")
	_, followers := c.Roles()
	conn := followers[0].Connect()
	check := func() {
		t.Helper()
		c.AwaitEqual()
		for _, node := range c.Nodes {
			if used, peak := node.Number("used_memory_dataset"), peakMemory(t, node); used > limit*3/2 || peak > 128<<20 && !raced {
				t.Fatalf("%s holds %d bytes of data, and its process has held %d", node, used, peak)
			}
		}
	}
	refill := func() {
		check()
		conn.Do("FLUSHALL")
		fill(conn, "board", 27_000) // 1 MB
	}

	refill()
	replies := conn.Pipeline(copies("board", "copy", 400)...)
	equal(t, replies[15].Text, "27000")
	equal(t, replies[16].Text, "OOM command not allowed when used memory > 'maxmemory'.")
	for _, node := range c.Nodes {
		node.Kill()
	}
	conn = c.Start().Nodes[0].Connect()
	converse(t, conn, "> DBSIZE\n17")

	refill()
	replies = conn.Pipeline(inTransaction(copies("board", "copy", 400)...)...)
	contains(t, replies[401].Text, "EXECABORT Transaction discarded because of: OOM")
	converse(t, conn, "> DBSIZE\n1")
	var unforeseen [][]string
	for i := range 100 {
		unforeseen = append(unforeseen, []string{"ZINTERSTORE", strconv.Itoa(i), "1", "board"})
	}
	contains(t, conn.Pipeline(inTransaction(unforeseen...)...)[101].String(), "[27000 ", " OOM ")

	refill()
	var clients sync.WaitGroup
	for i := range 9 {
		client := c.Nodes[i%3].Connect()
		clients.Go(func() { client.Pipeline(copies("board", fmt.Sprint(i, ":"), 100)...) })
	}
	clients.Wait()

	refill()
	contains(t, conn.Do("SET", "k", strings.Repeat("v", 20<<20)).Text, "OOM", "--max-memory")
	equal(t, c.Nodes[0].Number("used_memory_dataset") < 2<<20, true)
}

func TestABackupThatDoesNotFitIsRefused(t *testing.T) {
	t.Parallel()
	source, file := startCluster(t, 1).Nodes[0], filepath.Join(t.TempDir(), "backup")
	conn := source.Connect()
	conn.Do("SET", "0", strings.Repeat("v", 4<<20))
	for i := range 99 {
		conn.Do("COPY", "0", strconv.Itoa(i+1))
	}
	operate(t, source, "backup", file)

	c := startCluster(t, 3, "--max-memory=16MiB")
	_, followers := c.Roles()
	conn = followers[0].Connect()
	conn.Do("SET", "kept", "v")
	const refusal = "the backup holds 400 MiB of data, and --max-memory is 16 MiB"
	refused(t, followers[0], refusal, "restore", "--force", file)
	// The nodes do not count on the command line's check.
	expect(t, conn.Do("ZRAFT", "UPLOAD", "id", "0", readFile(t, file)), "OK")
	contains(t, conn.Do("ZRAFT", "RESTORE", "id", "FORCE").Text, refusal)
	var reply string
	for offset := 0; !strings.HasPrefix(reply, "OOM") && offset < 30<<20; offset += 1 << 20 {
		reply = conn.Do("ZRAFT", "UPLOAD", "endless", strconv.Itoa(offset), strings.Repeat("x", 1<<20)).Text
	}
	contains(t, reply, "no room for 25 MiB of a backup")
	converse(t, conn, "> KEYS *\n[\"kept\"]")
	c.AwaitEqual()
	equal(t, peakMemory(t, followers[0]) < 200<<20 || raced, true)
}

func TestThereIsAMemoryLimitByDefault(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 3)
	c.Nodes[1].Flags = []string{"--max-memory=0"}
	var machine int
	_, err := fmt.Sscanf(readFile(t, "/proc/meminfo"), "MemTotal: %d", &machine)
	must(t, err)
	if limit := c.Start().Nodes[0].Number("maxmemory"); limit < 64<<20 || limit > machine<<10*3/4 {
		t.Errorf("the limit is %d on a machine of %d KiB", limit, machine)
	}
	equal(t, c.Nodes[1].Info("maxmemory"), "0")
}
