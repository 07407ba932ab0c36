package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// These work on the files as they are, and not through a process.

// CopyTo replaces all that another disk holds with a synced copy of this one's directory.
func (d *Disk) CopyTo(other *Disk) error {
	if err := other.Wipe(); err != nil {
		return err
	} else if _, err := os.Stat(d.dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return os.CopyFS(other.dir, os.DirFS(d.dir))
}

// FlipBit changes one bit of any file but those named, and says which. Files are mostly zeros that
// nothing reads, so it chooses a bit at or just before a byte that is not zero.
func (d *Disk) FlipBit(except ...string) (where string, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var paths []string
	err = filepath.WalkDir(d.dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() && !slices.Contains(except, e.Name()) {
			paths = append(paths, path)
		}
		return err
	})
	if err != nil || len(paths) == 0 {
		return "no file", err
	}
	path := paths[d.rand.IntN(len(paths))]
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	var used []int
	for at, b := range data {
		if b != 0 {
			used = append(used, at)
		}
	}
	if len(used) == 0 {
		return "no byte", nil
	}
	at, bit := max(used[d.rand.IntN(len(used))]-min(d.rand.IntN(8), d.rand.IntN(8)), 0), d.rand.IntN(8)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return "", err
	}
	_, err = f.WriteAt([]byte{data[at] ^ 1<<bit}, int64(at))
	return fmt.Sprintf("bit %d of byte %d of %s", bit, at, filepath.Base(path)), errors.Join(err, f.Close())
}
