package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// shortTimeouts makes a node's timeouts short, so that a command need take only
// seconds to outlast them.
var shortTimeouts = []string{"--request-timeout=1s", "--election-timeout=250ms"}

// combining returns a command whose inputs are the key z, so many times.
func combining(times int, head ...string) []string {
	return slices.Concat(head, []string{strconv.Itoa(times)}, slices.Repeat([]string{"z"}, times))
}

// inputsFor returns how many inputs make an intersection last about so long on this machine.
func inputsFor(conn *rig.Conn, d time.Duration) int {
	const sample = 40
	began := time.Now()
	conn.Do(combining(sample, "ZINTERCARD")...)
	return int(sample*d/time.Since(began)) + 1
}

// inBackground sends a command, and returns a function that tells whether its reply has come.
func inBackground(t *testing.T, conn *rig.Conn, want string, args ...string) (done func() bool) {
	var finished atomic.Bool
	go func() {
		defer finished.Store(true)
		if reply, err := conn.Try(args...); reply.String() != want {
			t.Errorf("%s gives %.200s (%v), want %s", args[0], reply, err, want)
		}
	}()
	t.Cleanup(func() { rig.Until(t, args[0], finished.Load) })
	return finished.Load
}

func TestTooMuchWorkIsRefused(t *testing.T) {
	c := startCluster(t, 3)
	leader, followers := c.Roles()
	fill(leader.Connect(), "z", 200_000)
	for _, node := range []*rig.Node{leader, followers[0]} {
		conn := node.Connect()
		for _, head := range [][]string{{"ZUNIONSTORE", "d"}, {"ZINTERSTORE", "d"}, {"ZDIFFSTORE", "d"}, {"ZUNION"}, {"ZINTERCARD"}} {
			contains(t, conn.Do(combining(100_000, head...)...).Text, "ERR", "the limit is 250000000 (--max-work)")
		}
		for _, command := range [][]string{combining(100, "ZUNIONSTORE", "d"), combining(100, "ZUNION")} {
			replies := conn.Pipeline(inTransaction(slices.Repeat([][]string{command}, 100)...)...)
			contains(t, replies[101].Text, "EXECABORT", "--max-work")
		}
		converse(t, conn, "> DBSIZE\n1")
	}
	c.AwaitEqual()
}

func TestAHeavyPipelineTakesTurns(t *testing.T) {
	c := startCluster(t, 3)
	_, followers := c.Roles()
	other := followers[0].Connect()
	fill(other, "z", 20_000)
	const length = 2000
	for _, heavy := range [][]string{combining(15, "ZINTERSTORE", "d"), combining(15, "ZINTERCARD")} {
		other.Do("SET", "n", "0")
		conn := followers[0].Connect()
		id := conn.Do("CLIENT", "ID").Text
		go conn.TrySend(strings.Repeat(resptest.Encode(heavy...)+resptest.Encode("INCR", "n"), length)) //nolint:errcheck // it is closed midway
		for i := 1; i <= 5; i++ {
			equal(t, conn.Receive().Text+" "+conn.Receive().Text, fmt.Sprint("20000 ", i))
		}
		converse(t, other, "> SET between v\nOK")
		must(t, conn.Close())
		rig.Until(t, "the pipeline to stop", func() bool { return other.Do("CLIENT", "LIST", "ID", id).Text == "" })
		if n, _ := strconv.Atoi(other.Do("GET", "n").Text); n > 100 {
			t.Errorf("%d of %d turns of %s ran, though the client left after 5", n, length, heavy[0])
		}
	}
	c.AwaitEqual()
}

func TestClientsWaitForALongCommand(t *testing.T) {
	c := startCluster(t, 3, shortTimeouts...)
	leader, followers := c.Roles()
	conn, term := followers[0].Connect(), leader.Info("raft_term")
	fill(conn, "z", 50_000)
	var readers []*rig.Conn
	for _, node := range c.Nodes {
		readers = append(readers, node.Connect())
	}
	reads := make([]func() bool, len(readers))
	// Once is enough, unless the command turns out to be over within two timeouts.
	for inputs, pause := inputsFor(conn, 2*time.Second), time.Duration(0); pause < 2*time.Second && !t.Failed(); inputs *= 2 {
		l := startLoad(t, 2, c.Nodes...)
		for done := inBackground(t, conn, "50000", combining(inputs, "ZINTERSTORE", "d")...); !done(); time.Sleep(50 * time.Millisecond) {
			for i, node := range c.Nodes {
				if status, body, err := node.Get("/readyz"); status != 200 || node.Info("raft_ready") != "1" {
					t.Fatalf("%s: %s (%v)", node, body, err)
				}
				if reads[i] == nil || reads[i]() {
					reads[i] = inBackground(t, readers[i], "50000", "ZCARD", "z")
				}
			}
		}
		pause = l.finish(leader)
	}
	equal(t, leader.Info("raft_term"), term)
}

