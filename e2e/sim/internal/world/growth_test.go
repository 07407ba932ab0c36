//go:build faults

package world

import (
	"fmt"
	"runtime"
	"strconv"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/e2e/sim/internal/outcome"
	"github.com/zraft/zraft/e2e/sim/internal/workload"
)

// grow adds shards of one voter each to a cluster without faults, at the default timeouts. Whenever their
// number has doubled, it checks that every key is there, and measures the cluster while it is idle. Such a
// run need not repeat exactly.
func grow(shards int, finish func(outcome.Outcome)) {
	const keys, idle = 1000, 5 * time.Second
	d, err := deployment.New(*seed, *evidence)
	must(err)
	d.Shape = deployment.Shape{
		WithinShard: time.Millisecond / 4, BetweenShards: time.Millisecond / 4, DiskLatency: time.Millisecond,
		ElectionTimeout: 500 * time.Millisecond, RequestTimeout: 5 * time.Second, SnapshotBytes: 64 << 20,
	}
	d.Applied = func(*deployment.Machine, deployment.Entry) {}
	var report []string
	d.Finish = func(failure error) {
		o := outcome.Outcome{Trace: d.Network.Trace(), Nodes: len(d.Machines), Shards: len(d.Groups), Elapsed: d.Elapsed(), Report: report}
		if failure != nil {
			o.Failure = failure.Error()
		}
		finish(o)
	}
	clients, names := &workload.Clients{Deployment: d}, []string{"EXISTS"}
	for len(d.Groups) < shards {
		d.AddGroup(1, 0)
		d.Await("every node to know the new shard", func() bool {
			return deployment.All(d.Machines, func(m *deployment.Machine) bool { return m.Ready() && len(m.Node().Map().Shards) == len(d.Groups) })
		})
		runtime.GC() // which the simulator does too seldom for this many nodes
		for len(names) <= keys {
			names = append(names, fmt.Sprint("key:", len(names)))
			clients.Insist(nil, "SET", names[len(names)-1], "")
		}
		if n := len(d.Groups); n&(n-1) != 0 && n != shards {
			continue
		} else if found := clients.Insist(d.Machines[n-1], names...).Text; found != strconv.Itoa(keys) {
			d.Fail("%d shards have %s of %d keys", n, found, keys)
		}
		time.Sleep(d.Timeouts(4))
		before, _ := traffic(d)
		time.Sleep(idle)
		after, connections := traffic(d)
		report = append(report, fmt.Sprintf("at %d shards, an idle node sends %.1f kB/s and has %d connections", len(d.Groups), (after-before)/idle.Seconds()/1000, connections))
	}
	d.Finish(nil)
}

// traffic returns the bytes that the nodes have sent on average, and the most connections that any has.
func traffic(d *deployment.Deployment) (mean float64, most int) {
	for _, m := range d.Machines {
		sent, connections := d.Network.Traffic(m.Name)
		mean, most = mean+float64(sent)/float64(len(d.Machines)), max(most, connections)
	}
	return mean, most
}
