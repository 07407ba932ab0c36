package e2e

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// With two shards, the key b and the tag {b} are on the first, and a and {a} on the second.

func saveBackup(t *testing.T, node *rig.Node) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "backup")
	operate(t, node, "backup", file)
	return file
}

// spawnOperator starts an operator command, and does not wait for it.
func spawnOperator(t *testing.T, node *rig.Node, args ...string) *rig.Process {
	t.Helper()
	return rig.Spawn(t, exec.Command(binary, append(args, "--addr", node.RESP)...), filepath.Join(t.TempDir(), "output"))
}

func awaitReply(t *testing.T, node *rig.Node, want string, words ...string) {
	t.Helper()
	conn := node.Connect()
	rig.Eventually(t, fmt.Sprint(words, " to give ", want), func() error {
		if got := conn.Do(words...).String(); !strings.HasPrefix(got, want) {
			return fmt.Errorf("it gives %s", got)
		}
		return nil
	})
}

func TestARestoreThatOneShardRefusesReplacesNone(t *testing.T) {
	t.Parallel()
	source := startCluster(t, 1).Nodes[0]
	source.Connect().Pipeline([]string{"SET", "a", "saved"}, []string{"SET", "b", "saved"})
	small := saveBackup(t, source)
	source.Connect().Do("SET", "{a}large", strings.Repeat("v", 3<<20))
	large := saveBackup(t, source)

	c := startShards(t, 2, quick, "--max-memory=2MiB", "--request-timeout=1s")
	node, conn := c.Nodes[0], c.Nodes[0].Connect()
	conn.Do("SET", "a", "live")
	expect(t, conn.Do("ZRAFT", "UPLOAD", "id", "0", readFile(t, small)), "OK")
	converse(t, conn, "> ZRAFT RESTORE id\nBUSYKEY …(slots 8192-16383; no shard was changed)\n> EXISTS b\n0\n> SET b live\nOK")
	refused(t, node, "--max-memory is 2.0 MiB; nothing was changed (slots 8192-16383; no shard was changed)", "restore", "--force", large)
	refused(t, node, "no shard was changed", "restore", "--force", "--key", "*", large)

	converse(t, conn, "> ZRAFT SHARD 16383\nOK\n> ZRAFT UPLOAD id 0 junk\nOK\n> ZRAFT SHARD 0\nOK")
	expect(t, conn.Do("ZRAFT", "UPLOAD", "id", "0", readFile(t, small)), "OK")
	converse(t, conn, "> ZRAFT SHARD ALL\nOK\n> ZRAFT RESTORE id FORCE\nERR snapshot is damaged…")

	c.Nodes[1].Kill()
	refused(t, node, "the shard with the slots 8192-16383 does not answer", "restore", "--force", small)
	c.Start()
	awaitReply(t, node, `["live" "live"]`, "MGET", "a", "b")
	operate(t, node, "restore", "--force", small)
	converse(t, conn, "> MGET a b\n[\"saved\" \"saved\"]")
}

func TestRestoringSomeKeys(t *testing.T) {
	t.Parallel()
	for _, shards := range []int{1, 2} {
		c := startShards(t, shards, quick, "--max-memory=8MiB")
		node, conn := c.Nodes[0], c.Nodes[0].Connect()
		for _, board := range []string{"top{a}", "top{b}"} {
			conn.Pipeline([]string{"LB.CREATE", board, "HISTORY", "2"}, []string{"LB.SUBMIT", board, "old", "1"}, []string{"LB.RESET", board, "ID", "first"},
				[]string{"LB.SUBMIT", board, "ada", "2", "GROUP", "fr"}, []string{"LB.BAN", board, "cheat"}, []string{"EXPIREAT", board, "4102444800"})
		}
		conn.Do("SET", "{a}large", noise(7<<20)) // which leaves no room for the whole file
		converse(t, conn, "> SET odd[1],x saved\nOK\n> SET count 1\nOK\n> SELECT 3\nOK\n> SET top3 saved\nOK")
		backup := saveBackup(t, node)
		converse(t, conn, "> DEL top3\n1\n> SELECT 0\nOK\n> DEL top{a} odd[1],x\n2\n> LB.ERASE top{b} ada\n1\n> INCR count\n2\n> SET topmost new\nOK")

		refused(t, node, `no key of the backup matches "tpo*"`, "restore", "--key", "top*", "--key", "tpo*", backup)
		refused(t, node, `no key of the backup matches ""`, "restore", "--force", "--key", "", backup)
		refused(t, node, "put a backslash", "restore", "--key", "odd[1],x", backup)
		refused(t, node, `"top{b}" in database 0`, "restore", "--key", "top*", backup)
		converse(t, conn, "> EXISTS top{a}\n0")

		l, watcher := startLoad(t, 2, c.Nodes...), node.Connect()
		watcher.Do("WATCH", "count")
		contains(t, operate(t, node, "restore", "--force", "--key", "top*", "--key", `odd\[1],x`, "--db", "0", backup), "Restored 3 keys")
		l.finish(node)
		converse(t, watcher, "> MULTI\nOK\n> GET count\nQUEUED\n> EXEC\n[\"2\"]")
		for _, board := range []string{"top{a}", "top{b}"} {
			converse(t, conn, strings.ReplaceAll(`
> LB.RANK BOARD ada GROUP fr
["rank" 1 …]
> LB.RANK BOARD old PERIOD 1
["rank" 1 …]
> LB.BANNED BOARD
["cheat"]
> LB.RESET BOARD ID first
0
> EXPIRETIME BOARD
4102444800`, "BOARD", board))
		}
		converse(t, conn, "> MGET odd[1],x topmost\n[\"saved\" \"new\"]\n> RENAME {a}large {a}moved\nOK\n> SELECT 3\nOK\n> DBSIZE\n0")
		refused(t, node, "OOM", "restore", "--key", "*large", "--key", "top3", backup)
		contains(t, operate(t, node, "restore", "--key", "top3", backup), "Restored 1 key")
		kill(c.Nodes...)
	}
}

