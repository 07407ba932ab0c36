//go:build !linux

package store

import "os"

// openDirect returns nil, as elsewhere O_DSYNC need not flush the disk's own cache.
func openDirect(string, []byte) *os.File { return nil }
