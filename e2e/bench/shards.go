package main

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func shards(b *bench) {
	scaling(b)
	b.close()
	splitAndHop(b)
}

// scaling compares one shard with two, whose clients are spread over all nodes and know of no slots.
func scaling(b *bench) {
	const sets = 500 // of as many members
	y := b.newYard()
	clusters := [][]*rig.Node{y.startGroup(), y.startGroup()}
	for _, nodes := range clusters {
		b.send(nodes[0].RESP, 0, sets, 10, func(i int) []string {
			words := []string{"ZADD", fmt.Sprintf("lb:%012d", i)}
			for j := range sets {
				words = append(words, scatter(j), member(j))
			}
			return words
		})
	}
	clusters[1] = append(clusters[1], y.startGroup(clusters[1]...)...)

	rates, w := make([][]float64, len(clusters)), workload{"zadd lb:__rand_int__ __rand_int__ m:__rand_int__", 16, 64, 40_000, sets}
	for range *rounds {
		for i, nodes := range clusters {
			var clients sync.WaitGroup
			began := time.Now()
			for _, node := range nodes {
				clients.Go(func() { new(results).add(b, w, node.RESP) })
			}
			clients.Wait()
			rates[i] = append(rates[i], float64(w.requests*len(nodes))/time.Since(began).Seconds())
		}
	}
	header(fmt.Sprintf("%s on each node, with %.1f of a core each", w, cpuShare), "k/s", "Ratio", "Least data on a node MiB", "Most MiB")
	for i, nodes := range clusters {
		var held []float64
		for _, node := range nodes {
			held = append(held, float64(node.Number("used_memory_dataset"))/(1<<20))
		}
		fmt.Printf("| %d nodes | %.1f | %.2f | %.1f | %.1f |\n", len(nodes), median(rates[i])/1000, median(rates[i])/median(rates[0]), slices.Min(held), slices.Max(held))
	}
}

func splitAndHop(b *bench) {
	const staying, moving, members = "{b}", "{a}", 2_000_000 // in the slots 3300 and 15495
	c := b.startCluster()
	leader, followers := c.Roles()
	b.fill(leader.RESP, 0, members)
	leader.Connect().Pipeline([]string{"COPY", "lb", staying}, []string{"RENAME", "lb", moving})
	b.send(leader.RESP, 0, 500_000, 500, func(i int) []string { return []string{"SET", member(i), "v"} })
	b.snapshot(c.Nodes...)

	var waits [2]latencies
	group, whole, began := c.AddShard(3), leader.Number("used_memory_dataset"), time.Now()
	waits[0] = b.probe(followers[0].RESP, staying, func() {
		waits[1] = b.probe(followers[0].RESP, moving, func() {
			c.Start()
			rig.Until(b, "the other half to be freed", func() bool { return leader.Number("used_memory_dataset") < whole*51/100 })
		})
	})
	header(fmt.Sprintf("Writes during a split of %.0f s, to", time.Since(began).Seconds()), "p50 ms", "p99 ms", "Longest ms")
	fmt.Printf("| A set that stays | %s |\n| A set that moves | %s |\n", waits[0], waits[1])

	header("Workload", "Leader k/s", "p50 ms", "p99 ms", "Follower k/s", "p50 ms", "p99 ms", "Other shard k/s", "p50 ms", "p99 ms")
	write, read := "zadd "+staying+" __rand_int__ m:__rand_int__", "zrevrank "+staying+" m:__rand_int__"
	for _, w := range []workload{{write, 1, 1, 1500, members}, {write, 50, 16, 150_000, members}, {read, 1, 1, 5000, members}, {read, 50, 16, 200_000, members}} {
		var through [3]results
		for range *rounds {
			for i, node := range []*rig.Node{leader, followers[0], group[0]} {
				through[i].add(b, w, node.RESP)
			}
		}
		fmt.Printf("| %s | %s | %s | %s |\n", w, &through[0], &through[1], &through[2])
	}
}
