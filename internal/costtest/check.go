// Package costtest is the check behind "make costs". It runs commands and scripts with
// extreme arguments on extreme data, and compares what they take with what was counted
// for them. docs/testing.md describes the method.
package costtest

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

var selected = flag.String("costs", "", "measure the cases whose names match this regular expression")

const (
	// MaxRatio bounds a case's time for each step, against a plain ZADD's, and its peak memory, against what was counted.
	MaxRatio = 10
	// A first look is short, and so too high as often as not. A ratio above this one is measured again.
	doubtfulRatio = 3

	firstEffort, fullEffort = 200 * time.Microsecond, 20 * time.Millisecond
	// The machine's speed may drift, so a plain ZADD is measured again this often.
	plainInterval = 5 * time.Second
)

// A Case is one input.
type Case struct {
	Entry string // the command or builtin that it is for
	Name  string
	// Run has the watch measure one or more stretches of work. It repeats what is quick
	// for about as long as the watch says.
	Run func(*Watch)
}

// A Check measures cases, and keeps the worst of each entry.
type Check struct {
	t        *testing.T
	selected *regexp.Regexp
	plain    func()
	perStep  float64   // nanoseconds that a plain ZADD takes for each of its steps
	measured time.Time // that was
	began    time.Time
	cases    int
	entries  map[string]*entry
}

// An entry has the highest ratios among the cases of a command or builtin.
type entry struct {
	name         string
	time, memory worst
}

type worst struct {
	ratio float64
	name  string
}

// A plain ZADD gives a new score to a member of a set that fits the CPU's cache.
const plainMembers, plainCommands, plainSteps = 1000, 20_000, 4 * plainCommands

// Start skips the test unless the flag -costs is given, and has it print a report at its
// end. Prepare returns what applies some commands as one batch, always to the same state.
func Start(t *testing.T, prepare func(commands [][]string) (apply func())) *Check {
	if *selected == "" {
		t.Skip(`"make costs" runs this`)
	}
	c := &Check{t: t, selected: regexp.MustCompile("(?i)" + *selected), began: time.Now(), entries: map[string]*entry{}}
	rng := rand.New(rand.NewPCG(1, 1)) // the same in every run, so that runs can be compared
	commands := make([][]string, plainCommands)
	for i := range commands {
		commands[i] = []string{"ZADD", "plain", strconv.Itoa(rng.IntN(1e6)), "member:" + strconv.Itoa(i%plainMembers)}
	}
	c.plain = prepare(commands)
	c.measurePlain()
	t.Cleanup(c.report)
	return c
}

// measurePlain takes the least of a few runs, as whatever else the machine does can only add time.
func (c *Check) measurePlain() {
	var times [5]time.Duration
	for i := range times {
		before := cpuTime()
		c.plain()
		times[i] = cpuTime() - before
	}
	c.perStep, c.measured = float64(slices.Min(times[:]))/plainSteps, time.Now()
}

// Wants reports whether the flag selects a case of this name.
func (c *Check) Wants(name string) bool { return c.selected.MatchString(name) }

// Measure runs a case, and fails the test if it takes too much.
func (c *Check) Measure(k Case) {
	if !c.Wants(k.Name) {
		return
	}
	if time.Since(c.measured) > plainInterval {
		c.measurePlain()
	}
	e := c.entries[k.Entry]
	if c.cases++; e == nil {
		e = &entry{name: k.Entry}
		c.entries[k.Entry] = e
	}
	look := func(w Watch) *Watch {
		k.Run(&w)
		return &w
	}
	doubtful := func(ratio float64, w worst) bool { return ratio > min(max(doubtfulRatio, w.ratio), MaxRatio) }

	first := look(Watch{effort: firstEffort})
	ratio, memory := first.perStep/c.perStep, first.memory
	if doubtful(ratio, e.time) {
		ratio = look(Watch{effort: 10 * firstEffort}).perStep / c.perStep
	}
	for i := 0; i < 3 && doubtful(ratio, e.time); i++ {
		if again := look(Watch{effort: fullEffort}).perStep / c.perStep; i == 0 || again < ratio {
			ratio = again
		}
	}
	for i := 0; i < 2 && ratio > MaxRatio; i++ {
		c.measurePlain() // as the whole machine may have become slower
		ratio = min(ratio, look(Watch{effort: fullEffort, last: true}).perStep/c.perStep)
	}
	if doubtful(memory, e.memory) {
		memory = look(Watch{effort: firstEffort, exact: true}).memory
	}
	c.judge(&e.time, worst{ratio, k.Name}, "a plain ZADD's time for each step")
	c.judge(&e.memory, worst{memory, k.Name}, "the memory that was counted")
}

// judge reports only a case that is worse than the entry's earlier ones.
func (c *Check) judge(highest *worst, w worst, than string) {
	if w.ratio <= highest.ratio {
		return
	}
	if *highest = w; w.ratio > MaxRatio {
		c.t.Errorf("%.1f times %s: %s", w.ratio, than, w.name)
	}
}

func (c *Check) report() {
	var b strings.Builder
	fmt.Fprintf(&b, "%d cases of %d entries in %v. A step of a plain ZADD takes %.0f ns.\n", c.cases, len(c.entries), time.Since(c.began).Round(time.Second), c.perStep)
	fmt.Fprintf(&b, "%-28s %6s %6s  %s\n", "entry", "time", "memory", "worst case")
	for _, e := range slices.SortedFunc(maps.Values(c.entries), func(a, b *entry) int {
		return cmp.Or(cmp.Compare(b.worst().ratio, a.worst().ratio), strings.Compare(a.name, b.name))
	}) {
		fmt.Fprintf(&b, "%-28s %6.1f %6.1f  %s\n", e.name, e.time.ratio, e.memory.ratio, e.worst().name)
	}
	fmt.Print(b.String())
}

func (e *entry) worst() worst {
	if e.memory.ratio > e.time.ratio {
		return e.memory
	}
	return e.time
}
