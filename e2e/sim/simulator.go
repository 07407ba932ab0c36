package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/outcome"
)

const module = "github.com/zraft/zraft"

// maxRunTime is the real time after which a run counts as stuck.
const maxRunTime = 3 * time.Minute

// The simulated disks of one run are in a directory under diskDir, and take up to diskBytes.
const diskDir, diskBytes = "/dev/shm", 128 << 20

// A simulator is a binary that runs one seed.
type simulator struct {
	root, dir string // of the module, and of the binary
	plant     *plant // or nil
}

func goOutput(args ...string) (string, error) {
	out, err := exec.Command("go", args...).Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w", strings.Join(args, " "), err)
	}
	return strings.TrimSpace(string(out)), nil
}

// sources returns the directories of the toolchain's source, and of this module.
func sources() (toolchain, root string, err error) {
	toolchain, err = goOutput("env", "GOROOT")
	root, rootErr := goOutput("list", "-m", "-f", "{{.Dir}}", module)
	return filepath.Join(toolchain, "src"), root, errors.Join(err, rootErr)
}

func build(p *plant) (*simulator, error) {
	toolchain, root, err := sources()
	if err != nil {
		return nil, err
	}
	var room syscall.Statfs_t
	if err := syscall.Statfs(diskDir, &room); err != nil || room.Bavail*uint64(room.Bsize) < uint64(runtime.NumCPU())*diskBytes {
		return nil, fmt.Errorf("the simulated disks need a tmpfs at %s, with %d MiB free for each core", diskDir, diskBytes>>20)
	}
	s, edits := &simulator{root: root, plant: p}, append(under(toolchain, runtimeEdits), under(root, productEdits)...)
	if p != nil {
		edits = append(edits, under(root, p.edits)...)
	}
	if s.dir, err = os.MkdirTemp("", "zraft-sim"); err != nil {
		return nil, err
	}
	overlay, err := writeOverlay(s.dir, edits)
	if err == nil {
		args := []string{"test", "-c", "-vet=off", "-ldflags=-w", "-tags", "faults", "-overlay", overlay, "-o", s.binary()}
		if *coverFile != "" {
			args = append(args, "-coverpkg", module+"/cluster/...")
		}
		cmd := exec.Command("go", append(args, module+"/e2e/sim/internal/world")...)
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		err = cmd.Run()
	}
	if err != nil {
		s.remove()
		return nil, err
	}
	return s, nil
}

func (s *simulator) binary() string { return filepath.Join(s.dir, "world") }
func (s *simulator) remove()        { _ = os.RemoveAll(s.dir) }

// A result is what came of one seed.
type result struct {
	outcome.Outcome
	seed     uint64
	coverage string // as go test writes it
	repeated bool
	advice   string // for a seed that has failed
}

func (r result) String() string {
	return strings.Join(append([]string{fmt.Sprintf("seed=%d %s%s", r.seed, r.Outcome, r.advice)}, r.Report...), "\n    ")
}

// check runs a seed, and keeps its evidence if it fails.
func (s *simulator) check(seed uint64, twice bool) result {
	evidence, flags := filepath.Join(*failures, fmt.Sprint(seed)), ""
	if s.plant != nil {
		evidence, flags = evidence+"-"+s.plant.name, " ARGS=-plant="+s.plant.name
	}
	r := s.run(seed, evidence)
	if r.repeated = twice && r.Failure == ""; r.repeated {
		if again := s.run(seed, evidence+"-again"); again.String() != r.String() {
			r.Failure, flags = "the second run differs: "+again.Outcome.String(), " ARGS=-repeat=1"
		}
	}
	if r.Failure != "" {
		r.advice = fmt.Sprintf("\n    see %s, and repeat it with: make sim SEED=%d SEEDS=1%s", evidence, seed, flags)
	} else if !*keep {
		_, _, _ = os.RemoveAll(evidence), os.RemoveAll(evidence+"-again"), os.Remove(*failures) // the last stays if it holds anything
	}
	return r
}

func (s *simulator) run(seed uint64, evidence string) result {
	r := result{seed: seed}
	if err := s.runProcess(&r, evidence); err != nil {
		r.Failure = err.Error()
	}
	return r
}

func (s *simulator) runProcess(r *result, evidence string) error {
	evidence, err := filepath.Abs(evidence)
	if err = errors.Join(err, os.RemoveAll(evidence), os.MkdirAll(evidence, 0o755)); err != nil {
		return err
	}
	disks, err := os.MkdirTemp(diskDir, "zraft-sim")
	if err != nil {
		return err
	}
	defer os.RemoveAll(disks)

	args, coverage := []string{"-test.run=^TestSeed$", fmt.Sprint("-seed=", r.seed), "-evidence=" + evidence}, filepath.Join(disks, "coverage")
	if *coverFile != "" {
		args = append(args, "-test.coverprofile="+coverage)
	}
	limit := maxRunTime
	if *shards > 0 {
		args, limit = append(args, fmt.Sprint("-shards=", *shards)), 10*maxRunTime
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, s.binary(), slices.Concat(args, flag.Args())...)
	cmd.Dir, cmd.Env = disks, []string{"GOMAXPROCS=1", "GOGC=off", "GODEBUG=asyncpreemptoff=1"}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGQUIT) } // which prints where its goroutines are
	cmd.WaitDelay = 10 * time.Second
	if printed, err := cmd.CombinedOutput(); err != nil {
		cause, _, _ := strings.Cut(strings.TrimSpace(string(printed)), "\n")
		if ctx.Err() != nil {
			cause = fmt.Sprint("it was stuck after ", limit)
		}
		return errors.Join(fmt.Errorf("%s (%w)", cause, err), os.WriteFile(filepath.Join(evidence, "crash.txt"), printed, 0o644))
	}
	text, err := os.ReadFile(filepath.Join(evidence, outcome.File))
	if err = errors.Join(err, json.Unmarshal(text, &r.Outcome)); err == nil && *coverFile != "" {
		text, err = os.ReadFile(coverage)
		r.coverage = string(text)
	}
	return err
}
