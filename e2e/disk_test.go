package e2e

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestDamagedFilesStopTheNodeWithARemedy(t *testing.T) {
	c := startCluster(t, 3, quick, "--snapshot-bytes=32KiB")
	node, conn := c.Nodes[0], c.Nodes[1].Connect()
	fill(conn, "z", 5000)
	const marker = "the latest write"
	flip := func(data []byte) []byte {
		if bytes.Contains(data, []byte(marker)) {
			return bytes.ReplaceAll(data, []byte(marker), []byte("the latest wrote"))
		}
		data[len(data)/2] ^= 1
		return data
	}
	for _, tt := range []struct {
		file   string
		damage func([]byte) []byte
	}{
		{"raft.db", flip},
		{"raft.db", func(data []byte) []byte { return data[:10_000] }},
		{"snapshots/*.snap", flip},
		{"snapshots/*.snap", func(data []byte) []byte { return data[:len(data)-3] }},
	} {
		rig.Until(t, "a snapshot", func() bool { return node.Number("raft_snapshot_index") > 0 })
		conn.Do("SET", "k", marker)
		c.AwaitEqual()
		node.Kill()
		paths, _ := filepath.Glob(filepath.Join(node.Dir, tt.file))
		writeFile(t, paths[0], string(tt.damage([]byte(readFile(t, paths[0])))))
		must(t, os.Remove(node.Dir+".log"))
		if node.Start(); node.Wait() == 0 {
			t.Error("the node exits with 0")
		}
		contains(t, node.Output(), paths[0]+" is damaged", "move "+node.Dir+" away")

		node.Wipe()
		c.Start().AwaitEqual()
	}
}

func TestASnapshotDamagedAtRestIsNotReplicated(t *testing.T) {
	c := startCluster(t, 3, quick, "--snapshot-bytes=32KiB")
	leader, followers := c.Roles()
	followers[0].Kill()
	conn := leader.Connect()
	missed := leader.Number("raft_last_log_index") + 1
	fill(conn, "z", 5000)
	rig.Until(t, "the log to be trimmed", func() bool {
		if leader.Number("raft_snapshot_index") == leader.Number("raft_applied_index") {
			if leader.Number("raft_first_log_index") > missed {
				return true
			}
			fill(conn, "z", 5000)
		}
		return false
	})
	paths, _ := filepath.Glob(leader.Dir + "/snapshots/*.snap")
	must(t, os.Truncate(paths[0], 1000))
	followers[0].Start()
	leader.Wait()
	contains(t, leader.Output(), paths[0]+" is damaged")
	converse(t, followers[0].Connect(), "> ZCARD z\n5000")
	c.AwaitEqual()
}

func TestALeaderWithABadDiskStepsAside(t *testing.T) {
	c, _ := startBreakable(t)
	for fault, words := range map[string]string{"full": "no space left on device", "fail": "input/output error", "hang": ""} {
		leader, followers := c.Roles()
		l := startLoad(t, 2, followers...)
		leader.Inject("log.write", fault)
		rig.Leader(t, followers...)
		l.finish(followers[0])
		if words != "" {
			equal(t, leader.Wait(), 1)
			contains(t, leader.Output(), leader.Dir+"/raft.db", words)
		} else {
			equal(t, leader.Info("raft_ready"), "0")
		}
		leader.Inject("log.write", "")
		c.Start().AwaitEqual()
	}
}

func TestAFullDiskOnlyPutsOffASnapshot(t *testing.T) {
	node := rig.NewCluster(t, breakable(), 1, "--snapshot-interval=100ms").Nodes[0]
	node.Inject("snapshot.written", "full")
	node.Start()
	converse(t, node.Connect(), "> SET k v\nOK")
	rig.Until(t, "a warning", func() bool { return strings.Contains(node.Output(), "cannot take a snapshot") })
	node.Inject("snapshot.written", "")
	rig.Until(t, "a snapshot", func() bool { return node.Number("raft_snapshot_index") > 0 })
}

func TestKillAtEachStepOfASnapshot(t *testing.T) {
	c, _ := startBreakable(t, "--snapshot-bytes=8KiB")
	leader, followers := c.Roles()
	victim, l := followers[0], startLoad(t, 2, leader, followers[1])
	crashAt := func(point string) {
		victim.Inject(point, "crash")
		if !victim.Running() {
			victim.Start()
		}
		victim.Wait()
		victim.Inject(point, "")
		c.Start()
	}
	steps := []string{"snapshot.written", "snapshot.synced", "snapshot.published", "snapshot.replaced", "log.trimmed"}
	for _, point := range steps { // taking one
		crashAt(point)
	}
	for _, point := range append(steps, "log.cleared") { // installing one
		victim.Kill()
		missed := leader.Number("raft_last_log_index")
		rig.Until(t, "the log to be trimmed", func() bool {
			// A leader keeps the log for a follower that it has heard from lately.
			return leader.Number("raft_first_log_index") > missed+1
		})
		crashAt(point)
	}
	victim.Kill()
	victim.Wipe()
	crashAt("snapshot.loaded")
	l.finish(victim)
	c.AwaitEqual()
}

// A syscallTrace is what strace saw of one node: lines of a time and a call.
type syscallTrace []string

