package dev

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
)

// A node is one child process.
type node struct {
	number   int
	respPort int
	httpAddr string
	logPath  string
	args     []string

	cmd     *exec.Cmd
	running bool
}

func nodeDir(cfg Config, i int) string { return filepath.Join(cfg.Dir, fmt.Sprintf("node%d", i+1)) }

func peersOf(cfg Config, shard int) string {
	peers := make([]string, size)
	for i := range peers {
		peers[i] = loopback(cfg.RaftPort + shard*size + i)
	}
	return strings.Join(peers, ",")
}

func (n *node) shard() int { return (n.number - 1) / size }

func newNode(cfg Config, i int) *node {
	dir, addr := nodeDir(cfg, i), loopback(cfg.RaftPort+i)
	n := &node{number: i + 1, respPort: cfg.RespPort + i, httpAddr: loopback(cfg.HTTPPort + i), logPath: dir + ".log"}
	n.args = []string{
		"serve", "--supervised", "--data-dir", dir, "--resp-addr", loopback(n.respPort), "--http-addr", n.httpAddr,
		"--raft-addr", addr, "--advertise", addr, "--peers", peersOf(cfg, n.shard()),
		"--name", strconv.Itoa(n.number), "--founding-wait=1ms", // no other member can exist
	}
	for _, edit := range cfg.Together {
		n.args = append(n.args, "--together", strings.Join(edit.Words(), " "))
	}
	if n.shard() > 0 {
		n.args = append(n.args, "--shard-of", peersOf(cfg, 0))
	}
	return n
}

// start runs the process, and sends the node to exits when it ends.
func (n *node) start(exits chan<- *node) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(n.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(self, n.args...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the supervisor
	// The pipe closes however the supervisor dies, and the node then stops.
	if _, err := cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start node %d: %w", n.number, err)
	}
	n.cmd, n.running = cmd, true
	go func() {
		_ = cmd.Wait() // ProcessState says how it ended
		exits <- n
	}()
	return nil
}

func (n *node) lastWords() string {
	log, err := os.ReadFile(n.logPath)
	if err != nil {
		return err.Error()
	}
	text := strings.TrimSpace(string(log))
	return text[strings.LastIndexByte(text, '\n')+1:]
}

func (n *node) ready(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.httpAddr+"/readyz", nil)
	if err != nil {
		return false
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

func (n *node) client() *redis.Client {
	return redis.NewClient(&redis.Options{
		Addr: loopback(n.respPort), Password: os.Getenv("ZRAFT_PASSWORD"),
		MaxRetries: -1, DialerRetries: 1, ReadTimeout: time.Second,
	})
}

func (n *node) info(ctx context.Context, field string) string {
	client := n.client()
	defer client.Close()
	return client.InfoMap(ctx, "raft").Item("Raft", field)
}
