//go:build faults

package world

import (
	"math/rand/v2"
	"strings"
	"time"
)

// A shape is what a seed draws before its run. It also draws which faults, recipes and workloads are
// on at all, since some mistakes show only while something else is absent.
type shape struct {
	voters, replicas int // of the first shard
	maxShards        int

	withinShard, betweenShards time.Duration // the delay of the network, one way
	diskLatency                time.Duration

	electionTimeout, requestTimeout time.Duration
	snapshotBytes                   int64
	unequalTimers                   bool
	startsAtLevel1                  bool

	duration      time.Duration // for which faults and recipes begin
	faultInterval time.Duration
}

func drawShape(r *rand.Rand) shape {
	const ms = time.Millisecond
	s := shape{
		voters: pick(r, []int{1, 2, 3, 3, 3, 3, 3, 4, 5, 5, 6, 7}), replicas: pick(r, []int{0, 0, 1, 2}),
		maxShards:   pick(r, []int{1, 1, 2, 2, 2, 3, 3, 4, 8}),
		withinShard: pick(r, []time.Duration{ms / 10, ms / 2, ms, 5 * ms, 20 * ms}), diskLatency: pick(r, []time.Duration{ms / 10, ms, 5 * ms}),
		snapshotBytes: pick(r, []int64{4 << 10, 32 << 10, 1 << 20}), startsAtLevel1: r.IntN(6) == 0, unequalTimers: r.IntN(2) == 0,
	}
	s.betweenShards = max(s.withinShard, pick(r, []time.Duration{0, 0, 10 * ms, 75 * ms}))
	s.electionTimeout = max(pick(r, []time.Duration{150 * ms, 300 * ms, 500 * ms}), 10*s.withinShard, 4*s.betweenShards)
	s.requestTimeout = time.Duration(3+r.IntN(8)) * s.electionTimeout
	s.duration = time.Duration(40+r.IntN(80)) * s.electionTimeout
	s.faultInterval = time.Duration(pick(r, []int{2, 5, 15})) * s.electionTimeout
	return s
}

// distance goes by the names of machines, which begin with the letter of their shard.
func (s *shape) distance(from, to string) time.Duration {
	if from[0] == to[0] || strings.HasPrefix(from, clientMachine) || strings.HasPrefix(to, clientMachine) {
		return s.withinShard
	}
	return s.betweenShards
}

// maxFault is the longest that a fault lasts.
func (s *shape) maxFault() time.Duration { return 12 * s.electionTimeout }

func (s *shape) faultsEnd() time.Duration { return s.duration + s.maxFault() }

// healingTime is how long the cluster has to come right, once nothing more goes wrong.
func (s *shape) healingTime() time.Duration { return time.Minute }
