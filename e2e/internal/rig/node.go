// Package rig runs zraft and Redis as real processes on loopback.
package rig

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Timeout bounds every wait for something that should happen.
const Timeout = 30 * time.Second

// TB is the part of testing.TB that a rig needs, so benchmarks can use one too.
type TB interface {
	Helper()
	Fatalf(format string, args ...any)
	Logf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Eventually waits until check returns nil.
func Eventually(t TB, what string, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); ; time.Sleep(10 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
	}
}

// Until waits until the condition holds.
func Until(t TB, what string, condition func() bool) {
	t.Helper()
	Eventually(t, what, func() error {
		if !condition() {
			return errors.New("it did not happen")
		}
		return nil
	})
}

// A Process is a child whose output goes to a file.
type Process struct {
	t       TB
	cmd     *exec.Cmd
	logPath string
	exited  chan struct{}
}

// Spawn starts cmd, and kills it when the test ends.
func Spawn(t TB, cmd *exec.Cmd, logPath string) *Process {
	t.Helper()
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		t.Fatalf("%v", err)
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v", err)
	}
	p := &Process{t, cmd, logPath, make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(p.Kill)
	return p
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended. After SIGSTOP it waits for
// all threads, which may go on answering for a while.
func (p *Process) Signal(s syscall.Signal) {
	_ = p.cmd.Process.Signal(s)
	if s == syscall.SIGSTOP {
		Until(p.t, "a process to stop", p.stopped)
	}
}

func (p *Process) stopped() bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.PID()))
	for _, path := range threads {
		if status, err := os.ReadFile(path); err == nil && activeThread.Match(status) {
			return !p.Running()
		}
	}
	return true
}

var activeThread = regexp.MustCompile(`(?m)^State:\s+[RSD]`)

// Kill is kill -9. It returns once the process is gone.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Running reports whether the process has begun, and has yet to end.
func (p *Process) Running() bool {
	if p == nil {
		return false
	}
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Wait waits for the process to end by itself, and returns its exit code.
func (p *Process) Wait() int {
	p.t.Helper()
	Until(p.t, "a process to exit", func() bool { return !p.Running() })
	return p.cmd.ProcessState.ExitCode()
}

// Output returns all that the process and its forerunners have printed.
func (p *Process) Output() string { return readLog(p.logPath) }

func readLog(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

// A Node is a zraft node, running or not.
type Node struct {
	*Process
	Binary, Dir                 string
	RESP, HTTP, Raft, Advertise string
	Peers, ShardOf              []string
	Flags, Env                  []string
	Password                    string // with which the rig signs in

	t      TB
	faults map[string]string
}

// Start runs the node. It does not wait for it.
func (n *Node) Start() {
	n.t.Helper()
	args := []string{"serve", "--supervised", "--data-dir", n.Dir, "--resp-addr", n.RESP, "--http-addr", n.HTTP,
		"--raft-addr", n.Raft, "--advertise", n.Advertise, "--peers", strings.Join(n.Peers, ",")}
	if len(n.ShardOf) > 0 {
		args = append(args, "--shard-of", strings.Join(n.ShardOf, ","))
	}
	cmd := exec.Command(n.Binary, append(args, n.Flags...)...)
	cmd.Env = append(append(os.Environ(), "ZRAFT_FAULTS="+n.Dir+".faults", "ZRAFT_FOUNDING_WAIT=1ms"), n.Env...)
	if _, err := cmd.StdinPipe(); err != nil { // so that it cannot outlive a test that crashes
		n.t.Fatalf("%v", err)
	}
	n.Process = Spawn(n.t, cmd, n.Dir+".log")
}

// Stop sends SIGTERM, and insists on a clean exit.
func (n *Node) Stop() {
	n.t.Helper()
	if n.Signal(syscall.SIGTERM); n.Wait() != 0 {
		n.t.Fatalf("node %s: %s", n.RESP, n.cmd.ProcessState)
	}
}

// Wipe deletes the node's data.
func (n *Node) Wipe() {
	if err := os.RemoveAll(n.Dir); err != nil {
		n.t.Fatalf("%v", err)
	}
}

// Inject sets a fault inside a node that was built with the tag "faults". An
// empty value lifts it. Package fault lists the values.
func (n *Node) Inject(name, value string) {
	n.faults[name] = value
	var text []byte
	for name, value := range n.faults {
		text = fmt.Appendf(text, "%s=%s\n", name, value)
	}
	path := n.Dir + ".faults"
	if err := errors.Join(os.WriteFile(path+".new", text, 0o600), os.Rename(path+".new", path)); err != nil {
		n.t.Fatalf("%v", err)
	}
}

// Get fetches a page from the node.
func (n *Node) Get(path string) (status int, body string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.HTTP+path, nil)
	if err != nil {
		return 0, "", err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

// Await waits until a page answers 200.
func (n *Node) Await(path string) {
	n.t.Helper()
	Eventually(n.t, n.HTTP+path, func() error {
		if !n.Running() {
			n.t.Fatalf("node %s has exited", n.RESP)
		}
		status, body, err := n.Get(path)
		if err == nil && status != http.StatusOK {
			err = errors.New(body)
		}
		return err
	})
}

// AwaitReady waits for /readyz.
func (n *Node) AwaitReady() {
	n.t.Helper()
	n.Await("/readyz")
}

// infoTimeout keeps a paused node from holding up whoever asks about it.
const infoTimeout = time.Second

// Info returns a field of INFO, or nothing if the node does not answer.
func (n *Node) Info(field string) string {
	c, err := Dial(n.RESP, n.Password, infoTimeout)
	if err != nil {
		return ""
	}
	defer c.Close()
	reply, _ := c.Try("INFO")
	_, rest, _ := strings.Cut(reply.Text, "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// Number returns a numeric field of INFO.
func (n *Node) Number(field string) int {
	value, _ := strconv.Atoi(n.Info(field))
	return value
}

// Connect opens a connection that lasts until the test ends.
func (n *Node) Connect() *Conn {
	n.t.Helper()
	return Connect(n.t, n.RESP, n.Password)
}

func (n *Node) String() string { return fmt.Sprintf("node %s", n.RESP) }
