package heap

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	worthBytes = 16 << 20 // less is not worth a collection
	quietBytes = 1 << 20  // allocated in a second
)

// Release gives memory back to the system within seconds of the data shrinking, or
// of a burst of work ending. Go would take minutes, as it collects only when the heap
// grows. It runs until ctx ends.
func Release(ctx context.Context, dataBytes func() int) {
	var (
		s      releaser
		second = time.NewTicker(time.Second)
		sample = []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	)
	defer second.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-second.C:
		}
		if metrics.Read(sample); s.due(int64(dataBytes()), int64(sample[0].Value.Uint64())) {
			debug.FreeOSMemory()
		}
	}
}

// A releaser decides, once a second.
type releaser struct {
	peak                int64 // of the data, since the last release
	allocated, released int64 // all that had been allocated a second ago, and at the last release
	again               int   // seconds until another, for what a snapshot or a reply still held
}

func (r *releaser) due(data, allocated int64) bool {
	quiet := allocated-r.allocated < quietBytes
	r.peak, r.allocated, r.again = max(r.peak, data), allocated, r.again-1
	switch {
	case r.peak-data > max(worthBytes, r.peak/4):
		r.again = 5
	case r.again == 0, quiet && allocated-r.released > max(worthBytes, data):
	default:
		return false
	}
	r.peak, r.released = data, allocated
	return true
}
