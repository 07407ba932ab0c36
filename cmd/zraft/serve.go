package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/zraft/zraft/cmd/zraft/internal/kube"
	"github.com/zraft/zraft/internal/slot"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/cmd/zraft/internal/heap"
	"github.com/zraft/zraft/cmd/zraft/internal/systemd"
	"github.com/zraft/zraft/server"
)

type serveCommand struct {
	DataDir      string    `default:"zraft-data" placeholder:"DIR" help:"Where the node keeps its log and snapshots (${default})."`
	RespAddr     address   `default:"127.0.0.1:6379" help:"Where Redis clients connect."`
	HTTPAddr     address   `name:"http-addr" default:"127.0.0.1:7512" help:"Where HTTP clients and probes connect."`
	RaftAddr     address   `default:"127.0.0.1:7400" help:"Where other nodes connect."`
	Advertise    address   `placeholder:"HOST:PORT" help:"The address by which other nodes reach this one. Defaults to --raft-addr."`
	Peers        []address `placeholder:"A,B,C" help:"The founders' raft addresses. Give every node the same list, and start them in any order."`
	ShardOf      []address `placeholder:"A,B,C" help:"Raft addresses in a running cluster. Empty founders become a new shard of it, and take half of its largest."`
	Refound      *int      `placeholder:"SLOT" help:"Empty founders replace the shard that begins at this slot and has lost all its disks. Give it once, and then restore the shard."`
	NonVoter     bool      `help:"Be a read replica: serve every command, but never vote or lead."`
	MembersFile  string    `placeholder:"FILE" help:"A file of the raft addresses that may be members. One that is struck off is removed once it stops."`
	Statefulsets []string  `placeholder:"VOTERS,REPLICAS" help:"On Kubernetes, the StatefulSets of the cluster's pods. Members follow their replicas, and pods take turns to stop."`
	HoldLevel    bool      `help:"Keep the cluster at its level, so that an upgrade can still be rolled back."`

	Together []server.Rule `sep:";" placeholder:"RULE" help:"Keep a database on one shard, as 'zraft together' does, such as '0' or '0 except board:'. It can be repeated."`

	Access accessFlags `embed:"" group:"Access"`
	Tuning tuningFlags `embed:"" group:"Tuning"`
	Limits limitFlags  `embed:"" group:"Limits"`
	Log    logFlags    `embed:"" group:"Logging"`

	SlowlogThreshold time.Duration `default:"100ms" group:"Logging" help:"Commands that take this long, replication included, enter SLOWLOG."`
	Pprof            bool          `group:"Logging" help:"Serve Go profiles under /debug/pprof/."`

	Name       string `hidden:"" help:"What operator commands may call this node."`
	Supervised bool   `hidden:"" help:"Stop when standard input closes."`
}

type tuningFlags struct {
	RequestTimeout   time.Duration `default:"5s" help:"How long a command waits for a majority before it fails."`
	ElectionTimeout  time.Duration `default:"500ms" help:"How long the leader may be silent before another is elected."`
	SnapshotBytes    byteSize      `default:"64MiB" help:"Take a snapshot after this much log, or half the last snapshot's size if that is more."`
	SnapshotInterval time.Duration `default:"10m" help:"Take a snapshot this often, if anything has changed."`
	FoundingWait     time.Duration `placeholder:"TIME" help:"How long empty nodes listen for a cluster that misses them, before they found one. By default, twice --election-timeout."`
	StopTimeout      time.Duration `default:"9m" help:"With --statefulsets, how long a stopping pod waits to leave or to be spared."`
	LevelDelay       time.Duration `default:"1m" help:"How long every member must have run a newer release before the cluster rises to its level."`
}

