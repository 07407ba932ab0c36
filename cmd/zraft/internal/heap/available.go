package heap

import (
	"math"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Available returns the memory of the container or of the machine, or GOMEMLIMIT, whichever
// is least. It returns zero if none is known.
func Available() int64 {
	var least uint64
	if limit := debug.SetMemoryLimit(-1); limit != math.MaxInt64 {
		least = uint64(limit)
	}
	for _, source := range []memlimit.Provider{memlimit.FromCgroup, memlimit.FromSystem} {
		if size, err := source(); err == nil && (least == 0 || size < least) {
			least = size
		}
	}
	return int64(min(least, math.MaxInt64/16))
}
