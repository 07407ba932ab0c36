package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// An edit replaces one piece of text in a file of the Go toolchain's source.
type edit struct{ file, old, new string }

// edits make a testing/synctest bubble repeat exactly, given one processor and no garbage collection
// while the bubble runs. They apply only to the simulator's own binary.
var edits = []edit{
	// The keys of hash functions, and the address of the heap, are the same in every run.
	{"runtime/rand.go", "\tglobalRand.state.Init(*seed)\n", "\tclear(seed[:])\n\tglobalRand.state.Init(*seed)\n"},
	// All random numbers in the bubble come from one stream, which the simulator seeds.
	{"runtime/rand.go", "\tmp := getg().m\n\tc := &mp.chacha8\n", "\tif getg().bubble != nil {\n\t\treturn simNext()\n\t}\n\tmp := getg().m\n\tc := &mp.chacha8\n"},
	{"runtime/rand.go", "\nvar readRandomFailed bool\n", `
var readRandomFailed bool

//go:linkname simRandom
var simRandom uint64

//go:nosplit
func simNext() uint64 {
	simRandom += 0x9e3779b97f4a7c15
	x := (simRandom ^ simRandom>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
`},
	// So do the order of select, of equal timers, and of goroutines that become runnable.
	{"runtime/select.go", "j := cheaprandn(uint32(norder + 1))", "j := randn(uint32(norder + 1))"},
	{"runtime/time.go", "t.rand = cheaprand()", "t.rand = uint32(simNext())"},
	{"runtime/proc.go", "if randomizeScheduler && next && randn(2) == 0 {", "if next && (gp.bubble == nil || simNext()&1 == 0) {"},
	// A loop that waits for another goroutine without blocking relies on preemption, so a select sometimes yields.
	{"runtime/select.go", "\tif debugSelect {\n\t\tprint(\"select: cas0=\", cas0, \"\\n\")\n\t}\n", "\tif gp.bubble != nil && simNext()%64 == 0 {\n\t\tgoyield()\n\t}\n"},
	// Real time and goroutines outside the bubble have no say in that order.
	{"runtime/proc.go", "func retake(now int64) uint32 {\n", "func retake(now int64) uint32 {\n\tif simRandom != 0 {\n\t\treturn 0\n\t}\n"},
	{"runtime/proc.go", "if pp.schedtick%61 == 0 && !sched.runq.empty() {", "if simRandom == 0 && pp.schedtick%61 == 0 && !sched.runq.empty() {"},
	{"runtime/mgcscavenge.go", "func (s *scavengerState) wake() {\n", "func (s *scavengerState) wake() {\n\tif simRandom != 0 {\n\t\treturn\n\t}\n"},
	{"internal/sync/mutex.go", "starvationThresholdNs = 1e6", "starvationThresholdNs = 1e18"},
	// A context cancels its children in the order of their making, and not of their addresses.
	{"context/context.go", "children map[canceler]struct{}", "made int\n\tchildren map[canceler]int"},
	{"context/context.go", "p.children = make(map[canceler]struct{})", "p.children = make(map[canceler]int)"},
	{"context/context.go", "p.children[child] = struct{}{}", "p.made++\n\t\t\tp.children[child] = p.made"},
	{"context/context.go", "\tfor child := range c.children {\n", `
	var ordered []canceler
	for child, n := range c.children {
		i := len(ordered)
		for ordered = append(ordered, child); i > 0 && c.children[ordered[i-1]] > n; i-- {
			ordered[i-1], ordered[i] = child, ordered[i-1]
		}
	}
	for _, child := range ordered {
`},
	// Time passes while a goroutine waits for a mutex, whose holder may be waiting for a disk.
	{"runtime/runtime2.go", "var isIdleInSynctest = [len(waitReasonStrings)]bool{\n", "var isIdleInSynctest = [len(waitReasonStrings)]bool{\n" +
		"\twaitReasonSyncMutexLock: true, waitReasonSyncRWMutexRLock: true, waitReasonSyncRWMutexLock: true,\n"},
}

// writeOverlay puts edited copies of the files under source into dir. It returns the file for go's -overlay flag.
func writeOverlay(source, dir string, edits []edit) (string, error) {
	replace := map[string]string{}
	for _, e := range edits {
		original := filepath.Join(source, e.file)
		from, edited := replace[original]
		if !edited {
			from = original
		}
		text, err := os.ReadFile(from)
		if err != nil {
			return "", err
		}
		if n := strings.Count(string(text), e.old); n != 1 {
			return "", fmt.Errorf("the simulator does not fit this version of Go: %s has %q %d times, and not once; adapt e2e/sim/overlay.go", original, e.old, n)
		}
		replace[original] = filepath.Join(dir, strings.ReplaceAll(e.file, "/", "_"))
		if err := os.WriteFile(replace[original], []byte(strings.Replace(string(text), e.old, e.new, 1)), 0o644); err != nil {
			return "", err
		}
	}
	index, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, index, 0o644)
}
