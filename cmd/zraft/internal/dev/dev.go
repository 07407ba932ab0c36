// Package dev runs a cluster on one machine, as three real processes for each shard.
package dev

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"github.com/zraft/zraft/internal/placement"
)

const (
	size         = 3 // of a shard
	maxShards    = 16
	pollInterval = 100 * time.Millisecond
)

// Config says where the cluster lives. Each port is the first of as many as there are nodes.
type Config struct {
	Dir                          string
	RespPort, HTTPPort, RaftPort int
	Shards                       int
	Together                     []placement.Edit
	Demo                         bool      // simulate players
	In                           io.Reader // a line here restarts the nodes that have died
	Out                          io.Writer
}

func (c Config) nodes() int { return size * c.Shards }

type supervisor struct {
	Config
	nodes   []*node
	exits   chan *node
	leaders []*node // of each shard, or nil
}

// Run starts the nodes and watches over them until ctx ends.
func Run(ctx context.Context, cfg Config) error {
	logging.Disable() // go-redis would report each node that is killed
	if cfg.Shards < 1 || cfg.Shards > maxShards {
		return fmt.Errorf("--shards must be between 1 and %d", maxShards)
	} else if _, err := os.Stat(nodeDir(cfg, cfg.nodes())); err == nil {
		return fmt.Errorf("%s has more shards than %d, and shards do not merge; raise --shards, or use another --data-dir", cfg.Dir, cfg.Shards)
	}
	if err := checkPorts(cfg); err != nil {
		return err
	}
	if err := os.MkdirAll(cfg.Dir, 0o700); err != nil {
		return err
	}
	s := &supervisor{Config: cfg, leaders: make([]*node, cfg.Shards), exits: make(chan *node, cfg.nodes())}
	defer s.stop()
	for i := range cfg.nodes() {
		n := newNode(cfg, i)
		if err := n.start(s.exits); err != nil {
			return err
		}
		s.nodes = append(s.nodes, n)
	}
	if err := s.awaitReady(ctx); err != nil || ctx.Err() != nil {
		return err
	}
	if cfg.Demo {
		play(ctx, s.nodes)
	}
	s.introduce(ctx)
	return s.watch(ctx)
}

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

func checkPorts(cfg Config) error {
	for _, use := range []struct {
		flag  string
		first int
	}{{"--resp-port", cfg.RespPort}, {"--http-port", cfg.HTTPPort}, {"--raft-port", cfg.RaftPort}} {
		if use.first < 1 || use.first+cfg.nodes()-1 > math.MaxUint16 {
			return fmt.Errorf("%s must be between 1 and %d", use.flag, math.MaxUint16-cfg.nodes()+1)
		}
		for port := use.first; port < use.first+cfg.nodes(); port++ {
			l, err := net.Listen("tcp", loopback(port))
			if errors.Is(err, syscall.EADDRINUSE) {
				move := fmt.Sprintf("%s %d", use.flag, (use.first+10_000)%60_000)
				return fmt.Errorf("port %d is already in use. Stop what listens there, or move the cluster: "+
					"zraft dev %s (with make: make run ARGS=%q)", port, move, move)
			} else if err != nil {
				return fmt.Errorf("%s: %w", use.flag, err)
			}
			defer l.Close() // held until all are checked, in case the ranges overlap
		}
	}
	return nil
}

func (s *supervisor) say(format string, args ...any) { _, _ = fmt.Fprintf(s.Out, format+"\n", args...) }

func (s *supervisor) awaitReady(ctx context.Context) error {
	slow := time.After(15 * time.Second)
	for _, n := range s.nodes {
		for !n.ready(ctx) {
			select {
			case dead := <-s.exits:
				dead.running = false
				return fmt.Errorf("node %d stopped while starting: %s", dead.number, dead.lastWords())
			case <-slow:
				s.say("Still waiting for node %d; its log is %s.", n.number, n.logPath)
			case <-time.After(pollInterval):
			case <-ctx.Done():
				return nil
			}
		}
	}
	return nil
}

func (s *supervisor) introduce(ctx context.Context) {
	s.findLeaders(ctx)
	s.say("zraft is running. Data and logs are in %s.\n", s.Dir)
	var table strings.Builder
	w := tabwriter.NewWriter(&table, 0, 0, 3, ' ', 0)
	_, _ = fmt.Fprintln(w, "  NODE\tRESP\tHTTP\tPID\tROLE")
	example, victim := s.nodes[0], s.nodes[0]
	for _, n := range s.nodes {
		role := "follower"
		if slices.Contains(s.leaders, n) {
			role, victim, example = "leader", n, s.nodes[n.number%len(s.nodes)]
		}
		if s.Shards > 1 {
			role += " of the slots " + n.info(ctx, "raft_slots")
		}
		_, _ = fmt.Fprintf(w, "  %d\t%s\thttp://%s\t%d\t%s\n", n.number, loopback(n.respPort), n.httpAddr, n.cmd.Process.Pid, role)
	}
	_ = w.Flush()
	s.say("%s\nTry, in another terminal:\n", table.String())
	s.say("  redis-cli -p %d ZADD board 100 ada 85 bob", example.respPort)
	s.say("  kill -9 %d", victim.cmd.Process.Pid)
	s.say("  redis-cli -p %d ZREVRANGE board 0 -1 WITHSCORES\n", example.respPort)
	if s.Demo {
		s.say("Simulated players are playing on the board %q.", demoBoard)
	}
	s.say("The console is at http://%s, and on the other nodes.\n", example.httpAddr)
	s.say("Ctrl-C stops the cluster.")
}

// findLeaders returns those that were not known.
func (s *supervisor) findLeaders(ctx context.Context) (found []*node) {
	for _, n := range s.nodes {
		if s.leaders[n.shard()] == nil && n.running && n.info(ctx, "raft_role") == "leader" {
			s.leaders[n.shard()], found = n, append(found, n)
		}
	}
	return found
}

func (s *supervisor) watch(ctx context.Context) error {
	signal.Ignore(syscall.SIGTTIN) // in the background, reading should fail, not suspend the job
	lines := make(chan struct{})
	go func() {
		for scanner := bufio.NewScanner(s.In); scanner.Scan(); {
			lines <- struct{}{}
		}
	}()
	for {
		var election <-chan time.Time
		if slices.Contains(s.leaders, nil) {
			election = time.After(2 * pollInterval)
		}
		select {
		case n := <-s.exits:
			n.running, s.leaders[n.shard()] = false, nil
			s.say("Node %d has stopped (%s). Press Enter to start it again.", n.number, n.cmd.ProcessState)
		case <-election:
			for _, n := range s.findLeaders(ctx) {
				s.say("Node %d leads (pid %d).", n.number, n.cmd.Process.Pid)
			}
		case <-lines:
			if err := s.restart(); err != nil {
				return err
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *supervisor) restart() error {
	for _, n := range s.nodes {
		if n.running {
			continue
		}
		if err := n.start(s.exits); err != nil {
			return err
		}
		s.say("Node %d is back (pid %d).", n.number, n.cmd.Process.Pid)
	}
	return nil
}

func (s *supervisor) stop() {
	running := 0
	for _, n := range s.nodes {
		if n.running {
			running++
			_ = n.cmd.Process.Signal(syscall.SIGTERM)
			defer time.AfterFunc(5*time.Second, func() { _ = n.cmd.Process.Kill() }).Stop()
		}
	}
	for range running {
		<-s.exits
	}
}
