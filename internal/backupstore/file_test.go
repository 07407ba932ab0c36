package backupstore

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/zraft/zraft/internal/slot"
)

func TestAPartialFileIsSafeWhileItIsWritten(t *testing.T) {
	dir := Directory(t.TempDir())
	must(t, dir.Put(t.Context(), "slow", func(io.Writer) error { return put(dir, "quick", nil) }))
	if files, err := dir.Files(t.Context()); len(files) != 2 || err != nil {
		t.Errorf("the files are %v (%v)", files, err)
	}
}

func TestWhichBackupIsTheNewest(t *testing.T) {
	type file struct{ named, written time.Duration } // from now
	const day, doubt = 24 * time.Hour, -1
	for what, c := range map[string]struct {
		files []file
		want  int
	}{
		"copies, in any order":               {[]file{{-day, -time.Minute}, {-2 * day, 0}}, 0},
		"the future one was written earlier": {[]file{{time.Minute, -day}, {-time.Hour, -time.Hour}}, 1},
		"and its time has come since":        {[]file{{-time.Hour, -2 * day}, {-day, -day}}, 1},
		"it was written later":               {[]file{{day, 0}, {-time.Hour, -time.Hour}}, doubt},
		"by a clock that is still ahead":     {[]file{{day, day}, {-time.Hour, -time.Hour}}, doubt},
		"by one that is a little ahead":      {[]file{{time.Minute, 0}, {-time.Hour, -time.Hour}}, 0},
	} {
		dir, now := t.TempDir(), time.Now()
		for _, f := range c.files {
			path := filepath.Join(dir, nameAt(now.Add(f.named)))
			must(t, os.WriteFile(path, nil, 0o600))
			must(t, os.Chtimes(path, now, now.Add(f.written)))
		}
		name, _, err := Newest(t.Context(), Directory(dir), slot.All)
		if c.want == doubt && (err == nil || !strings.Contains(err.Error(), "in doubt")) || c.want != doubt && name != nameAt(now.Add(c.files[c.want].named)) {
			t.Errorf("%s: got %q, %v", what, name, err)
		}
	}
}
