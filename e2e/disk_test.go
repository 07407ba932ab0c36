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
		{"journal", flip},
		{"journal", func(data []byte) []byte { return data[:10_000] }},
		{"raft.db", flip},
		{"raft.db", func(data []byte) []byte { return data[:10_000] }},
		{"snapshots/*.snap", flip},
		{"snapshots/*.snap", func(data []byte) []byte { return data[:len(data)-3] }},
	} {
		rig.Until(t, "a snapshot", func() bool { return node.Number("raft_snapshot_index") > 0 })
		conn.Do("SET", "k", marker)
		if c.AwaitEqual(); tt.file == "raft.db" {
			node.Stop() // which moves the write there
		} else {
			node.Kill()
		}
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
			contains(t, leader.Output(), "cannot write "+leader.Dir, words)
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

func TestAStartFreesAnUnfinishedSnapshotBeforeItWrites(t *testing.T) {
	t.Parallel()
	node := rig.NewCluster(t, breakable(), 1, "--snapshot-interval=100ms").Nodes[0]
	unfinished := func() int {
		files, _ := filepath.Glob(filepath.Join(node.Dir, "snapshots", "*.tmp"))
		return len(files)
	}
	node.Inject("snapshot.written", "crash")
	node.Start()
	node.Wait()
	equal(t, unfinished(), 1)
	node.Inject("log.write", "full")
	node.Start()
	equal(t, node.Wait(), 1)
	equal(t, unfinished(), 0)
}

func TestKillAtEachStepOfTheJournal(t *testing.T) {
	t.Parallel()
	node := rig.NewCluster(t, breakable(), 1).Nodes[0]
	crash := func(point string, work func()) {
		node.Inject(point, "crash")
		work()
		node.Wait()
		node.Inject(point, "")
	}
	node.Inject("journal.created", "full")
	node.Start()
	equal(t, node.Wait(), 1)
	contains(t, node.Output(), "no space left on device")
	crash("journal.created", node.Start)
	for _, point := range []string{"journal.written", "journal.moving", "journal.moved"} {
		node.Start()
		node.AwaitReady()
		l := startLoad(t, 2, node)
		crash(point, func() {})
		crash("journal.replayed", node.Start)
		node.Start()
		node.AwaitReady()
		l.checkSurvived(node)
		node.Kill()
	}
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
	useDisk(t)
	c := rig.NewCluster(t, binary, 3, "--election-timeout=2s")
	c.Nodes[2].Binary = breakable() // as on a file system without direct I/O
	c.Nodes[2].Inject("journal.direct", "fail")
	var tracers []*rig.Process
	var journals []openFile
	for _, node := range c.Start().Nodes {
		journals = append(journals, openJournal(t, node))
		// With -z a call is printed whole when it returns, and -T says how long it took.
		cmd := exec.Command("strace", "-f", "-z", "-ttt", "-T", "-s", "65536", "-e", "trace=pwrite64,fsync,write",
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
		for n, trace := range traces {
			// The journal's first sector has the key. Its write is synced by its flags, or by the next call.
			synced := trace.after("", "pwrite64("+journals[n].descriptor+",", fmt.Sprintf("key-%d.", i))
			if !journals[n].syncsWrites {
				synced = trace.after(synced, "fsync("+journals[n].descriptor+")")
			}
			if synced < replied {
				durable++
			}
		}
		if durable < 2 || replied == "never" {
			t.Errorf("write %d was answered at %s, when %d nodes had synced it", i, replied, durable)
		}
	}
}

type openFile struct {
	descriptor  string
	syncsWrites bool
}

func openJournal(t *testing.T, node *rig.Node) openFile {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", node.PID()))
	for _, link := range links {
		if path, _ := os.Readlink(link); filepath.Base(path) == "journal" {
			info := readFile(t, strings.Replace(link, "/fd/", "/fdinfo/", 1))
			flags, _ := strconv.ParseInt(regexp.MustCompile(`flags:\s+(\d+)`).FindStringSubmatch(info)[1], 8, 64)
			return openFile{filepath.Base(link), flags&syscall.O_DSYNC != 0}
		}
	}
	t.Fatal("the node has no journal open")
	return openFile{}
}

// parseTrace dates a reply by its start, and any other call by its end.
func parseTrace(text string) (trace syscallTrace) {
	for _, match := range tracedCall.FindAllStringSubmatch(text, -1) {
		began, call, _ := strings.Cut(match[1], " ")
		when, _ := strconv.ParseFloat(began, 64)
		if !strings.HasPrefix(call, "write(") {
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
