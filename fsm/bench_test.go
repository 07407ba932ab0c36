package fsm

import (
	"fmt"
	"math/rand/v2"
	"testing"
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
