// Package e2e tests zraft as its users meet it: real processes, real clients.
package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// binary is the product, built as users build it.
var binary string

// raced is set if that is with the race detector, which takes much memory.
var raced = os.Getenv("RACE") != ""

// breakable returns the same with package fault switched on.
var breakable = sync.OnceValue(func() string { return build(binary+"-faults", "-tags=faults") })

// released returns the release of level 1, and secondRelease that of level 2.
var (
	released      = sync.OnceValue(func() string { return buildCommit("5291a12") })
	secondRelease = sync.OnceValue(func() string { return buildCommit("7bb2553") })
)

// buildCommit builds a release from the history, with package fault switched on.
func buildCommit(commit string) string {
	path := binary + "-" + commit
	const script = `mkdir "$1" && git -C .. archive "$2" | tar -x -C "$1" && go -C "$1" build -trimpath -tags=faults -o "$3" ./cmd/zraft`
	if output, err := exec.Command("sh", "-c", script, "sh", path+".source", commit, path).CombinedOutput(); err != nil {
		panic(fmt.Sprintf("build commit %s, which a shallow clone lacks: %v\n%s", commit, err, output))
	}
	return path
}

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "zraft-e2e")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = build(filepath.Join(dir, "zraft"))
	var stat syscall.Statfs_t
	if syscall.Statfs(memoryDir, &stat) == nil && stat.Bavail*uint64(stat.Bsize) > 2<<30 {
		_ = os.Setenv("TMPDIR", memoryDir)
	}
	m.Run()
}

// memoryDir holds the nodes' files if it has room, since most tests would only wait
// for their syncs. A killed process loses no more there than on a disk.
const memoryDir = "/dev/shm"

var diskDir = os.TempDir()

// useDisk is for a test in which the time or the size of writes plays a part.
func useDisk(t *testing.T) { t.Setenv("TMPDIR", diskDir) }

func build(path string, flags ...string) string {
	cmd := exec.Command("go", append(append([]string{"build", "-o", path}, flags...), "../cmd/zraft")...)
	if raced {
		cmd.Args = append(cmd.Args[:2:2], append([]string{"-race"}, cmd.Args[2:]...)...)
		_ = os.Setenv("GORACE", "halt_on_error=1")
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		panic(fmt.Sprintf("build: %v\n%s", err, output))
	}
	return path
}

func startCluster(t *testing.T, size int, flags ...string) *rig.Cluster {
	t.Helper()
	return rig.NewCluster(t, binary, size, flags...).Start()
}

// cannotRun skips a test that this machine is not fit for. In CI, that is a failure.
func cannotRun(t *testing.T, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// need ends a test whose tool is not installed.
func need(t *testing.T, probe ...string) {
	t.Helper()
	if err := exec.Command(probe[0], probe[1:]...).Run(); err != nil {
		cannotRun(t, fmt.Sprintf("%v: %v", probe, err))
	}
}

// run runs a program to its end, and returns its output and exit code.
func run(t *testing.T, program string, args ...string) (string, int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*rig.Timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = t.TempDir()
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, output)
	}
	return string(output), cmd.ProcessState.ExitCode()
}

func converse(t *testing.T, conn *rig.Conn, script string) {
	t.Helper()
	resptest.Converse(t, script, conn.Do)
}

func expect(t *testing.T, got resptest.Value, want string) {
	t.Helper()
	if got.String() != want {
		t.Errorf("got %.300s, want %s", got, want)
	}
}

// fill gives a sorted set the members m0, m1 and so on, scored by their number.
func fill(conn *rig.Conn, key string, members int) {
	for first := 0; first < members; first += 5000 {
		args := []string{"ZADD", key}
		for i := first; i < min(first+5000, members); i++ {
			args = append(args, strconv.Itoa(i), "m"+strconv.Itoa(i))
		}
		conn.Do(args...)
	}
}

// A load is clients that each count up their own member of their own key, and check
// every reply. A client ends at its first failure.
type load struct {
	t       *testing.T
	clients []*loadClient
	stopped atomic.Bool
	running sync.WaitGroup
}

type loadClient struct {
	member       string
	acknowledged atomic.Int64
	longestWait  time.Duration
	err          error
}

var loadClients atomic.Int64

func startLoad(t *testing.T, perNode int, nodes ...*rig.Node) *load {
	t.Helper()
	l := &load{t: t}
	for _, node := range nodes {
		for range perNode {
			c, conn := &loadClient{member: fmt.Sprint("client", loadClients.Add(1))}, node.Connect()
			l.clients = append(l.clients, c)
			l.running.Go(func() {
				for limit := time.Now().Add(5 * time.Minute); c.err == nil && !l.stopped.Load() && time.Now().Before(limit); {
					c.err = c.increment(conn)
				}
			})
		}
	}
	t.Cleanup(l.stop)
	l.progress()
	return l
}

func (c *loadClient) key() string { return "counts:" + c.member }

func (c *loadClient) increment(conn *rig.Conn) error {
	began := time.Now()
	reply, err := conn.Try("ZINCRBY", c.key(), "1", c.member)
	if want := strconv.FormatInt(c.acknowledged.Load()+1, 10); err == nil && reply.Text != want {
		err = fmt.Errorf("got %s, want %s", reply, want)
	}
	if err == nil {
		c.acknowledged.Add(1)
		c.longestWait = max(c.longestWait, time.Since(began))
	}
	return err
}

// progress waits until every client has had more writes acknowledged.
func (l *load) progress() {
	l.t.Helper()
	goals := make([]int64, len(l.clients))
	for i, c := range l.clients {
		goals[i] = c.acknowledged.Load() + 20
	}
	for i, c := range l.clients {
		rig.Until(l.t, c.member+" to make progress", func() bool { return c.acknowledged.Load() >= goals[i] })
	}
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.running.Wait()
}

// finish stops the load, insists that no client saw an error and that the
// counts are exact, and returns the longest that any write took.
func (l *load) finish(node *rig.Node) (pause time.Duration) {
	l.t.Helper()
	l.progress()
	l.stop()
	conn := node.Connect()
	for _, c := range l.clients {
		if c.err != nil {
			l.t.Errorf("%s: %v", c.member, c.err)
		}
		expect(l.t, conn.Do("ZSCORE", c.key(), c.member), fmt.Sprintf(`"%d"`, c.acknowledged.Load()))
		pause = max(pause, c.longestWait)
	}
	return pause
}

// checkSurvived insists that every acknowledged write is there, and at most the
// one more that each client had in flight.
func (l *load) checkSurvived(node *rig.Node) {
	l.t.Helper()
	l.stop()
	conn := node.Connect()
	for _, c := range l.clients {
		stored, _ := strconv.ParseInt(conn.Do("ZSCORE", c.key(), c.member).Text, 10, 64)
		if acknowledged := c.acknowledged.Load(); stored < acknowledged || stored > acknowledged+1 {
			l.t.Errorf("%s had %d writes acknowledged, and %d are stored", c.member, acknowledged, stored)
		}
	}
}
