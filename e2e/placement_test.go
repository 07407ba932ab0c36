package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// inDB returns a connection that has selected a database.
func inDB(node *rig.Node, db int) *rig.Conn {
	conn := node.Connect()
	conn.Do("SELECT", fmt.Sprint(db))
	return conn
}

// needsOneSlot has, for each database from 0 on, a conversation that several shards would refuse.
var needsOneSlot = []string{
	"> MSET a 1 b 2\nOK",
	"> MULTI\nOK\n> GET a\nQUEUED\n> GET b\nQUEUED\n> EXEC\n[nil nil]",
	"> BLPOP a b 0.001\nnil",
	"> XREAD BLOCK 1 STREAMS a b $ $\nnil",
	"> SINTER a b\n[]",
	"> WATCH a b\nOK",
	`> EVAL "return redis.call('incrby', 'b', 0)" 1 a` + "\n0",
	`> EVAL "return redis.call('exists', 'b')" 0` + "\n0",
	`> EVAL_RO "return redis.call('exists', 'b')" 1 a` + "\n0",
	"> MULTI\nOK\n> DBSIZE\nQUEUED\n> EXEC\n[0]",
	"> SET a 1\nOK\n> COPY a a DB 11 REPLACE\n1",
	"> GET a\n\"1\"",
}

func TestWhateverRanBeforeASplitRunsAfterIt(t *testing.T) {
	t.Parallel()
	const keys, spreading = 2000, 12
	c := startCluster(t, 1, quick)
	conn := inDB(c.Nodes[0], spreading)
	spread(conn, keys)
	converse(t, conn, "> MSET {a}1 1 {a}2 2\nOK\n> DEL {a}1 {a}2 b\n2\n> EVAL \"return redis.call('get', '{a}1')\" 1 a\nnil\n> DBSIZE\n2000")
	contains(t, operate(t, c.Nodes[0], "together"), "No database is kept together")
	converse(t, c.Nodes[0].Connect(), needsOneSlot[0]+"\n"+needsOneSlot[0])
	_, page := get(t, c.Nodes[0], "/metrics")
	contains(t, page, "zraft_cross_slot_commands_total 1\n")
	for db, conversation := range needsOneSlot {
		converse(t, inDB(c.Nodes[0], db), conversation)
	}
	rules := operate(t, c.Nodes[0], "together")
	contains(t, rules, `MSET "a" "b"`, `MULTI "a" "b"`, `XREAD "a" "b"`, `EVAL_RO "a" "b"`)
	equal(t, strings.Count(rules, "\n"), 1+len(needsOneSlot))

	c.AddShard(1)
	c.AddShard(1)
	awaitShards(t, c, 3)
	for _, node := range c.Nodes {
		for db, conversation := range needsOneSlot {
			converse(t, inDB(node, db), conversation)
		}
		converse(t, inDB(node, spreading), "> DBSIZE\n2000\n> MSET a 1 b 2\nCROSSSLOT … zraft together --db 12")
		contains(t, operate(t, node, "together"), rules)
		if strings.Contains(node.Connect().Do("INFO", "keyspace").Text, "db12:keys=2000") {
			t.Errorf("%s has all keys of a database that spreads", node)
		}
	}
}

func TestASplitWaitsUntilThereIsSomethingToTake(t *testing.T) {
	t.Parallel()
	const keys = 2000
	c := startCluster(t, 1, quick)
	old := c.Nodes[0]
	spread(old.Connect(), keys)
	converse(t, old.Connect(), "> RPUSH jobs 1\n1\n> RPOPLPUSH jobs working\n\"1\"")
	group := c.AddShard(2)
	start(group...)
	for _, node := range group {
		rig.Until(t, node.String()+" to say why it waits", func() bool {
			_, page, _ := node.Get("/readyz")
			return strings.Contains(page, `RPOPLPUSH "jobs" "working"`) && strings.Contains(page, "zraft together --db 0 --except PREFIX")
		})
	}
	contains(t, operate(t, old, "status"), "A split is waiting", `RPOPLPUSH "jobs" "working"`)
	contains(t, operate(t, old, "together", "--db", "0", "--except", "key:", "--except", "z"), `"key:" "z"`)
	awaitShards(t, c, 2)
	checkSpread(t, group[0], keys)
	converse(t, group[0].Connect(), "> RPOPLPUSH working jobs\n\"1\"\n> RENAME key:1 key:2\nCROSSSLOT …\n> DBSIZE\n2001")
	if n := strings.Count(operate(t, old, "status"), "2001 keys"); n > 0 {
		t.Error("the excepted keys have not spread")
	}

	file := writeFile(t, filepath.Join(t.TempDir(), "scores.csv"), "ada,1\n")
	for _, key := range []string{"board", "key:board", "key:{a}board", "key:{}board"} {
		operate(t, old, "import", file, "--key", key, "--board", "--replace")
		contains(t, operate(t, old, "export", "--key", key), `"ada",1`)
	}
}

func TestRulesOnSeveralShards(t *testing.T) {
	t.Parallel()
	const keys = 500
	c := startShards(t, 3, quick, "--together=1 except key:")
	here, there := c.Nodes[1], c.Nodes[2]
	converse(t, inDB(here, 1), "> MSET a 1 b 2\nOK")
	spread(here.Connect(), keys)
	refused(t, here, `would move the key "key:`, "together", "--db", "0")
	refused(t, here, `in database 1`, "together", "--db", "1", "--off")
	refused(t, here, "not together", "together", "--db", "2", "--with", "0")
	refused(t, here, "no pattern", "together", "--db", "2", "--except", "key:*")
	refused(t, here, "need --db", "together", "--off")
	operate(t, here, "together", "--db", "0", "--except", "key:")
	converse(t, there.Connect(), "> MSET a 1 b 2\nOK\n> COPY a a DB 1 REPLACE\nCROSSSLOT … zraft together --db 1 --with 0")
	operate(t, here, "together", "--db", "2", "--with", "0")
	converse(t, there.Connect(), "> COPY a a DB 2\n1")

	// A backup carries the rules, and a restore moves keys by new ones.
	backup := filepath.Join(t.TempDir(), "backup")
	operate(t, here, "backup", backup)
	other := startShards(t, 2, quick).Nodes[1]
	operate(t, other, "restore", backup)
	contains(t, operate(t, other, "together"), operate(t, here, "together"))
	checkSpread(t, other, keys)
	converse(t, other.Connect(), "> MGET a b\n[\"1\" \"2\"]\n> RENAME a c\nOK")

	refused(t, here, "all data", "restore", backup, "--force", "--shard", "0", "--together", "0")
	operate(t, here, "restore", backup, "--force", "--together", "0", "--together", "1 off")
	for _, node := range c.Nodes {
		checkSpread(t, node, keys)
		converse(t, node.Connect(), "> MULTI\nOK\n> DBSIZE\nQUEUED\n> EXISTS key:1 key:2\nQUEUED\n> EXEC\n[502 2]")
		converse(t, inDB(node, 1), "> MGET a b\n[\"1\" \"2\"]\n> MSET a 1 b 2\nCROSSSLOT …")
	}

	// A restore of one shard, or of some keys, goes by the rules that are in force.
	here.Connect().Do("FLUSHALL")
	operate(t, here, "restore", backup, "--key", "key:1*")
	converse(t, here.Connect(), "> DBSIZE\n111")
	operate(t, here, "restore", backup, "--force", "--shard", "0")
	checkSpread(t, there, keys)

	there.Kill()
	refused(t, here, "no rule was changed", "together", "--db", "5")
}