func (c *serveCommand) Validate() error {
	t, l := c.Tuning, c.Limits
	switch {
	case cmp.Or(c.Advertise, c.RaftAddr).isWildcard():
		return errors.New("other nodes cannot dial a wildcard address; give this node's own name with --advertise HOST:PORT")
	case c.NonVoter && len(given(c.Peers)) == 0:
		return errors.New("--non-voter needs --peers, to find the cluster that it is to join")
	case slices.ContainsFunc(given(c.ShardOf), func(addr string) bool {
		return addr == string(cmp.Or(c.Advertise, c.RaftAddr)) || slices.Contains(given(c.Peers), addr)
	}):
		return errors.New("--shard-of names nodes of the running cluster, and --peers those of the new shard; no address can be in both")
	case c.Refound != nil && !slot.All.Has(*c.Refound):
		return fmt.Errorf("--refound must be a slot, from 0 to %d", slot.Count-1)
	case t.ElectionTimeout < 20*time.Millisecond:
		return errors.New("--election-timeout must be at least 20ms")
	case min(t.RequestTimeout, t.SnapshotInterval, t.LevelDelay, l.OutputTimeout) <= 0:
		return errors.New("--request-timeout, --snapshot-interval, --level-delay and --output-timeout must be above zero")
	case min(l.MaxClients, l.MaxArguments) <= 0 || min(l.MaxWork, l.MaxScriptWork) <= 0:
		return errors.New("--max-clients, --max-arguments, --max-work and --max-script-work must be above zero")
	case min(t.SnapshotBytes, l.MaxRequestBytes, l.MaxInlineBytes, l.MaxOutputBytes, byteSize(l.maxBufferBytes(0))) < 1<<10:
		return errors.New("--snapshot-bytes and the --max-*-bytes limits must be at least 1KiB")
	case l.MaxRequestBytes > 256<<20 || l.MaxArguments > 16<<20:
		return errors.New("--max-request-bytes can be at most 256MiB, and --max-arguments 16777216")
	}
	return nil
}

// roster reads the members file afresh each time. While it is unreadable, it
// strikes nobody off.
func (c *serveCommand) roster() (func() []string, error) {
	if c.MembersFile == "" {
		return nil, nil
	}
	if _, err := os.ReadFile(c.MembersFile); err != nil {
		return nil, fmt.Errorf("--members-file: %w", err)
	}
	return func() []string {
		text, _ := os.ReadFile(c.MembersFile)
		return strings.Fields(strings.NewReplacer(",", " ", "\uFEFF", "").Replace(string(text)))
	}, nil
}

// clientAddr is that of the RESP port, under the advertised name if it is on every interface.
func (c *serveCommand) clientAddr(resp net.Listener) string {
	host, port, _ := net.SplitHostPort(resp.Addr().String())
	if net.ParseIP(host).IsUnspecified() {
		host, _, _ = net.SplitHostPort(string(cmp.Or(c.Advertise, c.RaftAddr)))
	}
	return net.JoinHostPort(host, port)
}

var errRecover = errors.New("an operator asked this node to carry on alone")

func (c *serveCommand) Run(ctx context.Context) error {
	outlastSignals()
	heap.Pace()
	log := c.Log.logger()
	access, err := c.Access.load(log)
	if err != nil {
		return err
	}
	if c.Supervised {
		ctx = untilStdinCloses(ctx)
	}
	for {
		if err := c.serve(ctx, access, log); !errors.Is(err, errRecover) {
			return err
		}
		kept, err := cluster.Recover(c.DataDir)
		if err != nil {
			return err
		}
		log.Warn("recovered as a cluster of one; later writes are lost", "old_cluster", kept.Cluster, "last_index", kept.LastIndex)
	}
}

// outlastSignals keeps a node running when its terminal or the reader of its log goes away, and
// lets it finish stopping however often it is told to. Only a second Ctrl-C ends it at once.
func outlastSignals() {
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM)
}

