package backupstore

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// A partial file is one that has yet to take its name. Its writer holds a lock on it, which
// ends with the process. So one that can be locked was left by a run that was killed.

const (
	partialPrefix = ".zraft-partial-"
	// partialIdle is how long a partial file or upload must be untouched, where no lock can tell.
	partialIdle = time.Hour
)

func lock(f *os.File, how int) error { return syscall.Flock(int(f.Fd()), how) }

// createPartial returns a new file that no other run will remove while it is open.
func createPartial(dir string) (*os.File, error) {
	const tries = 5
	for range tries {
		f, err := os.CreateTemp(dir, partialPrefix+"*")
		if err != nil {
			return nil, errors.Unwrap(err)
		}
		// Another run may have found it before it was locked. Some file systems have no locks.
		if err := lock(f, syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			if _, err := os.Stat(f.Name()); err == nil {
				return f, nil
			}
		}
		_ = f.Close()
	}
	return nil, errors.New("something removes new files there")
}

// removeAbandoned removes the partial files that nobody is writing, as far as it is allowed to.
func removeAbandoned(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), partialPrefix) || !e.Type().IsRegular() {
			continue
		}
		f, err := os.OpenFile(filepath.Join(dir, e.Name()), os.O_WRONLY, 0) // as NFS needs for the lock
		if err != nil {
			continue
		}
		err = lock(f, syscall.LOCK_EX|syscall.LOCK_NB)
		if info, statErr := f.Stat(); err == nil || !errors.Is(err, syscall.EWOULDBLOCK) && statErr == nil && time.Since(info.ModTime()) > partialIdle {
			_ = os.Remove(f.Name())
		}
		_ = f.Close()
	}
}
