package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// Each directory testdata/format-N holds what a release wrote, and must never be
// written again. Its script reads back every kind of key.
func TestEveryReleasedFormatOpens(t *testing.T) {
	t.Parallel()
	formats, _ := filepath.Glob("testdata/format-*")
	equal(t, len(formats) > 0, true)
	for _, dir := range formats {
		script := readFile(t, dir+"/contents.txt")
		c := rig.NewCluster(t, binary, 1)
		must(t, os.CopyFS(c.Nodes[0].Dir, os.DirFS(dir+"/data")))
		converse(t, c.Start().Nodes[0].Connect(), script)

		backups, _ := filepath.Glob(dir + "/backup*")
		for _, backup := range backups {
			fresh := startCluster(t, 1).Nodes[0]
			backup, err := filepath.Abs(backup)
			must(t, err)
			operate(t, fresh, "restore", backup)
			converse(t, fresh.Connect(), script)
		}
	}
}

// Shards find each other by the addresses in their directories, so these have their old ones.
func TestReleasedShardsOpen(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1)
	c.AddShard(1)
	for i, node := range c.Nodes {
		node.Raft = rig.Loopback(11003 + 3*i)
		node.Advertise, node.Peers, node.ShardOf = node.Raft, nil, nil
		must(t, os.CopyFS(node.Dir, os.DirFS(fmt.Sprint("testdata/format-2/shards/", i+1))))
	}
	for _, node := range c.Start().Nodes {
		converse(t, node.Connect(), readFile(t, "testdata/format-2/contents.txt")+"> EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0\n1")
	}
}
