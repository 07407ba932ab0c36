package main

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// member has 14 bytes, as those of redis-benchmark do.
func member(i int) string { return fmt.Sprintf("m:%012d", i) }

// scatter gives each number a score that looks random.
func scatter(i int) string { return strconv.FormatUint(uint64(i)*0x9E3779B97F4A7C15>>34, 10) }

// send runs the commands numbered [from, to), so many to a pipeline.
func (b *bench) send(addr string, from, to, pipeline int, command func(i int) []string) {
	conn := rig.Connect(b, addr, "")
	defer conn.Close()
	for ; from < to; from += pipeline {
		var commands [][]string
		for i := from; i < min(from+pipeline, to); i++ {
			commands = append(commands, command(i))
		}
		for _, reply := range conn.Pipeline(commands...) {
			if reply.Kind == '-' {
				b.Fatalf("%s", reply)
			}
		}
	}
}

// fill adds the members [from, to), both multiples of 100, to the set lb.
func (b *bench) fill(addr string, from, to int) {
	b.send(addr, from/100, to/100, 10, func(i int) []string {
		words := []string{"ZADD", "lb"}
		for j := 100 * i; j < 100*(i+1); j++ {
			words = append(words, scatter(j), member(j))
		}
		return words
	})
}

// A latencies is the times that commands took, in milliseconds.
type latencies []float64

func (l *latencies) time(f func()) {
	began := time.Now()
	f()
	*l = append(*l, float64(time.Since(began))/float64(time.Millisecond))
}

func (l latencies) String() string {
	return fmt.Sprintf("%.1f | %.1f | %.1f", median(l), quantile(l, 0.99), quantile(l, 1))
}

// probe has one client change members of a set without a break, for as long as
// the work lasts, and returns how long its writes took.
func (b *bench) probe(addr, key string, work func()) (waits latencies) {
	conn, done := rig.Connect(b, addr, ""), make(chan struct{})
	defer conn.Close()
	var stopped atomic.Bool
	go func() {
		defer close(done)
		for i := 0; !stopped.Load() || i < 100; i++ {
			waits.time(func() {
				if reply := conn.Do("ZADD", key, scatter(i+1), member(i*7919%1_000_000)); reply.Kind == '-' {
					b.Fatalf("%s", reply)
				}
			})
		}
	}()
	work()
	stopped.Store(true)
	<-done
	return waits
}

var anonymousMemory = regexp.MustCompile(`RssAnon:\s+(\d+) kB`)

// memory returns a process's anonymous resident memory, in MiB.
func (b *bench) memory(p *rig.Process) float64 {
	kilobytes, _ := strconv.ParseFloat(anonymousMemory.FindStringSubmatch(b.proc(p, "status"))[1], 64)
	return kilobytes / 1024
}

// mostMemory returns that of the node that has most.
func (b *bench) mostMemory(c *rig.Cluster) (most float64) {
	for _, node := range c.Nodes {
		most = max(most, b.memory(node.Process))
	}
	return most
}

func (b *bench) cpuSeconds(p *rig.Process) float64 {
	const ticksPerSecond = 100
	fields := strings.Fields(b.proc(p, "stat"))
	user, _ := strconv.ParseFloat(fields[13], 64)
	system, _ := strconv.ParseFloat(fields[14], 64)
	return (user + system) / ticksPerSecond
}

func (b *bench) proc(p *rig.Process, file string) string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.PID(), file))
	if err != nil {
		b.Fatalf("%v", err)
	}
	return string(text)
}
