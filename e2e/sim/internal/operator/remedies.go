//go:build faults

package operator

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

var (
	refoundAdvice = regexp.MustCompile(`--refound=(\d+)`)
	skipAdvice    = regexp.MustCompile(`--skip-entry (\d+)`)
)

// advised returns the number that a message gives for a flag.
func advised(advice *regexp.Regexp, message string) (n int, ok bool) {
	match := advice.FindStringSubmatch(message)
	if match == nil {
		return 0, false
	}
	n, _ = strconv.Atoi(match[1])
	return n, true
}

// watchNodes does what /readyz says, for as long as the run lasts. It trusts that advice, so any write
// that is lost by following it fails the run.
func (o *Operator) watchNodes() {
	for ; ; time.Sleep(o.ElectionTimeout) {
		for _, m := range o.Machines {
			if m.Exit != nil && !o.mayExit[m] {
				o.Fail("%s has stopped: %.300v", m, m.Exit)
			} else if m.Node() != nil && !m.Ready() {
				o.remedy(m, o.shard(m.Group), m.Status().Problem)
			}
		}
	}
}

func (o *Operator) remedy(m *deployment.Machine, s *shard, problem string) {
	switch first, asks := advised(refoundAdvice, problem); {
	case strings.Contains(problem, "was removed from the cluster"):
		go m.Restart()
	case strings.Contains(problem, "start this group again with empty data directories"):
		o.begin("start a new shard again", s)
		for _, m := range s.Machines {
			m.Wipe()
		}
	case asks && s.lost && m.Refound == nil:
		o.refound(s, first)
	case strings.Contains(problem, "without --refound") && m.Refound != nil:
		o.begin("take back --refound", s)
		for _, m := range s.Machines {
			m.Refound = nil
			m.Wipe()
		}
	}
}

// refound is "If all its disks are lost".
func (o *Operator) refound(s *shard, first int) {
	o.begin("refound", s)
	for _, m := range s.Machines {
		m.Refound = &first
		m.Crash("to change its flags", false, 0)
	}
}
