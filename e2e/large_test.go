package e2e

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// procNumber returns a figure about a node's process.
func procNumber(t *testing.T, node *rig.Node, file, name string) (n int) {
	_, rest, _ := strings.Cut(readFile(t, fmt.Sprintf("/proc/%d/%s", node.PID(), file)), "\n"+name+":")
	_, err := fmt.Sscan(rest, &n)
	must(t, err)
	return n
}

func heldMemory(t *testing.T, node *rig.Node) int {
	return procNumber(t, node, "status", "RssAnon") << 10
}

func TestLargeValuesCauseNoElection(t *testing.T) {
	useDisk(t)
	c := startCluster(t, 3)
	leader, _ := c.Roles()
	term, l, value := leader.Info("raft_term"), startLoad(t, 1, c.Nodes...), strings.Repeat("v", 30<<20)
	var clients sync.WaitGroup
	for _, node := range c.Nodes {
		conn := node.Connect()
		clients.Go(func() { expect(t, conn.Do("SET", "k", value), "OK") })
	}
	clients.Wait()
	l.finish(leader)
	equal(t, leader.Info("raft_term"), term)
	c.AwaitEqual()
}

func TestLargeValuesAreWrittenAndSentInPieces(t *testing.T) {
	useDisk(t)
	c := startCluster(t, 3, "--snapshot-bytes=1GiB")
	leader, followers := c.Roles()
	followers[0].Kill()
	conn, value := leader.Connect(), strings.Repeat("v", 4<<20)
	written := func(times int, value string) int {
		before := procNumber(t, leader, "io", "write_bytes")
		for range times {
			conn.Do("SET", "k", value)
		}
		return procNumber(t, leader, "io", "write_bytes") - before
	}
	if large, small := written(24, value), written(1, "v"); large > 24*len(value)*2 || small > 1<<20 {
		t.Errorf("96 MiB of values took %d bytes of writes, and one more byte %d", large, small)
	}
	before, most := heldMemory(t, leader), 0
	followers[0].Start()
	rig.Until(t, "it to catch up", func() bool {
		most = max(most, heldMemory(t, leader))
		return followers[0].Info("raft_ready") == "1"
	})
	if most > before+48<<20 && !raced {
		t.Errorf("the leader went from %d to %d bytes", before, most)
	}
}

func TestMemoryGoesBackToTheSystem(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	idle, value := heldMemory(t, node), strings.Repeat("v", 2<<20)
	settles := func(what string) {
		t.Helper()
		rig.Until(t, "the memory of "+what, func() bool { return heldMemory(t, node) < idle+24<<20 || raced })
	}
	for range 40 {
		equal(t, node.Connect().Do("ECHO", value).Text, value)
	}
	settles("idle connections")

	conn := node.Connect()
	fill(conn, "z", 100_000)
	conn.Pipeline(copies("z", "copy", 20)...)
	equal(t, heldMemory(t, node) > idle+64<<20, true)
	conn.Do("FLUSHALL")
	settles("deleted keys")
}
