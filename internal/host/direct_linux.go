package host

import (
	"os"
	"syscall"
)

// OpenDirect implements FS.
func (OS) OpenDirect(path string) (File, error) {
	return asFile(os.OpenFile(path, os.O_RDWR|syscall.O_DIRECT|syscall.O_DSYNC, 0))
}
