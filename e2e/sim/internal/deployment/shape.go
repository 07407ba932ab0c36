//go:build faults

package deployment

import (
	"math/rand/v2"
	"strings"
	"time"
)

// A Shape is what a seed draws before its run. It also draws which faults, recipes and workloads are
// on at all, since some mistakes show only while something else is absent.
type Shape struct {
	Voters, Replicas int // of the first shard
	MaxShards        int

	WithinShard, BetweenShards time.Duration // the delay of the network, one way
	DiskLatency, StepTime      time.Duration

	ElectionTimeout, RequestTimeout time.Duration
	UnequalTimers                   bool
	StartsAtLevel1                  bool

	SnapshotBytes, MaxMemory, MaxWork int64
	MaxOutputBytes                    int

	Duration time.Duration // for which faults and recipes begin
}

// ClientMachine begins the name of each machine that a client is on. No fault falls on those.
const ClientMachine = "_client"

func drawShape(r *rand.Rand) Shape {
	const ms = time.Millisecond
	s := Shape{
		Voters: Pick(r, 1, 2, 3, 3, 3, 3, 3, 3, 4, 5, 5, 6, 7), Replicas: Pick(r, 0, 0, 0, 1, 1, 2),
		MaxShards:   Pick(r, 1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 3, 4, 8),
		WithinShard: Pick(r, ms/10, ms/10, ms/2, ms/2, ms, ms, 5*ms, 5*ms, 20*ms, 20*ms, 150*ms),
		DiskLatency: Pick(r, ms/10, ms, 5*ms), StepTime: Pick(r, 0, time.Microsecond, 20*time.Microsecond),
		StartsAtLevel1: r.IntN(8) == 0, UnequalTimers: r.IntN(3) == 0,
		SnapshotBytes: Pick[int64](r, 4<<10, 32<<10, 1<<20), MaxMemory: Pick[int64](r, 0, 0, 512<<10), MaxWork: Pick[int64](r, 0, 0, 20_000),
		MaxOutputBytes: Pick(r, 0, 0, 2<<20),
	}
	s.BetweenShards = max(s.WithinShard, Pick(r, 0, 0, 0, 10*ms, 40*ms, 150*ms))
	s.ElectionTimeout = max(Pick(r, 150*ms, 150*ms, 300*ms, 500*ms), 8*s.WithinShard, 3*s.BetweenShards)
	s.RequestTimeout = max(time.Duration(3+r.IntN(8))*s.ElectionTimeout, 10*s.BetweenShards)
	s.Duration = time.Duration(40+r.IntN(60)) * s.ElectionTimeout
	return s
}

// distance goes by the names of machines, which begin with the letter of their shard.
func (s *Shape) distance(from, to string) time.Duration {
	if from[0] == to[0] || strings.HasPrefix(from, ClientMachine) || strings.HasPrefix(to, ClientMachine) {
		return s.WithinShard
	}
	return s.BetweenShards
}

// Timeouts returns so many election timeouts, which are the unit of all that a run waits for.
func (s *Shape) Timeouts(n int) time.Duration { return time.Duration(n) * s.ElectionTimeout }

// slowestTimeout is the longest election timeout that any node has.
func (s *Shape) slowestTimeout() time.Duration {
	if s.UnequalTimers {
		return s.Timeouts(3)
	}
	return s.ElectionTimeout
}

// healingTime is how long the cluster has to come right, once nothing more goes wrong.
func (s *Shape) healingTime() time.Duration { return max(30*time.Second, s.Timeouts(60)) }

// Pick returns one of the items.
func Pick[T any](r *rand.Rand, items ...T) T { return items[r.IntN(len(items))] }

// Some returns each of the items with the given probability.
func Some[T any](r *rand.Rand, probability float64, items ...T) (some []T) {
	for _, item := range items {
		if r.Float64() < probability {
			some = append(some, item)
		}
	}
	return some
}
