//go:build faults

package world

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/sim/internal/disk"
	"github.com/zraft/zraft/e2e/sim/internal/network"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/host"
	"github.com/zraft/zraft/server"
)

// A machine has a disk and a clock, and keeps a node running unless it is told not to.
type machine struct {
	world    *world
	name     string
	group    *group
	nonVoter bool
	// electionTimeout is longer on some machines, as if their timers ran slow. Such a node goes on leading after it is replaced.
	electionTimeout time.Duration
	disk            *disk.Disk
	log             *slog.Logger

	process   *process // nil unless it serves
	starting  *process // nil unless it is opening its directory
	held      bool     // the operator keeps it down
	downUntil time.Time
	holdLevel bool

	skew    time.Duration
	crashAt string // a fault point, at which the node is to lose its power or its process
}

// A process is one run of a node.
type process struct {
	node    *cluster.Node
	server  *server.Server
	network *network.Process
	killed  chan struct{}
}

func (w *world) newMachine(name string, g *group, nonVoter bool) *machine {
	m := &machine{world: w, name: name, group: g, nonVoter: nonVoter, holdLevel: w.startsAtLevel1 && len(w.groups) == 0}
	m.electionTimeout = w.electionTimeout
	if w.unequalTimers && w.rand.IntN(3) == 0 {
		m.electionTimeout *= 4
	}
	var err error
	m.disk, err = disk.New("/proc/self/cwd/"+name, w.newRand(), w.diskLatency) // a path that is the same in every run
	w.must(err)
	file, err := os.Create(filepath.Join(w.evidence, name+".log"))
	w.must(err)
	m.log = slog.New(slog.NewTextHandler(file, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			a.Value = slog.StringValue(fmt.Sprintf("%.6f", w.elapsed().Seconds()))
		}
		return a
	}}))
	return m
}

func (m *machine) raftAddr() string { return m.name + ":7400" }
func (m *machine) respAddr() string { return m.name + ":6379" }

func (m *machine) describe() string {
	if m.process == nil {
		return fmt.Sprintf("down, held %v, locked %v", m.held, m.disk.Locked())
	}
	return fmt.Sprintf("%+v", m.process.node.Status())
}

// supervise starts the node whenever it is down and may run.
func (m *machine) supervise() {
	for w := m.world; ; time.Sleep(w.upTo(w.electionTimeout) + 10*time.Millisecond) {
		if m.process == nil && !m.held && !m.disk.Locked() && !time.Now().Before(m.downUntil) {
			done := make(chan struct{})
			go func() { // which a crash may end
				defer close(done)
				m.start()
			}()
			<-done
		}
	}
}

func (m *machine) start() {
	w := m.world
	p := &process{network: w.network.Start(m.name), killed: make(chan struct{})}
	m.starting = p
	h := m.host(p)
	w.note("%s starts", m.name)
	node, err := cluster.Start(cluster.Config{
		Dir: m.disk.Dir(), Listener: p.network.Listen("7400"), Peers: m.group.peers, ShardOf: m.group.shardOf, NonVoter: m.nonVoter,
		ElectionTimeout: m.electionTimeout, RequestTimeout: w.requestTimeout, SnapshotBytes: w.snapshotBytes,
		LevelDelay: w.electionTimeout, HoldLevel: m.holdLevel, Logger: slog.New(whileAlive{m.log.Handler(), p}), Host: h,
		Fatal: func(err error) {
			m.stopped(p, err)
			runtime.Goexit()
		},
	})
	if err != nil {
		m.stopped(p, err)
		return
	}
	p.node = node
	p.server = server.Start(server.Config{
		Node: node, RESP: p.network.Listen("6379"), HTTP: p.network.Listen("7512"), Logger: slog.New(whileAlive{m.log.Handler(), p}), Faults: h.Faults,
	})
	if p.dead() { // since it began
		go p.end()
		return
	}
	m.process, m.starting = p, nil
}

// host returns the machine as one process sees it.
func (m *machine) host(p *process) host.Host {
	files := m.disk.Mount(p.killed)
	return host.Host{
		Dial: p.network.Dial, FS: files, Killed: p.dead, Now: func() time.Time { return time.Now().Add(m.skew) },
		Faults: fault.New(fault.Hooks{
			Sabotaged: func(safeguard string) bool { return safeguard == m.world.sabotaged },
			At: func(point string) error {
				if point == m.crashAt && !p.dead() {
					m.crashAt = ""
					m.crash("at "+point, m.world.rand.IntN(2) == 0, m.world.upTo(m.world.electionTimeout))
				}
				if point == "log.write" {
					return files.Transaction()
				} else if p.dead() {
					return disk.ErrKilled
				}
				return nil
			},
		}),
	}
}

// stopped is for a node that has refused to start, or to go on. Only a failing disk may make it.
func (m *machine) stopped(p *process, cause error) {
	if p.dead() {
		return
	}
	m.log.Error("this node must stop", "reason", cause)
	if !strings.Contains(cause.Error(), errDisk.Error()) {
		m.world.fail("%s has stopped: %v", m.name, cause)
	}
	m.crash("as its disk has failed", false, m.world.electionTimeout)
}

// crash kills the node if there is one, and may cut the machine's power. The node stays down for a while.
func (m *machine) crash(why string, cutPower bool, down time.Duration) {
	what, silence := "is killed", time.Duration(0)
	if cutPower {
		what, silence = "loses its power", down
	}
	m.world.note("%s %s %s, for %v", m.name, what, why, down)
	for _, p := range []*process{m.process, m.starting} {
		if p != nil {
			close(p.killed)
			p.network.Kill(silence)
			go p.end()
		}
	}
	m.process, m.starting, m.downUntil = nil, nil, time.Now().Add(down)
	if cutPower {
		m.world.must(m.disk.CutPower())
	}
}

// hold kills the node, and keeps it down until release. It returns once the directory is free.
func (m *machine) hold(why string) {
	m.held = true
	m.crash(why, false, 0)
	m.world.await(m.name+" to release its directory", func() bool { return !m.disk.Locked() })
}

func (m *machine) release() { m.held = false }

func (m *machine) wipe() {
	m.hold("to be wiped")
	m.world.must(m.disk.Wipe())
}

// restart stops the node as a signal would, unless a fault comes first.
func (m *machine) restart() {
	p := m.process
	if p == nil {
		return
	}
	m.world.note("%s is told to stop", m.name)
	grace, cancel := context.WithTimeout(context.Background(), 2*m.world.requestTimeout)
	defer cancel()
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = p.node.Drain(grace)
		p.server.Shutdown(grace)
		_ = p.node.Close()
	}()
	select {
	case <-done:
	case <-p.killed:
	case <-time.After(m.world.faultsEnd() + m.world.healingTime()):
		m.world.fail("%s does not stop", m.name)
	}
	if m.process == p {
		m.crash("at the end of its shutdown", false, 0)
	}
}

func (p *process) dead() bool {
	select {
	case <-p.killed:
		return true
	default:
		return false
	}
}

// end frees what a killed process held. Some of its goroutines may wait for ever for one that a
// crash has ended, which does no harm.
func (p *process) end() {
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
