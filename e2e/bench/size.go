package main

import (
	"bytes"
	"fmt"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func memory(b *bench) {
	header("Data", "Redis MiB", "Largest node MiB", "Ratio")
	var waits latencies
	for _, data := range []struct {
		name string
		load func(addr string)
	}{
		{"3 million members of 14 bytes", func(addr string) { b.fill(addr, 0, 3_000_000) }},
		{"A million sets of 5 such members", func(addr string) {
			b.send(addr, 0, 1_000_000, 500, func(i int) []string {
				words := []string{"ZADD", fmt.Sprint("set:", i)}
				for j := 5 * i; j < 5*(i+1); j++ {
					words = append(words, scatter(j), member(j))
				}
				return words
			})
		}},
		{"200,000 hashes of 10 short fields", func(addr string) {
			b.send(addr, 0, 200_000, 500, func(i int) []string {
				words := []string{"HSET", fmt.Sprint("player:", i)}
				for j := range 10 {
					words = append(words, fmt.Sprint("field", j), scatter(10*i+j))
				}
				return words
			})
		}},
		{"500,000 lists of 5 short elements", func(addr string) {
			b.send(addr, 0, 500_000, 500, func(i int) []string {
				return []string{"RPUSH", fmt.Sprint("list:", i), member(i), member(i + 1), member(i + 2), member(i + 3), member(i + 4)}
			})
		}},
	} {
		peer, addr := rig.StartRedis(b, b.TempDir())
		data.load(addr)
		c := b.startCluster()
		leader, _ := c.Roles()
		data.load(leader.RESP)
		time.Sleep(5 * time.Second) // for a snapshot that is under way
		theirs, ours := b.memory(peer), b.mostMemory(c)
		fmt.Printf("| %s | %.0f | %.0f | %.2f |\n", data.name, theirs, ours, ours/theirs)
		if strings.HasPrefix(data.name, "A million") {
			waits = b.probe(leader.RESP, "probe", func() { b.snapshot(c.Nodes...) })
		}
		b.close()
	}
	header("Writes during", "p50 ms", "p99 ms", "Longest ms")
	fmt.Printf("| A snapshot of the million sets, on each node in turn | %s |\n", waits)
}

func (b *bench) snapshot(nodes ...*rig.Node) {
	for _, node := range nodes {
		if reply := node.Connect().Do("ZRAFT", "SNAPSHOT"); reply.Kind == '-' {
			b.Fatalf("%s", reply)
		}
	}
}

// readAll takes a whole set and drops it, as cheaply as a client can.
func (b *bench) readAll(addr, key string) {
	const end = "+PONG\r\n"
	conn := rig.Connect(b, addr, "")
	defer conn.Close()
	conn.SendRaw("ZRANGE " + key + " 0 -1 WITHSCORES\r\nPING\r\n")
	_ = conn.SetReadDeadline(time.Now().Add(2 * rig.Timeout))
	for buf, kept := make([]byte, 1<<20), 0; !bytes.HasSuffix(buf[:kept], []byte(end)); {
		n, err := conn.Read(buf[kept:])
		if err != nil {
			b.Fatalf("%v", err)
		}
		kept = copy(buf, buf[max(kept+n-len(end), 0):kept+n])
	}
}

func large(b *bench) {
	const small, big = 1_000_000, 10_000_000
	c := b.startCluster()
	leader, followers := c.Roles()
	term := leader.Info("raft_term")
	rate := func(members int) *results {
		r := new(results)
		for range *rounds {
			r.add(b, workload{zadd, 50, 16, 400_000, members}, leader.RESP)
		}
		return r
	}
	b.fill(leader.RESP, 0, small)
	atSmall := rate(small)
	growing := b.probe(leader.RESP, "lb", func() { b.fill(leader.RESP, small, big) })
	atBig := rate(big)
	header("ZADD c50 P16 on", "k/s", "p50 ms", "p99 ms", "Ratio")
	fmt.Printf("| 1 million members | %s | |\n| 10 million members | %s | %.2f |\n", atSmall, atBig, median(atBig.rate)/median(atSmall.rate))

	header("Writes at 10 million members, during", "p50 ms", "p99 ms", "Longest ms")
	during := func(what string, work func()) { fmt.Printf("| %s | %s |\n", what, b.probe(leader.RESP, "lb", work)) }
	b.snapshot(c.Nodes...)
	during("Nothing else", func() { time.Sleep(5 * time.Second) })
	fmt.Printf("| Growth from 1 million at full speed, with its snapshots | %s |\n", growing)
	during("A snapshot and a trim, on each node in turn", func() { b.snapshot(c.Nodes...) })
	during("A full ZRANGE", func() { b.readAll(leader.RESP, "lb") })
	checkNoElection(b, leader, term)

	var ours, theirs latencies
	b.snapshot(followers[0])
	for range min(*rounds, 3) {
		followers[0].Stop()
		ours.time(func() { c.Start() })
	}
	during("DEL", func() { leader.Connect().Do("DEL", "lb") })
	b.close()

	dir := b.TempDir()
	peer, addr := rig.StartRedis(b, dir)
	b.fill(addr, 0, big)
	rig.Connect(b, addr, "").Do("SAVE")
	for range min(*rounds, 3) {
		peer.Kill()
		theirs.time(func() { peer, _ = rig.StartRedis(b, dir) })
	}
	header("Restart with 10 million members", "Redis s", "A node s", "Ratio")
	fmt.Printf("| From an RDB file, or a snapshot | %.1f | %.1f | %.2f |\n", median(theirs)/1000, median(ours)/1000, median(ours)/median(theirs))
}
