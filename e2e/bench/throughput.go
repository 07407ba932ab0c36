package main

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"strings"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/command/commandtest"
)

const (
	zadd     = "zadd lb __rand_int__ m:__rand_int__"
	submit   = "lb.submit board m:__rand_int__ __rand_int__"
	zrevrank = "zrevrank lb m:__rand_int__"
	lpush    = "lpush queue __rand_int__"
	rpop     = "rpop queue"
)

// A workload is one run of redis-benchmark.
type workload struct {
	command                     string
	clients, pipeline, requests int
	members                     int // the range of __rand_int__
}

func (w workload) String() string {
	return fmt.Sprintf("%s c%d P%d", strings.ToUpper(strings.Fields(w.command)[0]), w.clients, w.pipeline)
}

// results are the runs of one workload against one server.
type results struct{ rate, p50, p99 []float64 }

func (r *results) String() string {
	return fmt.Sprintf("%.1f | %.2f | %.2f", median(r.rate)/1000, median(r.p50), median(r.p99))
}

func (r *results) add(b *bench, w workload, addr string) {
	host, port, _ := net.SplitHostPort(addr)
	args := fmt.Sprintf("-h %s -p %s --csv -r %d -n %d -c %d -P %d %s", host, port, w.members, w.requests, w.clients, w.pipeline, w.command)
	output, err := exec.Command("redis-benchmark", strings.Fields(args)...).Output()
	if err != nil {
		b.Fatalf("redis-benchmark %s: %v", args, err)
	}
	table, err := csv.NewReader(bytes.NewReader(output)).ReadAll()
	if err != nil || len(table) != 2 {
		b.Fatalf("redis-benchmark printed %q", output)
	}
	columns := map[string]*[]float64{"rps": &r.rate, "p50_latency_ms": &r.p50, "p99_latency_ms": &r.p99}
	for i, name := range table[0] {
		if value, err := strconv.ParseFloat(table[1][i], 64); err == nil && columns[name] != nil {
			*columns[name] = append(*columns[name], value)
		}
	}
}

func throughput(b *bench) {
	const members = 1_000_000
	_, redis := b.startRedis()
	leader, followers := b.startCluster().Roles()
	term := leader.Info("raft_term")
	var sha string
	// Both sides start with nearly every member, so that runs are alike.
	for _, addr := range []string{redis, leader.RESP} {
		new(results).add(b, workload{zadd, 50, 128, 3 * members, members}, addr)
		sha = rig.Connect(b, addr, "").Do("SCRIPT", "LOAD", commandtest.Limiter).Text
	}

	header("Workload", "Redis k/s", "p50 ms", "p99 ms", "Leader k/s", "p50 ms", "p99 ms", "Ratio", "Follower k/s", "p50 ms", "p99 ms", "Ratio")
	var ratios []ratio
	for _, w := range []workload{
		{zadd, 1, 1, 3_000, members},
		{zadd, 50, 1, 60_000, members},
		{zadd, 50, 16, 400_000, members},
		{zadd, 50, 128, 640_000, members},
		{zrevrank, 50, 1, 150_000, members},
		{zrevrank, 50, 16, 800_000, members},
		{lpush, 50, 16, 400_000, members},
		{rpop, 50, 16, 400_000, members},
		{"evalsha " + sha + " 1 user:__rand_int__ 10", 50, 16, 100_000, 10_000},
	} {
		if !selected(*rows, w.String()) {
			continue
		}
		var peer, onLeader, onFollower results
		for range *rounds {
			peer.add(b, w, redis)
			awaitIdle(b, redis)
			onLeader.add(b, w, leader.RESP)
			onFollower.add(b, w, followers[0].RESP)
		}
		r := ratio{w.String(), median(onLeader.rate) / median(peer.rate), median(onFollower.rate) / median(peer.rate)}
		fmt.Printf("| %s | %s | %s | %.2f | %s | %.2f |\n", w, &peer, &onLeader, r.leader, &onFollower, r.follower)
		ratios = append(ratios, r)
	}
	if *chart != "" {
		if err := drawChart(*chart, ratios); err != nil {
			b.Fatalf("%v", err)
		}
	}
	compareWithBoards(b, leader, members)
	checkNoElection(b, leader, term)
}

func compareWithBoards(b *bench, leader *rig.Node, members int) {
	header("On the leader", "ZADD k/s", "p50 ms", "p99 ms", "LB.SUBMIT k/s", "p50 ms", "p99 ms", "Ratio")
	leader.Connect().Do("LB.CREATE", "board", "KEEP", "LATEST") // so that, as with ZADD, every submission moves its member
	new(results).add(b, workload{submit, 50, 128, 3 * members, members}, leader.RESP)
	for _, w := range []workload{{zadd, 50, 1, 60_000, members}, {zadd, 50, 16, 400_000, members}} {
		var plain, board results
		for range *rounds {
			plain.add(b, w, leader.RESP)
			board.add(b, workload{submit, w.clients, w.pipeline, w.requests, members}, leader.RESP)
		}
		fmt.Printf("| c%d P%d | %s | %s | %.2f |\n", w.clients, w.pipeline, &plain, &board, median(board.rate)/median(plain.rate))
	}
}

// awaitIdle keeps a rewrite of Redis's log out of the next run.
func awaitIdle(b *bench, redis string) {
	conn := rig.Connect(b, redis, "")
	defer conn.Close()
	rig.Until(b, "Redis to finish rewriting", func() bool {
		return strings.Contains(conn.Do("INFO", "persistence").Text, "aof_rewrite_in_progress:0")
	})
}

func checkNoElection(b *bench, node *rig.Node, term string) {
	if now := node.Info("raft_term"); now != term {
		b.Fatalf("there was an election: the term went from %s to %s", term, now)
	}
}
