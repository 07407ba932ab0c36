package e2e

import (
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestImportFromRedis(t *testing.T) {
	t.Parallel()
	need(t, "redis-server", "--version")
	_, addr := rig.StartRedis(t, t.TempDir(), "--databases", "20")
	_, followers := startCluster(t, 3, "--max-request-bytes=1MiB").Roles()
	node := followers[0]
	d := duel{t, node.Connect(), rig.Connect(t, addr, "")}
	fill(d.redis, "big", 30_000)
	setup := [][]string{
		{"ZADD", "odd\xff", "0.1", "\x00", "-inf", "", "1e300", "far"}, {"SADD", "set", "1", "two"}, {"SET", "empty", ""},
		{"SET", "long", strings.Repeat("x", 500_000)}, {"SET", "huge", strings.Repeat("x", 2<<20)}, {"RPUSH", "list", "a", ""},
		{"XADD", "drained", "MAXLEN", "0", "7-7", "f", "v"},
		{"PEXPIREAT", "big", "4102444800123"}, {"SET", "taken", "theirs"},
	}
	for i := range 1500 {
		setup = append(setup, []string{"HSET", "hash", strconv.Itoa(i), "v"}, []string{"SET", "key" + strconv.Itoa(i), "v", "PXAT", "4102444800456"},
			[]string{"XADD", "stream", "*", "n", strconv.Itoa(i)})
	}
	d.redis.Pipeline(append(setup, []string{"SELECT", "17"}, []string{"SET", "beyond", "1"}, []string{"SELECT", "3"}, []string{"SET", "third", "3"},
		[]string{"SELECT", "0"}, []string{"CONFIG", "SET", "requirepass", "sesame"})...)
	d.ours.Do("SET", "taken", "ours")

	refused(t, node, "cannot read from redis://:xxxxx@"+addr, "import", "redis://:guess@"+addr)
	contains(t, operate(t, node, "import", "redis://:sesame@"+addr), "Copied 1510 keys", `db0 "huge"`, `db0 "taken"`, "database 17")
	converse(t, d.ours, "> GET taken\n\"ours\"\n> DBSIZE\n1510")
	operate(t, node, "import", "redis://:sesame@"+addr+"/0", "--replace")
	d.run([]string{"zrange", "big", "0", "-1", "withscores"}, []string{"zrange", "odd\xff", "0", "-1", "withscores"}, []string{"hgetall", "hash"},
		[]string{"smembers", "set"}, []string{"mget", "empty", "long", "taken", "key1499"}, []string{"pexpiretime", "big"},
		[]string{"lrange", "list", "0", "-1"}, []string{"xrange", "stream", "-", "+"}, []string{"xadd", "drained", "7-*", "f", "v"},
		[]string{"pexpiretime", "key7"}, []string{"ttl", "hash"}, []string{"select", "3"}, []string{"get", "third"})
}

func TestCSV(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	node, file := followers[0], filepath.Join(t.TempDir(), "scores.csv")
	conn := node.Connect()
	output := operate(t, node, "import", "--key", "z", writeFile(t, file, "Season 4\r\n\r\nName;Score\r\nZo\xeb;1.234,5\r\n=cmd|x;-7\r\n"))
	contains(t, output, "Imported 2 members", "Windows-1252", "Line 1 was taken for a title")
	equal(t, operate(t, node, "export", "--key", "z"), "member,score\n\"Zoë\",1234.5\n\"'=cmd|x\",-7\n")

	refused(t, node, `line 3: the score "ten" is not a number`, "import", "--key", "z", "--replace", writeFile(t, file, "a,1\nb,2\nc,ten\n"))
	refused(t, node, `there is no key "nothing"`, "export", "--key", "nothing")
	converse(t, conn, "> ZCARD z\n2\n> SET text v\nOK\n> ZADD z -inf \"\\xff\\r\\n\" 0.1 \"\" inf \"'+\"\n3")
	refused(t, node, `"text" is a string`, "import", "--key", "text", writeFile(t, file, "a,1\n"))

	refused(t, node, "no rows", "import", "--key", "z", writeFile(t, file, "member,score\n"))

	conn.Do("LB.CREATE", "coins", "KEEP", "SUM")
	contains(t, operate(t, node, "import", "--key", "coins", "--dry-run", writeFile(t, file, "ada,10\nada,10\n")), "Members are from column 1", "Would import 2 scores of 1 member")
	operate(t, node, "import", "--key", "coins", file)
	converse(t, conn, "> LB.SUBMIT coins bob 1 GROUP fr\n…\n> LB.RESET coins\n0")
	equal(t, operate(t, node, "export", "--key", "coins", "--period", "1"), "member,score\n\"ada\",20\n\"bob\",1\n")
	equal(t, operate(t, node, "export", "--key", "coins", "--number", "0", "--group", "fr"), "member,score\n\"bob\",1\n")
	conn.Do("DEL", "coins")

	fill(conn, "z", 12_000)
	operate(t, node, "export", "--key", "z", file)
	conn.Do("ZADD", "copy", "1", "left over")
	operate(t, node, "import", "--key", "copy", "--replace", file)
	equal(t, conn.Do("ZRANGE", "copy", "0", "-1", "WITHSCORES").Raw == conn.Do("ZRANGE", "z", "0", "-1", "WITHSCORES").Raw, true)
	converse(t, conn, "> DBSIZE\n3")
}

func TestReplacingChangesOnlyTheMembers(t *testing.T) {
	t.Parallel()
	node, file := startShards(t, 2, quick).Nodes[0], writeFile(t, filepath.Join(t.TempDir(), "scores.csv"), "cheat,9\nada,2\nbob,2\ncy,1\n")
	conn := node.Connect()
	conn.Pipeline([]string{"LB.CREATE", "a", "CAP", "2", "RESET", "315360000", "HISTORY", "2"}, []string{"LB.SUBMIT", "a", "old", "1"})
	ended := conn.Do("LB.RESET", "a", "ID", "first").Text
	conn.Pipeline([]string{"LB.SUBMIT", "a", "gone", "5"}, []string{"LB.BAN", "a", "cheat"}, []string{"ZADD", "b", "1", "gone"},
		[]string{"EXPIREAT", "a", "4102444800"}, []string{"EXPIREAT", "b", "4102444800"})

	contains(t, operate(t, node, "import", "--replace", "--key", "a", file), "Leaving out 1 row of banned members")
	equal(t, operate(t, node, "export", "--key", "a"), "member,score\n\"ada\",2\n\"bob\",2\n")
	equal(t, operate(t, node, "export", "--key", "a", "--period", "1"), "member,score\n\"old\",1\n")
	converse(t, conn, "> LB.BANNED a\n[\"cheat\"]\n> LB.RESET a ID first\n"+ended+"\n> EXPIRETIME a\n4102444800")
	operate(t, node, "import", "--replace", "--key", "b", file)
	converse(t, conn, "> ZCARD b\n4\n> EXPIRETIME b\n4102444800\n> DBSIZE\n2")

	source := startCluster(t, 1).Nodes[0]
	source.Connect().Do("ZADD", "a", "1", "theirs")
	contains(t, operate(t, node, "import", "--replace", "redis://"+source.RESP), "a board of that name exists here")
	converse(t, conn, "> LB.BANNED a\n[\"cheat\"]")
}

func TestAnImportThatRunsOutOfMemoryCountsWhatItCopied(t *testing.T) {
	t.Parallel()
	source, target := startCluster(t, 1).Nodes[0], startCluster(t, 1, "--max-memory=1MiB").Nodes[0]
	var keys [][]string
	for i := range 150 { // which are one page of the scan
		keys = append(keys, []string{"SET", strconv.Itoa(i), strings.Repeat("x", 20_000)})
	}
	source.Connect().Pipeline(keys...)
	output := refused(t, target, "OOM", "import", "redis://"+source.RESP)
	copied := target.Connect().Do("DBSIZE").Text
	equal(t, copied != "0", true)
	contains(t, output, "Copied "+copied+" keys.")
}
