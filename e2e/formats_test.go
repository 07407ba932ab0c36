package e2e

import (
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

		fresh := startCluster(t, 1).Nodes[0]
		backup, err := filepath.Abs(dir + "/backup")
		must(t, err)
		operate(t, fresh, "restore", backup)
		converse(t, fresh.Connect(), script)
	}
}
