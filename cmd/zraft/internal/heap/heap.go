// Package heap paces Go's garbage collector for a process that is mostly data.
//
// By default the heap grows to twice what is live, to keep collections rare. But
// a collection costs only as much as there are pointers, and members have none.
// So a large heap gets less room than that, and a small one more.
package heap

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	minRoomBytes = 24 << 20
	maxPercent   = 600 // Go also scales its smallest heap, of 4 MiB, by this
)

// Pace sets the collector's target after each collection, unless GOGC is set.
func Pace() {
	if os.Getenv("GOGC") == "" {
		adjust(100)
	}
}

func adjust(percent int) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	if wanted := percentFor(live[0].Value.Uint64()); wanted != percent {
		percent = wanted
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new(*byte), adjust, percent) // which runs when that is collected
}

// percentFor gives the room for garbage.
func percentFor(live uint64) int {
	return int(min(100*max(minRoomBytes, live/10)/max(live, 1), maxPercent))
}