// countTurns relays connections to a node, and counts how often a client sends again after it has been answered.
func countTurns(t *testing.T, node *rig.Node, turns *atomic.Int64) *rig.Node {
	l, err := net.Listen("tcp", rig.FreeAddr())
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	relay := func(dst, src net.Conn, arrived func()) {
		defer dst.Close()
		for buf := make([]byte, 64<<10); ; {
			n, err := src.Read(buf)
			arrived()
			if _, writeErr := dst.Write(buf[:n]); err != nil || writeErr != nil {
				return
			}
		}
	}
	go func() {
		for client, err := l.Accept(); err == nil; client, err = l.Accept() {
			server, err := net.Dial("tcp", node.RESP)
			if err != nil {
				return
			}
			var answered atomic.Bool
			go relay(client, server, func() { answered.Store(true) })
			go relay(server, client, func() {
				if answered.Swap(false) {
					turns.Add(1)
				}
			})
		}
	}()
	return &rig.Node{RESP: l.Addr().String()}
}

func TestAnUploadTakesFewRoundTrips(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	for range 4 {
		node.Connect().Do("RPUSH", "noise", noise(4<<20))
	}
	var turns atomic.Int64
	backup := saveBackup(t, node)
	operate(t, countTurns(t, node, &turns), "restore", "--force", backup)
	if turns.Load() > 32 { // half of one for each 256 KiB
		t.Errorf("16 MiB took %d round trips", turns.Load())
	}
	strict := startCluster(t, 1, "--max-request-bytes=64KiB").Nodes[0]
	operate(t, strict, "restore", backup)
	converse(t, strict.Connect(), "> LLEN noise\n4")
}

func TestKeepingBackupsInADirectory(t *testing.T) {
	t.Parallel()
	node, dir := startCluster(t, 1).Nodes[0], t.TempDir()
	conn := node.Connect()
	files := func() int {
		entries, err := os.ReadDir(dir)
		must(t, err)
		return len(entries)
	}
	conn.Do("SET", "n", "misdated")
	future := filepath.Join(dir, time.Now().UTC().AddDate(1, 0, 0).Format("zraft-20060102T150405.000Z.backup"))
	operate(t, node, "backup", future)
	refused(t, node, "is dated in the future", "restore", "--force", dir)

	writeFile(t, filepath.Join(dir, ".zraft-partial-123"), "of a run that was killed")
	for _, n := range []string{"1", "2"} {
		conn.Do("SET", "n", n)
		contains(t, operate(t, node, "backup", "--keep=1", dir), future+" is dated after this backup")
	}
	equal(t, files(), 2)
	conn.Do("FLUSHALL")
	contains(t, operate(t, node, "restore", dir), "Passing over "+future)
	converse(t, conn, "> GET n\n\"2\"\n> FLUSHALL\nOK")

	must(t, os.Remove(future))
	for range 3 {
		operate(t, node, "backup", "--keep=1", dir)
	}
	equal(t, files(), 2)
	refused(t, node, "holds no keys, and the last that holds some is", "restore", dir)
	conn.Do("SET", "n", "3")
	operate(t, node, "backup", "--keep=1", dir)
	equal(t, files(), 1)
}

func TestKeepSparesTheLastBackupOfAShardThatIsEmpty(t *testing.T) {
	t.Parallel()
	node, dir := startShards(t, 2, quick).Nodes[0], t.TempDir()
	conn := node.Connect()
	converse(t, conn, "> SET {a} 1\nOK\n> SET {b} 1\nOK")
	operate(t, node, "backup", "--keep=1", dir)
	conn.Do("DEL", "{a}")
	for range 2 {
		operate(t, node, "backup", "--keep=1", dir)
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*"))
	equal(t, len(files), 2)
	refused(t, node, "holds no keys of that shard, and the last that holds some is "+files[0], "restore", "--shard=16383", dir)
	operate(t, node, "restore", "--shard=16383", files[0])
	converse(t, conn, "> GET {a}\n\"1\"")
}

func TestARefusedRestoreLeavesNoUpload(t *testing.T) {
	t.Parallel()
	source, noise := startCluster(t, 1).Nodes[0], make([]byte, 5<<18)
	rand.Read(noise)
	source.Connect().Do("SET", "{a}", string(noise))
	c := startShards(t, 2, quick, "--max-memory=1MiB")
	refused(t, c.Nodes[0], "--max-memory is 1.0 MiB", "restore", saveBackup(t, source))
	for _, node := range c.Nodes {
		operate(t, node, "snapshot")
		equal(t, node.Number("raft_snapshot_bytes") < 100_000, true)
	}
}

func TestAnImportThatARestoreHoldsUpFails(t *testing.T) {
	t.Parallel()
	source := startCluster(t, 1).Nodes[0]
	spread(source.Connect(), 50)
	c := rig.NewCluster(t, breakable(), 1, quick)
	c.AddShard(1)
	awaitShards(t, c, 2)
	c.Nodes[0].Inject("restore.agreed", "hang")
	spawnOperator(t, c.Nodes[0], "restore", saveBackup(t, source))
	awaitReply(t, c.Nodes[1], "TRYAGAIN", "DEL", "{a}")
	refused(t, c.Nodes[1], "TRYAGAIN", "import", "redis://"+source.RESP)
}
