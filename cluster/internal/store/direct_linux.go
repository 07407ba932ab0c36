package store

import (
	"os"
	"syscall"

	"github.com/zraft/zraft/internal/fault"
)

// openDirect opens a file so that each write goes past the page cache and is synced.
// It returns nil if the file system cannot do that, which it tries with an aligned block.
func openDirect(path string, block []byte) *os.File {
	f, err := os.OpenFile(path, os.O_RDWR|syscall.O_DIRECT|syscall.O_DSYNC, 0)
	if err != nil {
		return nil
	}
	if _, err := f.ReadAt(block, 0); err != nil || fault.At("journal.direct") != nil {
		_ = f.Close()
		return nil
	}
	return f
}
