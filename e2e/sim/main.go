// Command sim runs whole clusters under faults, each in one process and in simulated time. The same
// seed on the same commit gives the same run. docs/testing.md describes it.
//
// This command builds the simulator with a Go runtime that repeats exactly (overlay.go), and runs
// one process for each seed (simulator.go). Package world is what runs there. Arguments after the
// flags go to that test binary, as in "-- -test.cpuprofile=FILE".
package main

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed; by default a random one")
	seeds     = flag.Uint64("seeds", 20, "how many to run")
	timeLimit = flag.Duration("time", 0, "begin no seed after this long")
	repeat    = flag.Uint64("repeat", 0, "run one seed in so many twice, and fail if the runs differ")
	keep      = flag.Bool("keep", false, "keep the timeline and logs of a seed that passes, too")
	plantName = flag.String("plant", "", `put a fault into the product, and run until a seed finds it; "all" for each in turn`)
	coverFile = flag.String("cover", "", "write the coverage of package cluster and its parts to this file")
	shards    = flag.Int("shards", 0, "in place of faults, grow a cluster to so many shards, and measure it while it is idle")
	failures  = flag.String("failures", "sim-failures", "where a seed that fails leaves its timeline and logs")
)

func main() {
	flag.Parse()
	if *firstSeed == 0 {
		*firstSeed = 1 + uint64(rand.Uint32())
	}
	run := runProduct
	if *plantName != "" {
		run = runPlants
	}
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "sim:", err)
		os.Exit(1)
	}
}

func runProduct() error {
	sim, err := build(nil)
	if err != nil {
		return err
	}
	defer sim.remove()
	totals := newTotals()
	sim.runSeeds(func(r result) bool {
		fmt.Println(r)
		totals.add(r)
		return true
	})
	if err := totals.report(sim.root); err != nil || len(totals.failed) == 0 {
		return err
	}
	return fmt.Errorf("these seeds failed: %v", totals.failed)
}

// runPlants shows that the simulator can fail.
func runPlants() error {
	chosen, err := plantsNamed(*plantName)
	if err != nil {
		return err
	}
	product, err := build(nil)
	if err != nil {
		return err
	}
	defer product.remove()
	for _, p := range chosen {
		err = errors.Join(err, runPlant(p, product))
	}
	return err
}

// runPlant looks for the first seed that fails with the fault, and passes without it.
func runPlant(p plant, product *simulator) error {
	sim, err := build(&p)
	if err != nil {
		return err
	}
	defer sim.remove()
	var first *result
	sim.runSeeds(func(r result) bool {
		if r.Failure == "" {
			return true
		} else if without := product.check(r.seed, false); without.Failure != "" {
			err = errors.Join(err, fmt.Errorf("without any planted fault: %s", without))
		} else if first == nil || r.seed < first.seed {
			first = &r
		}
		return first == nil
	})
	if first == nil {
		return errors.Join(err, fmt.Errorf("no seed has found the fault %s", p.name))
	}
	fmt.Printf("%s is found after %d seeds: %s\n", p.name, first.seed-*firstSeed+1, first)
	return err
}

// runSeeds runs them on all cores, until report returns false. It makes one call at a time.
func (s *simulator) runSeeds(report func(result) bool) {
	var (
		mu      sync.Mutex
		taken   uint64
		stopped bool
		workers sync.WaitGroup
		began   = time.Now()
	)
	for range runtime.NumCPU() {
		workers.Go(func() {
			mu.Lock()
			defer mu.Unlock()
			for !stopped && taken < *seeds && (*timeLimit == 0 || time.Since(began) < *timeLimit) {
				n := taken
				taken++
				mu.Unlock()
				r := s.check(*firstSeed+n, *repeat > 0 && n%*repeat == 0)
				mu.Lock()
				stopped = !report(r) || stopped
			}
		})
	}
	workers.Wait()
}
