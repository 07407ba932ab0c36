package e2e

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

var guideExample = regexp.MustCompile("(?s)```text\n(> .*?)```")

func TestTheGuideToLeaderboards(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	conn := followers[0].Connect()
	conn.Do("HELLO", "3")
	examples := guideExample.FindAllStringSubmatch(readFile(t, "../docs/leaderboards.md"), -1)
	equal(t, len(examples) > 5, true)
	for _, example := range examples {
		// The guide breaks a long reply before each entry.
		converse(t, conn, strings.ReplaceAll(example[1], "\n {", " {"))
	}
}

func TestABoardIsRightAfterSleepingThroughResets(t *testing.T) {
	t.Parallel()
	c, _ := startBreakable(t)
	conn := c.Nodes[0].Connect()
	converse(t, conn, "> LB.CREATE b KEEP SUM RESET 31536000 HISTORY 3 DEDUP 99999999\nOK\n> LB.SUBMIT b ada 5 ID once\n[…]")
	for _, node := range c.Nodes {
		node.Kill()
		node.Inject("clock", "17520h") // two periods
	}
	converse(t, c.Start().Nodes[1].Connect(), `
		> LB.TOP b 10
		[]
		> LB.SUBMIT b ada 5 ID once
		nil
		> LB.TOP b 10 PERIOD 1
		[]
		> LB.RANK b ada PERIOD 2
		[… "score" "5" …]
		> LB.TOP b 10 PERIOD 4
		ERR PERIOD is beyond the board's HISTORY of 3`)
	c.AwaitEqual()
}

func TestBoardsInFilesAndTransactions(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	node, dir := followers[0], t.TempDir()
	conn, other := node.Connect(), followers[1].Connect()
	conn.Pipeline([]string{"LB.CREATE", "laps", "ORDER", "ASC", "KEEP", "SUM"},
		[]string{"LB.SUBMIT", "laps", "zoe", "7", "META", `{"car":"=red"}`}, []string{"LB.SUBMIT", "laps", "ada", "7"}, []string{"WATCH", "laps"})
	other.Do("LB.SUBMIT", "laps", "bob", "9")
	converse(t, conn, "> MULTI\nOK\n> LB.REMOVE laps bob\nQUEUED\n> EXEC\nnil")

	const want = "member,score,meta\n\"zoe\",7,\"{\"\"car\"\":\"\"=red\"\"}\"\n\"ada\",7,\"\"\n\"bob\",9,\"\"\n"
	export := func(key string) string { return operate(t, node, "export", "--key", key) }
	equal(t, export("laps"), want)
	file := writeFile(t, filepath.Join(dir, "laps.csv"), want)
	operate(t, node, "import", "--key", "laps", "--replace", file)
	equal(t, export("laps"), want)
	refused(t, node, "--board", "import", "--key", "new", file) // which would drop the meta
	operate(t, node, "import", "--key", "new", "--board", file)
	converse(t, conn, "> LB.RANK new zoe\n[\"rank\" 2 …]\n> LB.INFO laps\n[… \"order\" \"asc\" \"keep\" \"sum\" …]")

	operate(t, node, "backup", dir+"/backup")
	conn.Do("FLUSHALL")
	operate(t, node, "restore", dir+"/backup")
	equal(t, export("laps"), want)

	full := rig.NewCluster(t, binary, 1, "--max-memory=1KiB").Start().Nodes[0].Connect()
	full.Do("LB.SUBMIT", "b", "ada", "1", "META", strings.Repeat("m", 4096))
	converse(t, full, "> LB.SUBMIT b bob 1\nOOM …\n> LB.REMOVE b ada\n1\n> LB.SUBMIT b bob 1 META "+strings.Repeat("m", 4097)+"\nERR META can have at most 4096 bytes")
}
