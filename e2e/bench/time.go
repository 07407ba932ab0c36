package main

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func failover(b *bench) {
	c := b.startCluster()
	header("The leader gets", "Times", "Median pause ms", "Longest ms")
	for _, way := range []struct {
		name   string
		signal syscall.Signal
	}{{"SIGKILL", syscall.SIGKILL}, {"SIGSTOP, like a lost machine", syscall.SIGSTOP}, {"SIGTERM", syscall.SIGTERM}} {
		const times = 20
		var pauses latencies
		for range times {
			leader, followers := c.Start().Roles()
			pauses = append(pauses, quantile(b.probe(followers[0].RESP, "lb", func() {
				time.Sleep(time.Duration(50+rand.IntN(100)) * time.Millisecond) // at any point between heartbeats
				leader.Signal(way.signal)
				rig.Leader(b, followers...)
			}), 1))
			leader.Kill()
		}
		fmt.Printf("| %s | %d | %.0f | %.0f |\n", way.name, times, median(pauses), quantile(pauses, 1))
	}
}

func idle(b *bench) {
	const span = 30 * time.Second
	c := b.startCluster()
	leader, followers := c.Roles()
	b.fill(leader.RESP, 0, 1_000_000)
	time.Sleep(10 * time.Second) // for Go to give back memory
	before := []float64{b.cpuSeconds(leader.Process), b.cpuSeconds(followers[0].Process)}
	time.Sleep(span)
	header("Idle with a million members", "Leader", "Follower")
	fmt.Printf("| Percent of a core | %.2f | %.2f |\n",
		100*(b.cpuSeconds(leader.Process)-before[0])/span.Seconds(), 100*(b.cpuSeconds(followers[0].Process)-before[1])/span.Seconds())
}

// churn keeps about the same amount of data, none of it the same for long: members
// come and go, keys expire, and a board resets and forgets its tokens.
func churn(b *bench) {
	const members, samples, step = 1_000_000, 10, 250
	c := b.startCluster()
	leader, _ := c.Roles()
	term := leader.Info("raft_term")
	b.fill(leader.RESP, 0, members)
	leader.Connect().Do("LB.CREATE", "board", "KEEP", "SUM", "RESET", "30", "DEDUP", "10")
	header("Minutes of churn", "Commands, millions", "Largest node MiB", "Largest directory MiB")
	conn, began, next := leader.Connect(), time.Now(), 0
	for sample := 1; sample <= samples; sample++ {
		var memory, disk float64 // the most since the last sample
		for pace := time.Tick(25 * time.Millisecond); time.Since(began) < *churnFor*time.Duration(sample)/samples; <-pace {
			var commands [][]string
			for i := next; i < next+step; i++ {
				commands = append(commands, []string{"ZADD", "lb", scatter(members + i), member(members + i)}, []string{"ZREM", "lb", member(i)},
					[]string{"SET", member(i), "session", "EX", "10"}, []string{"LB.SUBMIT", "board", member(i % 100_000), "1", "ID", strconv.Itoa(i)})
			}
			for _, reply := range conn.Pipeline(commands...) {
				if reply.Kind == '-' {
					b.Fatalf("%s", reply)
				}
			}
			if next += step; next%(40*step) == 0 {
				memory, disk = max(memory, b.mostMemory(c)), max(disk, mostDisk(c))
			}
		}
		fmt.Printf("| %.0f | %.1f | %.0f | %.0f |\n", time.Since(began).Minutes(), float64(4*next)/1e6, memory, disk)
	}
	checkNoElection(b, leader, term)
}

func mostDisk(c *rig.Cluster) (most float64) {
	for _, node := range c.Nodes {
		var size int64
		_ = filepath.Walk(node.Dir, func(_ string, info fs.FileInfo, err error) error {
			if err == nil { // or else the file has just gone
				size += info.Size()
			}
			return nil
		})
		most = max(most, float64(size)/(1<<20))
	}
	return most
}

// mix is what a game does after each match, as one pipeline.
func mix(b *bench) {
	const members, clients, each = 1_000_000, 50, 400
	_, redis := b.startRedis()
	leader, followers := b.startCluster().Roles()
	for _, addr := range []string{redis, leader.RESP} {
		b.fill(addr, 0, members)
	}
	awaitIdle(b, redis)
	play := func(addr string, clients int, r *results) {
		waits, began := make([]latencies, clients), time.Now()
		var wg sync.WaitGroup
		for i := range clients {
			conn := rig.Connect(b, addr, "")
			wg.Go(func() {
				defer conn.Close()
				for range each {
					name := member(rand.IntN(members))
					waits[i].time(func() {
						conn.Pipeline([]string{"ZADD", "lb", scatter(rand.Int()), name}, []string{"ZREVRANK", "lb", name},
							[]string{"ZREVRANGE", "lb", "0", "9", "WITHSCORES"})
					})
				}
			})
		}
		wg.Wait()
		all := slices.Concat(waits...)
		r.rate, r.p50, r.p99 = append(r.rate, float64(len(all))/time.Since(began).Seconds()), append(r.p50, median(all)), append(r.p99, quantile(all, 0.99))
	}
	header("Submit, own rank and top 10", "Redis k/s", "p50 ms", "p99 ms", "Follower k/s", "p50 ms", "p99 ms", "Ratio", "Commits per pipeline")
	for _, clients := range []int{1, clients} {
		var theirs, ours results
		before := leader.Number("raft_commit_index")
		for range *rounds {
			play(redis, clients, &theirs)
			play(followers[0].RESP, clients, &ours)
		}
		commits := float64(leader.Number("raft_commit_index")-before) / float64(*rounds*clients*each)
		fmt.Printf("| c%d | %s | %s | %.2f | %.2f |\n", clients, &theirs, &ours, median(ours.rate)/median(theirs.rate), commits)
	}

	var reads latencies
	for i, conn := 0, followers[0].Connect(); i < 1000; i++ {
		conn.Do("ZADD", "lb", "1", member(i))
		reads.time(func() { conn.Do("ZREVRANK", "lb", member(i)) })
	}
	header("On a follower", "p50 ms", "p99 ms", "Longest ms")
	fmt.Printf("| A read just after a write | %s |\n", reads)
}
