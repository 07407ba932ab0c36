// Command sim runs whole clusters under faults, each in one process and in simulated time. The same
// seed on the same commit gives the same run. docs/testing.md describes it.
//
// This command builds the simulator with a Go runtime that repeats exactly (overlay.go), and runs
// one process for each seed. Package world is what runs there.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed; by default a random one")
	seeds     = flag.Uint64("seeds", 20, "how many to run")
	repeat    = flag.Bool("repeat", false, "run each seed twice, and fail if the runs differ")
	keep      = flag.Bool("keep", false, "keep the timeline and logs of a seed that passes, too")
	sabotage  = flag.String("sabotage", "", "a safeguard to switch off, to see whether that is noticed")
	failures  = flag.String("failures", "sim-failures", "where a seed that fails leaves its timeline and logs")
)

// maxRunTime is the real time after which a run counts as stuck.
const maxRunTime = 3 * time.Minute

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "sim:", err)
		os.Exit(1)
	}
}

func run() error {
	dir, err := os.MkdirTemp("", "zraft-sim")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary, err := build(dir)
	if err != nil {
		return err
	}
	if *firstSeed == 0 {
		*firstSeed = 1 + uint64(rand.Uint32())
	}
	var (
		taken, failed atomic.Uint64
		workers       sync.WaitGroup
		began         = time.Now()
	)
	for range runtime.NumCPU() {
		workers.Go(func() {
			for n := taken.Add(1); n <= *seeds; n = taken.Add(1) {
				line, ok := check(binary, *firstSeed+n-1)
				if fmt.Println(line); !ok {
					failed.Add(1)
				}
			}
		})
	}
	workers.Wait()
	fmt.Printf("%d seeds from %d in %v, of which %d failed\n", *seeds, *firstSeed, time.Since(began).Round(time.Second), failed.Load())
	if failed.Load() > 0 {
		return errors.New("some seeds failed")
	}
	return nil
}

func build(dir string) (binary string, err error) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOROOT: %w", err)
	}
	overlay, err := writeOverlay(filepath.Join(strings.TrimSpace(string(root)), "src"), dir, edits)
	if err != nil {
		return "", err
	}
	binary = filepath.Join(dir, "world")
	cmd := exec.Command("go", "test", "-c", "-vet=off", "-tags", "faults", "-overlay", overlay, "-o", binary, "github.com/zraft/zraft/e2e/sim/internal/world")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return binary, cmd.Run()
}

// check returns what to print for a seed, and whether it passed.
func check(binary string, seed uint64) (line string, ok bool) {
	evidence := filepath.Join(*failures, fmt.Sprint(seed))
	line, ok = runSeed(binary, seed, evidence)
	if *repeat && ok {
		if again, _ := runSeed(binary, seed, evidence+"-again"); again != line {
			line, ok = line+"\n    FAILED to repeat: "+again, false
		}
	}
	if !ok {
		command := fmt.Sprintf("make sim SEED=%d SEEDS=1", seed)
		if *sabotage != "" {
			command += " ARGS=-sabotage=" + *sabotage
		}
		return fmt.Sprintf("%s\n    see %s, and repeat it with: %s", line, evidence, command), false
	}
	if !*keep {
		_, _, _ = os.RemoveAll(evidence), os.RemoveAll(evidence+"-again"), os.Remove(*failures) // the last stays if it holds anything
	}
	return line, true
}

func runSeed(binary string, seed uint64, evidence string) (line string, ok bool) {
	evidence, err := filepath.Abs(evidence)
	if err = errors.Join(err, os.RemoveAll(evidence), os.MkdirAll(evidence, 0o755)); err != nil {
		return fmt.Sprintf("seed=%d FAILED: %v", seed, err), false
	}
	disks, err := os.MkdirTemp("/dev/shm", "zraft-sim")
	if err != nil {
		return fmt.Sprintf("seed=%d FAILED: the simulated disks need a tmpfs: %v", seed, err), false
	}
	defer os.RemoveAll(disks)

	ctx, cancel := context.WithTimeout(context.Background(), maxRunTime)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, binary, "-test.run=^TestSeed$", fmt.Sprint("-seed=", seed), "-evidence="+evidence, "-sabotage="+*sabotage)
	cmd.Dir, cmd.Stdout, cmd.Stderr = disks, &stdout, &stderr
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1", "GOGC=off", "GOMEMLIMIT=off", "GODEBUG=asyncpreemptoff=1")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGQUIT) } // which prints where its goroutines are
	cmd.WaitDelay = 10 * time.Second
	err = cmd.Run()
	if line = strings.TrimSpace(stdout.String()); strings.HasPrefix(line, "seed=") {
		return line, err == nil
	}
	cause, _, _ := strings.Cut(strings.TrimSpace(stderr.String()+line), "\n")
	if ctx.Err() != nil {
		cause = fmt.Sprint("it was stuck after ", maxRunTime)
	}
	err = errors.Join(err, os.WriteFile(filepath.Join(evidence, "crash.txt"), append(stdout.Bytes(), stderr.Bytes()...), 0o644))
	return fmt.Sprintf("seed=%d trace=none FAILED: %s (%v)", seed, cause, err), false
}
