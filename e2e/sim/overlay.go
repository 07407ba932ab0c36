package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// An edit replaces one piece of text in a source file.
type edit struct{ file, old, new string }

// runtimeEdits make a testing/synctest bubble repeat exactly, given one processor and no garbage collection
// while the bubble runs. They apply only to the simulator's own binary.
var runtimeEdits = []edit{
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
	// Each goroutine belongs to the simulated process that started it. None of a paused process is woken.
	{"runtime/runtime2.go", "\tbubble  *synctestBubble\n", "\tbubble  *synctestBubble\n\tsimPaused *bool\n"},
	{"runtime/proc.go", "\t\tnewg.bubble = callergp.bubble\n", "\t\tnewg.bubble, newg.simPaused = callergp.bubble, callergp.simPaused\n"},
	{"runtime/proc.go", "func ready(gp *g, traceskip int, next bool) {\n", `
var simHeld gQueue

//go:linkname simJoin
func simJoin(paused *bool) { getg().simPaused = paused }

//go:linkname simCurrent
func simCurrent() *bool { return getg().simPaused }

//go:linkname simResume
func simResume() {
	systemstack(func() {
		held := simHeld
		for simHeld = (gQueue{}); !held.empty(); {
			ready(held.pop(), 0, false)
		}
	})
}

func ready(gp *g, traceskip int, next bool) {
	if gp.bubble != nil && gp.simPaused != nil && *gp.simPaused && gp.waitreason.isIdleInSynctest() {
		simHeld.pushBack(gp)
		return
	}
`},
	// Time passes while a goroutine waits for a mutex, whose holder may be waiting for a disk.
	{"runtime/runtime2.go", "var isIdleInSynctest = [len(waitReasonStrings)]bool{\n", "var isIdleInSynctest = [len(waitReasonStrings)]bool{\n" +
		"\twaitReasonSyncMutexLock: true, waitReasonSyncRWMutexRLock: true, waitReasonSyncRWMutexLock: true,\n"},
	// This is only for speed. A short run spends much of its time on the first use of each page.
	{"runtime/mem_linux.go", "\tif debug.disablethp != 0 {\n\t\tsysNoHugePageOS(v, n)\n\t}\n", "\tsysHugePageOS(v, n)\n"},
}

// productEdits let short runs go round the journal often, and have replicas forget origins.
var productEdits = []edit{
	{"cluster/internal/store/journal.go", "halfBytes    = 2 << 20", "halfBytes    = 264 << 10"},
	{"cluster/internal/replica/origins.go", "maxOrigins = 1024", "maxOrigins = 24"},
}

// under returns the edits with their files in a directory.
func under(dir string, edits []edit) (moved []edit) {
	for _, e := range edits {
		moved = append(moved, edit{filepath.Join(dir, e.file), e.old, e.new})
	}
	return moved
}

// writeOverlay puts edited copies of files into dir. It returns the file for go's -overlay flag.
func writeOverlay(dir string, edits []edit) (string, error) {
	replace := map[string]string{}
	for _, e := range edits {
		original := e.file
		from, edited := replace[original]
		if !edited {
			from = original
		}
		text, err := os.ReadFile(from)
		if err != nil {
			return "", err
		}
		if n := strings.Count(string(text), e.old); n != 1 {
			return "", fmt.Errorf("an edit does not fit this version of Go or of zraft: %s has %q %d times, and not once; adapt it in e2e/sim", original, e.old, n)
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
