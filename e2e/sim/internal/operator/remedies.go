//go:build faults

package operator

import (
	"regexp"
	"slices"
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
			switch s := o.shard(m.Group); {
			case o.mayExit[m] && m.Exit != nil:
			case s.replaced != "" && m.Furthest() == nil && (m.Exit != nil || m.Status().Cluster == s.replaced):
				m.Wipe()
			case m.Exit != nil:
				o.Fail("%s has stopped: %.300v", m, m.Exit)
			case !m.Ready():
				o.remedy(m, s, m.Status().Problem)
			case m.Refound != nil && !s.lost:
				s.setRefound(nil)
			}
		}
	}
}

func (o *Operator) remedy(m *deployment.Machine, s *shard, problem string) {
	switch first, asks := advised(refoundAdvice, problem); {
	case strings.Contains(problem, "was removed from the cluster"):
		go m.Restart()
	case strings.Contains(problem, "start this group again with empty data directories"), deployment.All(s.Voters, lacksItsSplit):
		o.begin("start a new shard again", s)
		for _, m := range s.Machines {
			m.Wipe()
		}
	case asks && (s.lost || !o.hasServed(s.Group)) && m.Refound == nil:
		o.refound(s, first)
	case strings.Contains(problem, "is taken for a shard") && s.lost && s.First && m.Refound == nil:
		o.refound(s, 0)
	case strings.Contains(problem, "give their raft addresses in --shard-of") && s.lost && m.ShardOf == nil && o.OneIn(10):
		m.ShardOf = o.otherShards()
		m.Crash("to change its flags", false, 0)
	case strings.Contains(problem, "no other shard has a leader"):
		for _, g := range o.Groups {
			o.recoverHalfSplit(o.shard(g))
		}
	case mentions(problem, "without --refound", "no shard of several begins") && m.Refound != nil:
		o.begin("take back --refound", s)
		s.setRefound(nil)
		for _, m := range s.Machines {
			m.Wipe()
		}
	}
}

// recoverHalfSplit is for a new shard of which only a minority had left the old one, when that lost all its disks.
func (o *Operator) recoverHalfSplit(s *shard) {
	left := slices.DeleteFunc(slices.Clone(s.Voters), func(m *deployment.Machine) bool { return m.Status().Heir })
	if s.emergency || len(left) == 0 || 2*len(left) > len(s.Voters) || !o.holdsItsShard(left[0]) || s.Leader() != nil {
		return
	}
	s.emergency = true
	o.working.Go(func() {
		o.begin("recover a survivor", left[0])
		o.strike(s)
		o.mayLose(s, left[0].Furthest())
		o.recoverOffline(left[0])
		o.carryOn(s, left[:1])
		s.emergency = false
	})
}

func lacksItsSplit(m *deployment.Machine) bool {
	s := m.Status()
	return strings.Contains(s.Problem, "If each of them says this too") || s.ID != "" && s.Cluster == "" && slices.ContainsFunc(m.Group.Voters, func(peer *deployment.Machine) bool {
		return strings.Contains(peer.Status().Problem, "If each of them says this too")
	})
}

// refound is "If all its disks are lost".
func (o *Operator) refound(s *shard, first int) {
	o.begin("refound", s)
	s.setRefound(&first)
	for _, m := range s.Machines {
		m.Crash("to change its flags", false, 0)
	}
}

func (s *shard) setRefound(first *int) {
	for _, m := range s.Machines {
		if m.Refound = first; first == nil && s.First {
			m.ShardOf = nil
		}
	}
}

// otherShards returns the raft addresses of all but the first.
func (o *Operator) otherShards() (addrs []string) {
	for _, g := range o.Groups[1:] {
		addrs = append(addrs, g.RaftAddrs()...)
	}
	return addrs
}
