// Command bench compares a three-node zraft cluster with one Redis, in the same
// run and on the same machine, and prints Markdown tables.
package main

import (
	"flag"
	"fmt"
	"log"
	"math"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

var (
	binary   = flag.String("zraft", "bin/zraft", "the binary to measure")
	rounds   = flag.Int("rounds", 5, "runs of each workload, of which the median counts")
	only     = flag.String("only", "", "a regular expression that selects sections by name")
	rows     = flag.String("rows", "", "a regular expression that selects workloads by name")
	chart    = flag.String("chart", "", "a file for an SVG chart of the throughput")
	churnFor = flag.Duration("churn", 20*time.Minute, "how long that section lasts")

	maxShards = flag.Int("shards", 32, `how many the section "many" grows to`)
)

var sections = []struct {
	name string
	run  func(*bench)
}{
	{"throughput", throughput}, {"mix", mix}, {"memory", memory}, {"large", large}, {"failover", failover}, {"shards", shards}, {"many", manyShards},
	{"idle", idle}, {"churn", churn},
}

func main() {
	log.SetFlags(0)
	flag.Parse()
	for _, section := range sections {
		if selected(*only, section.name) {
			fmt.Printf("\n## %s\n", section.name)
			b := new(bench)
			section.run(b)
			b.close()
		}
	}
}

func selected(pattern, name string) bool { return regexp.MustCompile(pattern).MatchString(name) }

// A bench is the rig.TB of one section.
type bench struct {
	cleanups []func()
	failed   bool
}

var _ rig.TB = (*bench)(nil)

func (b *bench) Helper()                         {}
func (b *bench) Failed() bool                    { return b.failed }
func (b *bench) Cleanup(f func())                { b.cleanups = append(b.cleanups, f) }
func (b *bench) Logf(format string, args ...any) { log.Printf(format, args...) }

func (b *bench) Fatalf(format string, args ...any) {
	b.failed = true
	b.close()
	log.Fatalf(format, args...)
}

func (b *bench) TempDir() string {
	dir, err := os.MkdirTemp("", "zraft-bench")
	if err != nil {
		b.Fatalf("%v", err)
	}
	b.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (b *bench) close() {
	for _, f := range slices.Backward(b.cleanups) {
		f()
	}
	b.cleanups = nil
}

// startCluster runs three nodes with default settings.
func (b *bench) startCluster() *rig.Cluster { return rig.NewCluster(b, *binary, 3).Start() }

// startRedis runs the peer: one Redis that syncs before it answers.
func (b *bench) startRedis() (*rig.Process, string) {
	return rig.StartRedis(b, b.TempDir(), "--appendonly", "yes", "--appendfsync", "always")
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// quantile returns the value that the given share of all values does not exceed.
func quantile(values []float64, share float64) float64 {
	return slices.Sorted(slices.Values(values))[int(math.Ceil(share*float64(len(values))))-1]
}

// header begins a table.
func header(columns ...string) {
	fmt.Printf("\n| %s |\n|---%s|\n", strings.Join(columns, " | "), strings.Repeat("|--:", len(columns)-1))
}