func TestTheTimeoutStillEndsAWaitWithoutAMajority(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 3, shortTimeouts...).Start()
	leader, followers := c.Roles()
	for _, node := range c.Nodes {
		node.Inject("hang", "tarpit")
	}
	conn, before := leader.Connect(), leader.Number("raft_commit_index")
	conn.Send("SET", "tarpit", "1")
	rig.Until(t, "it to be committed", func() bool { return leader.Number("raft_commit_index") > before })
	for _, node := range followers {
		node.Kill()
	}
	contains(t, conn.Receive().Text, "UNCERTAIN")
	converse(t, conn, "> GET k\nCLUSTERDOWN …")
	leader.Stop()
}

// The read lasts for as long as the test likes, on whichever node runs it.
func TestAReadHoldsUpNoOtherNode(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 3)
	replica := c.Add()
	replica.Flags = []string{"--non-voter"}
	leader, followers := c.Start().Roles()
	writer, term := followers[1].Connect(), leader.Info("raft_term")
	fill(writer, "z", 50_000)
	l := startLoad(t, 2, followers[1]) // so that the others' replicas are behind
	read, write := combining(2, "ZINTERCARD"), []string{"SET", "k", "v"}
	for _, tt := range []struct {
		node     *rig.Node
		commands [][]string
	}{
		{followers[0], [][]string{read}}, {replica, [][]string{read}}, {leader, [][]string{read}},
		{leader, [][]string{write, read}}, {leader, append([][]string{write}, inTransaction(read)...)},
		{replica, inTransaction(write, read)}, {leader, inTransaction(write, read)},
	} {
		for _, node := range c.Nodes {
			node.Inject("zintercard", "hang")
		}
		conn := tt.node.Connect()
		for _, command := range tt.commands {
			conn.Send(command...)
		}
		for range 3 {
			converse(t, writer, "> ZINCRBY z 1 m1\n\"…\"\n> ZCARD z\n50000")
			l.progress()
		}
		for _, node := range c.Nodes {
			node.Inject("zintercard", "")
		}
		var last resptest.Value
		for range tt.commands {
			last = conn.Receive()
		}
		contains(t, last.String(), "50000")
	}
	l.finish(leader)
	equal(t, leader.Info("raft_term"), term)
}

func TestAStuckLeaderGivesWay(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, breakable(), 3, quick).Start()
	stuck, others := c.Roles()
	l := startLoad(t, 3, others...)
	stuck.Inject("hang", "tarpit")
	converse(t, others[0].Connect(), "> SET tarpit 1\nOK")
	rig.Leader(t, others...)
	l.progress()
	rig.Until(t, "it to be unready", func() bool { return stuck.Info("raft_ready") == "0" })
	// It goes on storing entries, so it still counts towards a majority.
	l.finish(others[0])
	others[1].Kill()
	converse(t, others[0].Connect(), "> INCR tarpit\n2")
	stuck.Inject("hang", "")
	c.Start().AwaitEqual()
}

func TestWorkMakesASnapshotDue(t *testing.T) {
	c := startCluster(t, 3)
	conn := c.Nodes[0].Connect()
	fill(conn, "z", 50_000)
	command, began := combining(inputsFor(conn, 200*time.Millisecond), "ZINTERSTORE", "d"), time.Now()
	rig.Until(t, "a snapshot on every node", func() bool {
		conn.Do(command...)
		return !slices.ContainsFunc(c.Nodes, func(n *rig.Node) bool { return n.Number("raft_snapshot_index") == 0 })
	})
	t.Logf("it took %s of work", time.Since(began))
	equal(t, c.Nodes[0].Number("raft_log_bytes") < 4<<20, true)
}
