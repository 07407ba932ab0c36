//go:build faults

package world

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"syscall"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"
	_ "unsafe" // for linkname
)

var (
	seed      = flag.Uint64("seed", 0, "the seed to run")
	evidence  = flag.String("evidence", "", "a directory for the timeline and the nodes' logs")
	sabotaged = flag.String("sabotage", "", "a safeguard to switch off")
)

// runtimeRandom is the state of all random numbers in the bubble. Only the simulator's runtime has it.
//
//go:linkname runtimeRandom runtime.simRandom
var runtimeRandom uint64

// TestSeed is a test only because synctest needs one. It ends the process, whose nodes never all stop.
func TestSeed(t *testing.T) {
	if *evidence == "" {
		t.Skip("make sim runs it")
	}
	// A loop that lets no time pass also lets no garbage be collected, and must not take the machine with it.
	const maxMemory = 8 << 30
	if err := syscall.Setrlimit(syscall.RLIMIT_DATA, &syscall.Rlimit{Cur: maxMemory, Max: maxMemory}); err != nil {
		t.Fatal(err)
	}
	cryptotest.SetGlobalRandom(t, *seed)
	runtimeRandom = 1
	synctest.Test(t, func(t *testing.T) {
		runtimeRandom = *seed
		if _ = rand.Uint64(); runtimeRandom == *seed {
			t.Fatal("this binary was built without the simulator's runtime; use make sim")
		}
		w, err := newWorld(*seed, *evidence)
		if err != nil {
			t.Fatal(err)
		}
		w.sabotaged = *sabotaged
		w.finish = func(failure error) {
			result, status := "ok", 0
			if failure != nil {
				result, status = fmt.Sprint("FAILED: ", failure), 1
			}
			fmt.Printf("seed=%d trace=%016x nodes=%d shards=%d seconds=%.0f faults=%d recipes=%d answers=%d %s\n", *seed, w.network.Trace(),
				len(w.machines), len(w.groups), w.elapsed().Seconds(), w.counts.faults, w.counts.recipes, w.counts.answered, result)
			os.Exit(status)
		}
		go collectGarbage(w.newRand())
		w.run()
	})
}

// collectGarbage does so only while every other goroutine waits, since the collector would change
// their order. It runs at fixed moments, as the size of the heap differs a little from run to run.
func collectGarbage(r *rand.Rand) {
	for {
		time.Sleep(5 * time.Second)
		synctest.Wait()
		runtime.GC()
		runtimeRandom = r.Uint64()
	}
}
