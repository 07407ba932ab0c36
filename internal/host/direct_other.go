//go:build !linux

package host

import "errors"

// OpenDirect always fails, as outside Linux O_DSYNC need not flush the disk's own cache.
func (OS) OpenDirect(string) (File, error) { return nil, errors.ErrUnsupported }
