//go:build faults

package deployment

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/sim/internal/disk"
	"github.com/zraft/zraft/e2e/sim/internal/network"
	"github.com/zraft/zraft/e2e/sim/internal/sched"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/host"
	"github.com/zraft/zraft/server"
)

const firstRaftPort, respPort, httpPort = 7400, "6379", "7512"

// A process is one run of the zraft command. It does with a node what "zraft serve" does.
type process struct {
	machine    *Machine
	goroutines sched.Process
	network    *network.Process
	killed     chan struct{}

	node       *cluster.Node
	server     *server.Server
	stopping   bool
	stuckUntil time.Time // in applying an entry
}

// run starts a process, and returns once its main function has returned or it has been killed.
// Unless it serves by then, that is its end.
func (m *Machine) run(main func(*process)) {
	p := &process{machine: m, network: m.deployment.Network.Start(m.Name), killed: make(chan struct{})}
	m.starting = p
	done := make(chan struct{})
	go func() {
		defer close(done)
		p.goroutines.Join()
		main(p)
	}()
	if <-done; m.starting == p {
		m.kill(0)
	}
}

func (p *process) serve() {
	m, d := p.machine, p.machine.deployment
	h, log := p.host(), slog.New(whileAlive{m.log.Handler(), p})
	node, err := cluster.Start(cluster.Config{
		Dir: m.Disk.Dir(), Listener: p.network.Listen(strconv.Itoa(m.raftPort)), Peers: m.Peers, ShardOf: slices.Clone(m.ShardOf), NonVoter: m.NonVoter, Refound: m.Refound,
		ElectionTimeout: m.electionTimeout, RequestTimeout: d.RequestTimeout, SnapshotBytes: d.SnapshotBytes,
		FoundingWait: 2 * d.slowestTimeout(), LevelDelay: d.ElectionTimeout, HoldLevel: m.HoldLevel, Logger: log, Host: h,
		Fatal: func(err error) {
			p.exit(err)
			runtime.Goexit()
		},
	})
	if err != nil {
		p.exit(err)
		return
	}
	limit := d.MaxMemory
	if p.node = node; m.Independent { // which may have to hold all shards
		limit = 0
	}
	p.server = server.Start(server.Config{
		Node: node, RESP: p.network.Listen(respPort), HTTP: p.network.Listen(httpPort), Logger: log, Faults: h.Faults,
		MaxMemory: limit, MaxWork: d.MaxWork, MaxOutputBytes: d.MaxOutputBytes,
		Recover: func() { go p.shutDown(true) },
	})
	if p.dead() { // since it began
		go p.release()
		return
	}
	m.process, m.starting = p, nil
}

// host returns the machine as the process sees it.
func (p *process) host() host.Host {
	m, files := p.machine, p.machine.Disk.Mount(p.killed)
	files.BeforeChange = func() { p.reach(DiskChange) }
	return host.Host{
		Dial: p.network.Dial, FS: files, Killed: p.dead, Now: m.Clock.now,
		Faults: fault.New(fault.Hooks{
			Applied: p.applied,
			At: func(point string) error {
				if p.reach(point); point == "log.write" {
					return files.Transaction()
				} else if p.dead() {
					return disk.ErrKilled
				} else if point == "journal.direct" && !m.direct {
					return errors.ErrUnsupported
				}
				return nil
			},
		}),
	}
}

func (p *process) reach(point string) {
	if !p.dead() {
		p.machine.deployment.Points.reach(p.machine, point)
	}
}

func (p *process) applied(index, term uint64, data []byte) {
	m := p.machine
	if m.process != p || p.node.AppliedIndex() != index {
		return
	} else if index >= m.furthestIndex {
		m.furthest, m.furthestIndex = p.node.State(), index
	}
	m.deployment.Applied(m, Entry{index, term, data})
	p.reach(EntryApplied)
}

// exit is for a node that has refused to start, or to go on.
func (p *process) exit(cause error) {
	m := p.machine
	if p.dead() {
		return
	}
	m.log.Error("this node must stop", "reason", cause)
	if isDiskError(cause) {
		m.Crash("as its disk has failed", false, m.electionTimeout)
		return
	}
	reason, _, _ := strings.Cut(cause.Error(), "\n")
	m.deployment.Note("%s exits: %s", m, reason)
	m.Exit = cause
	m.kill(0)
}

func isDiskError(err error) bool {
	return err != nil && (strings.Contains(err.Error(), disk.ErrFailed.Error()) || strings.Contains(err.Error(), disk.ErrFull.Error()))
}

// shutDown stops the node as a signal would, and may recover it before it starts again.
func (p *process) shutDown(recovers bool) {
	m, d := p.machine, p.machine.deployment
	if p.stopping {
		return
	}
	p.stopping = true
	done := false
	go func() {
		defer func() { done = true }()
		p.goroutines.Join()
		grace, cancel := context.WithTimeout(context.Background(), 2*d.RequestTimeout)
		defer cancel()
		_ = p.node.Drain(grace)
		p.server.Shutdown(grace)
		err := p.node.Close()
		if err == nil && recovers && !p.dead() {
			_, _, err = cluster.RecoverWith(m.Disk.Dir(), cluster.RecoveryOptions{Host: p.host()})
		}
		if err != nil {
			p.exit(err)
		}
	}()
	d.Await(m.Name+" to stop", func() bool { return done || p.dead() })
	if !p.dead() {
		m.Crash("at the end of its shutdown", false, 0)
	}
}

func (p *process) kill(silence time.Duration) {
	close(p.killed)
	p.network.Kill(silence)
	p.goroutines.Resume()
	go p.release()
}

func (p *process) dead() bool {
	select {
	case <-p.killed:
		return true
	default:
		return false
	}
}

// release frees what a killed process held. Some of its goroutines may wait for ever for one that a
// crash has ended, which does no harm.
func (p *process) release() {
	p.goroutines.Join()
	if p.server != nil {
		now, cancel := context.WithCancel(context.Background())
		cancel()
		go p.server.Shutdown(now)
	}
	if p.node != nil {
		_ = p.node.Close()
	}
}

// whileAlive drops what the goroutines of a killed process log on their way out.
type whileAlive struct {
	slog.Handler
	process *process
}

func (h whileAlive) Enabled(ctx context.Context, level slog.Level) bool {
	return !h.process.dead() && h.Handler.Enabled(ctx, level)
}