var tracedCall = regexp.MustCompile(`(?m)^\d+ +(\d+\.\d+ .*)$`)

// after returns the time of the first call since the given one that has all the parts.
func (s syscallTrace) after(since string, parts ...string) string {
	for _, line := range s {
		if when, _, _ := strings.Cut(line, " "); when > since && !slices.ContainsFunc(parts, func(p string) bool { return !strings.Contains(line, p) }) {
			return when
		}
	}
	return "never"
}

// The kernel is the witness here, of the binary that users run.
func TestNoReplyPrecedesItsSyncs(t *testing.T) {
	need(t, "strace", "true")
	c := startCluster(t, 3, "--election-timeout=2s")
	var tracers []*rig.Process
	for _, node := range c.Nodes {
		// With -z a call is printed whole when it returns, and -T says how long it took.
		cmd := exec.Command("strace", "-f", "-z", "-ttt", "-T", "-s", "65536", "-e", "trace=pwrite64,fdatasync,write",
			"-o", node.Dir+".trace", "-p", strconv.Itoa(node.PID()))
		tracer := rig.Spawn(t, cmd, node.Dir+".strace")
		rig.Until(t, "strace to attach", func() bool { return strings.Contains(tracer.Output(), "attached") })
		tracers = append(tracers, tracer)
	}
	const writes = 12
	for i := range writes {
		c.Nodes[i%3].Connect().Do("ZINCRBY", fmt.Sprintf("key-%d.", i), strconv.Itoa(7_000_000+i), "m")
	}
	var traces []syscallTrace
	for i, tracer := range tracers {
		tracer.Signal(syscall.SIGINT)
		tracer.Wait()
		traces = append(traces, parseTrace(readFile(t, c.Nodes[i].Dir+".trace")))
	}

	for i := range writes {
		replied := traces[i%3].after("", fmt.Sprintf(`, "$7\r\n%d\r\n"`, 7_000_000+i))
		durable := 0
		for _, trace := range traces {
			// Bolt syncs the pages, and then the root record that points to them.
			pages := trace.after(trace.after("", "pwrite64(", fmt.Sprintf("key-%d.", i)), "fdatasync(")
			if trace.after(trace.after(pages, "pwrite64("), "fdatasync(") < replied {
				durable++
			}
		}
		if durable < 2 || replied == "never" {
			t.Errorf("write %d was answered at %s, when %d nodes had synced it", i, replied, durable)
		}
	}
}

// parseTrace dates a sync by its end, and any other call by its start.
func parseTrace(text string) (trace syscallTrace) {
	for _, match := range tracedCall.FindAllStringSubmatch(text, -1) {
		began, call, _ := strings.Cut(match[1], " ")
		when, _ := strconv.ParseFloat(began, 64)
		if strings.HasPrefix(call, "fdatasync(") {
			took, _ := strconv.ParseFloat(strings.Trim(call[strings.LastIndexByte(call, ' ')+1:], "<>"), 64)
			when += took
		}
		trace = append(trace, fmt.Sprintf("%.6f %s", when, call))
	}
	slices.Sort(trace)
	return trace
}

func TestNothingIsAnsweredWhileAMajorityCannotSync(t *testing.T) {
	t.Parallel()
	c, _ := startBreakable(t, "--election-timeout=2s", "--request-timeout=500ms")
	leader, followers := c.Roles()
	for _, hung := range [][]*rig.Node{followers, {leader, followers[0]}} {
		for _, node := range hung {
			node.Inject("log.write", "hang")
		}
		converse(t, followers[1].Connect(), "> INCR n\nUNCERTAIN …")
		for _, node := range hung {
			node.Inject("log.write", "")
		}
		rig.Until(t, "writes to resume", func() bool { return leader.Connect().Do("SET", "k", "v").Text == "OK" })
	}
	converse(t, leader.Connect(), "> GET n\n\"2\"")
}

func TestDataFilesArePrivate(t *testing.T) {
	node := startCluster(t, 1, "--snapshot-interval=50ms").Nodes[0]
	rig.Until(t, "a snapshot", func() bool { return node.Number("raft_snapshot_index") > 0 })
	node.Stop()
	must(t, filepath.Walk(node.Dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %s", path, info.Mode())
		}
		return err
	}))
}

// The leader syncs beside replication. Both followers have the entry here, but
// raft counts the leader's copy too, so nothing may be committed without it.
func TestTheCommitIndexWaitsForTheLeadersOwnSync(t *testing.T) {
	t.Parallel()
	c, _ := startBreakable(t, "--election-timeout=5s", "--request-timeout=500ms")
	leader, followers := c.Roles()
	conn := leader.Connect()
	conn.Do("SET", "n", "0")
	c.AwaitEqual()
	before := leader.Number("raft_commit_index")
	leader.Inject("log.write", "hang")
	converse(t, conn, "> INCR n\nUNCERTAIN …")
	for _, follower := range followers {
		rig.Until(t, "a follower to have the entry", func() bool { return follower.Number("raft_last_log_index") == before+1 })
	}
	for _, node := range c.Nodes {
		equal(t, node.Number("raft_commit_index"), before)
	}
	leader.Inject("log.write", "")
	rig.Until(t, "the commit", func() bool { return conn.Do("GET", "n").Text == "1" })
}
