//go:build faults

// Package world runs one seed of the simulator, in one testing/synctest bubble. It is a test only
// because synctest needs one.
package world

import (
	"context"
	"encoding/json"
	"flag"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"testing/cryptotest"
	"testing/synctest"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/e2e/sim/internal/invariant"
	"github.com/zraft/zraft/e2e/sim/internal/nemesis"
	"github.com/zraft/zraft/e2e/sim/internal/operator"
	"github.com/zraft/zraft/e2e/sim/internal/outcome"
	"github.com/zraft/zraft/e2e/sim/internal/sched"
	"github.com/zraft/zraft/e2e/sim/internal/workload"
)

var (
	seed     = flag.Uint64("seed", 0, "the seed to run")
	evidence = flag.String("evidence", "", "a directory for the outcome, the timeline and the logs")
	growTo   = flag.Int("shards", 0, "grow to so many shards, in place of what the seed draws")
)

func TestSeed(t *testing.T) {
	if *evidence == "" {
		t.Skip("make sim runs it")
	}
	// A loop that lets no time pass also lets no garbage be collected, and must not take the machine with it.
	maxMemory := uint64(max(6<<30, *growTo**growTo*750<<10)) // each node follows every other shard
	must(syscall.Setrlimit(syscall.RLIMIT_DATA, &syscall.Rlimit{Cur: maxMemory, Max: maxMemory}))
	printed, err := os.Create(filepath.Join(*evidence, "operator.txt"))
	must(err)
	os.Stdout, os.Stderr = printed, printed
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		panic("something has looked up a name outside the simulated network")
	}}
	cryptotest.SetGlobalRandom(t, *seed)
	sched.Prepare()

	// The bubble never ends, since its nodes never all stop. Its time stands still once it waits for this channel.
	finished := make(chan outcome.Outcome)
	go synctest.Test(t, func(*testing.T) {
		must(sched.Start(*seed))
		finish := func(o outcome.Outcome) {
			finished <- o
			<-finished
		}
		if *growTo > 0 {
			grow(*growTo, finish)
		} else {
			run(finish)
		}
	})
	text, err := json.Marshal(<-finished)
	must(err)
	must(os.WriteFile(filepath.Join(*evidence, outcome.File), text, 0o644))
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// run has three parts. The first shard starts. Then faults fall on it while the operator follows the
// runbook. Then the faults end, and the cluster must heal by itself. Clients work throughout.
func run(finish func(outcome.Outcome)) {
	d, err := deployment.New(*seed, *evidence)
	must(err)
	d.Note("%+v", d.Shape)
	d.AddGroup(d.Voters, d.Replicas)
	checker, clients, faults := invariant.Watch(d), workload.Start(d), nemesis.New(d)
	invariant.WatchSplits(d, func() bool { return clients.Epoch() == 0 })
	op := operator.New(d, clients, &checker.Owners)
	d.Finish = func(failure error) {
		o := outcome.Outcome{
			Trace: d.Network.Trace(), Nodes: len(d.Machines), Shards: len(d.Groups), Elapsed: d.Elapsed(),
			Faults: faults.Caused, Answers: clients.Answers, Recipes: op.Recipes, Points: d.Points.Reached(),
		}
		if failure != nil {
			o.Failure = failure.Error()
		}
		finish(o)
	}

	var trouble sync.WaitGroup
	trouble.Go(faults.Run)
	trouble.Go(op.Run)
	trouble.Wait()
	d.Calm()
	checker.AwaitHealing()
	clients.Stop()
	op.CheckAtRest()
	checker.CheckAtRest()
	d.Finish(nil)
}
