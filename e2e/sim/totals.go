package main

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
)

// totals say what a number of seeds have done together, and what none of them has reached.
type totals struct {
	began                            time.Time
	seeds, repeated, faults, answers int
	simulated                        time.Duration
	failed                           []uint64
	recipes                          map[string]int
	points                           map[string]bool
	blocks                           map[string]bool // whether each was reached, by its line in a coverage profile up to the count
}

func newTotals() *totals {
	return &totals{began: time.Now(), recipes: map[string]int{}, points: map[string]bool{}, blocks: map[string]bool{}}
}

func (t *totals) add(r result) {
	t.seeds, t.faults, t.answers, t.simulated = t.seeds+1, t.faults+r.Faults, t.answers+r.Answers, t.simulated+r.Elapsed
	if r.repeated {
		t.repeated++
	}
	if r.Failure != "" {
		t.failed = append(t.failed, r.seed)
	}
	for name, n := range r.Recipes {
		t.recipes[name] += n
	}
	for _, point := range r.Points {
		t.points[point] = true
	}
	for line := range strings.Lines(r.coverage) {
		if at := strings.LastIndexByte(line, ' '); strings.HasPrefix(line, module) && !strings.Contains(line, "test/") {
			t.blocks[line[:at]] = t.blocks[line[:at]] || line[at:] != " 0\n"
		}
	}
}

func (t *totals) report(root string) error {
	fmt.Printf("\n%d seeds from %d in %v on %s/%s, of which %d ran twice and %d failed: %v simulated, %d faults, %d answers\n", t.seeds, *firstSeed,
		time.Since(t.began).Round(time.Second), runtime.Version(), runtime.GOARCH, t.repeated, len(t.failed), t.simulated.Round(time.Second), t.faults, t.answers)
	var recipes []string
	for _, name := range slices.Sorted(maps.Keys(t.recipes)) {
		recipes = append(recipes, fmt.Sprint(name, " ", t.recipes[name]))
	}
	fmt.Println("recipes:", strings.Join(recipes, ", "))
	points, err := faultPoints(root)
	if err != nil {
		return err
	}
	fmt.Println("fault points that no seed reached:", slices.DeleteFunc(points, func(point string) bool { return t.points[point] }))
	if *coverFile == "" {
		return nil
	}
	return t.reportCoverage()
}

func (t *totals) reportCoverage() error {
	profile, all, reached := []byte("mode: set\n"), 0, 0
	for _, block := range slices.Sorted(maps.Keys(t.blocks)) {
		statements, _ := strconv.Atoi(block[strings.LastIndexByte(block, ' ')+1:])
		count := 0
		if all += statements; t.blocks[block] {
			reached, count = reached+statements, 1
		}
		profile = fmt.Appendln(profile, block, count)
	}
	fmt.Printf("statements of cluster that some seed reached: %d of %d; see the others with: go tool cover -html %s\n", reached, all, *coverFile)
	return os.WriteFile(*coverFile, profile, 0o644)
}

var faultPoint = regexp.MustCompile(`(?i)faults?\.At\("([a-z.]+)"\)`)

// faultPoints returns all that the product's source has.
func faultPoints(root string) (points []string, err error) {
	for _, dir := range []string{"cluster", "server", "fsm"} {
		err := filepath.WalkDir(filepath.Join(root, dir), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_test.go") {
				return err
			}
			text, err := os.ReadFile(path)
			for _, match := range faultPoint.FindAllSubmatch(text, -1) {
				points = append(points, string(match[1]))
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(points))), nil
}
