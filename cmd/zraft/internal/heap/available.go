package heap

import (
	"math"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Available returns the memory of the container, or of the machine if that is
// less. It returns zero if neither is known.
func Available() int64 {
	var least uint64
	for _, source := range []memlimit.Provider{memlimit.FromCgroup, memlimit.FromSystem} {
		if size, err := source(); err == nil && (least == 0 || size < least) {
			least = size
		}
	}
	return int64(min(least, math.MaxInt64/16))
}
