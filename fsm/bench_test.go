package fsm

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/zraft/zraft/fsm/internal/script"
	"github.com/zraft/zraft/internal/command/commandtest"
)

// Batches like those of redis-benchmark, on a million members.
func BenchmarkBatch(b *testing.B) {
	const members, batchSize = 1_000_000, 400
	r, rng := newReplica(b), rand.New(rand.NewPCG(1, 1))
	random := func() string { return fmt.Sprintf("%012d", rng.IntN(members)) }
	for _, command := range []func() Op{
		func() Op { return op("zadd", "z", random(), "m:"+random()) },
		func() Op { return op("zrevrank", "z", "m:"+random()) },
		func() Op { return op("lb.submit", "b", "m:"+random(), random()) },
	} {
		batches := make([][]byte, 3*members/batchSize)
		for i := range batches {
			for range batchSize {
				batches[i] = command().Append(batches[i])
			}
			if _, err := r.Apply(r.now, batches[i], false); err != nil {
				b.Fatal(err)
			}
		}
		b.Run(string(command().Args[0]), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				if _, err := r.Apply(r.now, batches[i%len(batches)], true); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*batchSize), "ns/command")
		})
	}
}

// Batches on little data, as a replica that answers no client applies them.
func BenchmarkApply(b *testing.B) {
	const batchSize, limiter = 400, commandtest.Limiter
	rng := rand.New(rand.NewPCG(1, 1))
	for name, command := range map[string]func() Op{
		"lpush": func() Op { return op("lpush", "queue", fmt.Sprintf("%012d", rng.IntN(1e6))) },
		"limiter": func() Op {
			return op("evalsha", script.SHA([]byte(limiter)), "1", fmt.Sprintf("user:%012d", rng.IntN(1e4)), "10")
		},
	} {
		batches := make([][]byte, 250) // after which it starts afresh
		for i := range batches {
			for range batchSize {
				batches[i] = command().Append(batches[i])
			}
		}
		batches[0] = append(op("script", "load", limiter).Append(op("flushall").Append(nil)), batches[0]...)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			state := New()
			for i := 0; b.Loop(); i++ {
				if _, err := state.Run(Batch{Ops: batches[i%len(batches)], Time: 1.8e12 + 10*int64(i), Level: MaxLevel}, NoReplies); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*batchSize), "ns/command")
		})
	}
}
