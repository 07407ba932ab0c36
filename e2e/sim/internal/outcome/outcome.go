// Package outcome is what the process that runs one seed leaves for the one that started it.
package outcome

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// File holds an Outcome as JSON, in the directory of a run's evidence.
const File = "outcome.json"

// An Outcome describes one run.
type Outcome struct {
	Failure string // empty if it passed
	Trace   uint64 // a hash of every message and reply

	Nodes, Shards   int
	Elapsed         time.Duration // in simulated time
	Faults, Answers int
	Recipes         map[string]int // how often each was followed, and each "zraft" command has succeeded
	Points          []string       // the fault points that were reached
	Report          []string       // what a run has measured
}

func (o Outcome) String() string {
	recipes, result := 0, ""
	for name, n := range o.Recipes {
		if !strings.HasPrefix(name, "zraft ") {
			recipes += n
		}
	}
	if o.Failure != "" {
		result = "FAILED: " + o.Failure
	}
	return fmt.Sprintf("trace=%016x nodes=%d shards=%d seconds=%.0f faults=%d recipes=%d answers=%d %s",
		o.Trace, o.Nodes, o.Shards, o.Elapsed.Seconds(), o.Faults, recipes, o.Answers, cmp.Or(result, "ok"))
}
