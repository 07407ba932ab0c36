package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// manyShards grows a cluster of one voter for each shard, and measures it idle whenever their number has doubled.
// With three, 32 shards are more than two cores can run.
func manyShards(b *bench) {
	const span, keys = 10 * time.Second, 100_000
	c := rig.NewCluster(b, *binary, 1).Start()
	b.send(c.Nodes[0].RESP, 0, keys, 500, func(i int) []string { return []string{"SET", member(i), "v"} })
	header("Shards", "An idle node sends kB/s", "Percent of a core", "Most open files", "Most MiB")
	for shards := 2; shards <= *maxShards; shards++ {
		c.AddShard(1)
		for _, node := range c.Start().Nodes {
			rig.Until(b, node.String()+" to know all shards", func() bool { return node.Number("raft_shards") == shards && node.Number("raft_members") == 1 })
		}
		if shards&(shards-1) != 0 {
			continue
		} else if n := c.Nodes[len(c.Nodes)-1].Connect().Do("DBSIZE").Text; n != strconv.Itoa(keys) {
			b.Fatalf("%d shards have %s of %d keys", shards, n, keys)
		}
		time.Sleep(span / 2)
		sent, cpu := b.totals(c)
		time.Sleep(span)
		sentAfter, cpuAfter := b.totals(c)
		var files []int
		for _, node := range c.Nodes {
			open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", node.PID()))
			files = append(files, len(open))
		}
		each := span.Seconds() * float64(len(c.Nodes))
		fmt.Printf("| %d | %.1f | %.2f | %d | %.0f |\n", shards, (sentAfter-sent)/each/1000, 100*(cpuAfter-cpu)/each, slices.Max(files), b.mostMemory(c))
	}
}

var bytesWritten = regexp.MustCompile(`wchar: (\d+)`)

// totals returns the bytes that all nodes have written to files and sockets, and the seconds of CPU that they have taken.
func (b *bench) totals(c *rig.Cluster) (bytes, cpu float64) {
	for _, node := range c.Nodes {
		n, _ := strconv.ParseFloat(bytesWritten.FindStringSubmatch(b.proc(node.Process, "io"))[1], 64)
		bytes, cpu = bytes+n, cpu+b.cpuSeconds(node.Process)
	}
	return bytes, cpu
}