// serve runs the node until it is told to stop or to recover.
func (c *serveCommand) serve(ctx context.Context, access access, log *slog.Logger) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	roster, err := c.roster()
	if err != nil {
		return err
	}
	var pod *kube.Pod
	if len(given(c.Statefulsets)) > 0 {
		if pod, err = kube.NewPod(given(c.Statefulsets), string(c.Advertise), roster, log); err != nil {
			return err
		}
		roster = pod.Roster
	}
	ports, err := access.listen(c.RespAddr, c.HTTPAddr, c.RaftAddr)
	if err != nil {
		return err
	}
	node, err := cluster.Start(cluster.Config{
		Dir: c.DataDir, Listener: ports.raft, TLS: access.peerTLS,
		Advertise: string(cmp.Or(c.Advertise, c.RaftAddr)), Peers: given(c.Peers), NonVoter: c.NonVoter, Roster: roster,
		ShardOf: given(c.ShardOf), Refound: c.Refound,
		RequestTimeout: c.Tuning.RequestTimeout, ElectionTimeout: c.Tuning.ElectionTimeout,
		SnapshotBytes: int64(c.Tuning.SnapshotBytes), SnapshotInterval: c.Tuning.SnapshotInterval,
		FoundingWait: c.Tuning.FoundingWait, Name: c.Name, ClientAddr: c.clientAddr(ports.resp), LevelDelay: c.Tuning.LevelDelay, HoldLevel: c.HoldLevel, Version: buildVersion(), Logger: log,
		Fatal: func(err error) {
			log.Error("this node must stop", "reason", err)
			os.Exit(1)
		},
	})
	if err != nil {
		return err
	}
	go heap.Release(ctx, node.State().Bytes)
	l, memory := c.Limits, heap.Available()
	front := server.Start(server.Config{
		Node: node, RESP: ports.resp, HTTP: ports.http, TLS: access.clientTLS,
		Passwords: access.passwords, Memory: memory, MaxMemory: l.maxMemory(memory), MaxWork: l.MaxWork, MaxScriptWork: l.MaxScriptWork,
		CORSOrigins: given(c.Access.CORSOrigins), HTTPHosts: given(c.Access.HTTPHosts),
		MaxClients: l.MaxClients, MaxRequestBytes: int(l.MaxRequestBytes), MaxArguments: l.MaxArguments,
		MaxInlineBytes: int(l.MaxInlineBytes), MaxOutputBytes: int(l.MaxOutputBytes), MaxBufferBytes: l.maxBufferBytes(memory),
		OutputTimeout: l.OutputTimeout, Profiling: c.Pprof, Together: c.Together,
		SlowThreshold: cmp.Or(c.SlowlogThreshold, time.Nanosecond), // the server takes zero for its default
		Recover:       func() { stop(errRecover) }, Version: buildVersion(), Logger: log,
	})
	log.Info("serving", "resp", ports.resp.Addr(), "http", ports.http.Addr(), "raft", ports.raft.Addr(),
		"node", node.Status().ID, "version", buildVersion())
	go func() {
		if err := systemd.Report(ctx, node.Status); err != nil {
			log.Warn("cannot report to the service manager", "err", err)
		}
	}()
	if pod != nil && pod.FoundersChange(ctx, given(c.Peers), func() bool { return node.Status().Cluster != "" }) {
		log.Info("a founder is no longer in --members-file, so this pod starts again with the new --peers")
		stop(nil)
	}

	<-ctx.Done()
	if log.Info("stopping"); !errors.Is(context.Cause(ctx), errRecover) {
		if systemd.Stopping(); pod != nil {
			c.depart(pod, node, front)
		}
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*c.Tuning.RequestTimeout)
	defer cancel()
	if err := node.Drain(grace); err != nil {
		log.Info("stopping without handing over leadership", "reason", err)
	}
	shutDown(grace, front)
	if err := node.Close(); err != nil {
		return fmt.Errorf("close: %w", err)
	}
	if err := context.Cause(ctx); errors.Is(err, errRecover) {
		return err
	}
	return nil
}

// depart serves on while the pod waits its turn. One that leaves first answers its
// clients, since it will hear of no more writes.
func (c *serveCommand) depart(pod *kube.Pod, node *cluster.Node, front *server.Server) {
	ctx, cancel := context.WithTimeout(context.Background(), c.Tuning.StopTimeout)
	defer cancel()
	pod.Depart(ctx, node, sync.OnceFunc(func() {
		grace, cancel := context.WithTimeout(ctx, 2*c.Tuning.RequestTimeout)
		defer cancel()
		shutDown(grace, front)
	}))
}

// shutDown does not wait past the grace period for commands that are held up by a slow entry.
func shutDown(grace context.Context, front *server.Server) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		front.Shutdown(grace)
	}()
	select {
	case <-done:
	case <-grace.Done():
	}
}

func untilStdinCloses(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, os.Stdin)
	}()
	return ctx
}
