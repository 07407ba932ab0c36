package costtest

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"syscall"
	"time"
)

const (
	coldTime  = 100 * time.Microsecond // that a case's first stretch may take beside what was counted, as it meets cold caches
	freeBytes = 2 << 20                // that any stretch may take beside what was counted
)

// A Watch measures stretches of work, and keeps the highest figures of any.
//
// Time is the CPU time of the whole process, so it includes the garbage collector's. Memory
// is all that is allocated, garbage included, which the peak cannot exceed. An exact Watch
// samples the peak instead, with the collector set as a node sets it.
type Watch struct {
	effort time.Duration
	exact  bool
	last   bool

	perStep float64 // in nanoseconds
	memory  float64 // as a multiple of what was counted

	stretches int
	first     time.Duration // that the first of them took

	began   time.Duration
	taken   func() int // ends the measuring of memory
	samples [3]metrics.Sample
}

// Last reports whether the case is about to fail, and this is its last chance. It is then worth
// a slow setup that takes away costs which are not the case's own.
func (w *Watch) Last() bool { return w.last }

// Start begins a stretch.
func (w *Watch) Start() {
	if w.exact {
		w.taken = samplePeak()
	} else {
		before, _ := readMemory(&w.samples)
		w.taken = func() int {
			after, _ := readMemory(&w.samples)
			return after - before
		}
	}
	w.began = cpuTime()
}

// Stop ends a stretch, for which so many steps and bytes were counted.
func (w *Watch) Stop(steps, bytes int) {
	took := cpuTime() - w.began
	if w.stretches++; w.stretches == 1 {
		w.first, took = took, took-coldTime
	}
	w.perStep = max(w.perStep, float64(took)/float64(max(steps, 1)))
	w.memory = max(w.memory, float64(w.taken())/float64(bytes+freeBytes))
}

// Repeats says how often to repeat the first stretch in a later one, up to most. It may be zero.
func (w *Watch) Repeats(most int) int {
	// A first run meets cold caches, and a later one may take far less.
	const warmShare = 10
	warm := max(w.first/warmShare, w.first-coldTime, time.Microsecond)
	return min(int(w.effort/warm), most)
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// readMemory returns the bytes that have ever been allocated, and those that have yet to be
// freed. Both include the stacks of goroutines as they are now.
func readMemory(samples *[3]metrics.Sample) (allocated, held int) {
	samples[0].Name, samples[1].Name, samples[2].Name = "/gc/heap/allocs:bytes", "/memory/classes/heap/objects:bytes", "/memory/classes/heap/stacks:bytes"
	metrics.Read(samples[:])
	stacks := int(samples[2].Value.Uint64())
	return int(samples[0].Value.Uint64()) + stacks, int(samples[1].Value.Uint64()) + stacks
}

// samplePeak returns what gives the most memory that has been held since, beyond what is held now.
func samplePeak() (stop func() int) {
	const nodePercent, interval = 10, 100 * time.Microsecond
	var samples [3]metrics.Sample
	percent := debug.SetGCPercent(nodePercent)
	runtime.GC()
	_, before := readMemory(&samples)
	done, result := make(chan struct{}), make(chan int)
	go func() {
		ticker, peak := time.NewTicker(interval), before
		defer ticker.Stop()
		for running := true; running; {
			select {
			case <-done:
				running = false
			case <-ticker.C:
			}
			_, held := readMemory(&samples)
			peak = max(peak, held)
		}
		// The collector lets the heap grow by a share of what was there before, whatever the case does.
		result <- peak - before - before*nodePercent/100
	}()
	return func() int {
		defer debug.SetGCPercent(percent)
		close(done)
		return <-result
	}
}
