//go:build faults

package deployment

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/sim/internal/disk"
	"github.com/zraft/zraft/fsm"
)

// A Machine has a disk and a clock, and keeps a node running unless it is held.
type Machine struct {
	Flags // for the next start
	Name  string
	Group *Group // nil for a spare
	// Independent is set for a spare that is meant to be a cluster of its own.
	Independent bool
	Disk        *disk.Disk
	Clock       Clock
	// Exit is why the node has stopped by itself, unless its disk made it. It then stays down.
	Exit error

	deployment *Deployment
	// electionTimeout is longer on some machines, as if their timers ran slow. Such a node goes on leading after it is replaced.
	electionTimeout time.Duration
	raftPort        int
	direct          bool // its file system has direct I/O
	log             *slog.Logger

	process     *process // nil unless it serves
	starting    *process // nil unless it is opening its directory
	held        bool
	downUntil   time.Time
	beforeStart []func()

	furthest      *fsm.State // of the process that has applied most of what the disk holds
	furthestIndex uint64
}

// Flags are those of "zraft serve" that differ between nodes.
type Flags struct {
	Peers, ShardOf      []string
	NonVoter, HoldLevel bool
	Refound             *int
}

// A Clock is a wall clock that may be wrong.
type Clock struct {
	Offset time.Duration
	Drift  float64 // seconds that it gains in each second
	Since  time.Time
}

func (c *Clock) now() time.Time {
	return time.Now().Add(c.Offset + time.Duration(c.Drift*float64(time.Since(c.Since))))
}

func (d *Deployment) newMachine(name string, g *Group) *Machine {
	m := &Machine{deployment: d, Name: name, Group: g, held: true, electionTimeout: d.ElectionTimeout, raftPort: firstRaftPort, direct: !d.OneIn(3)}
	if g != nil && d.OneIn(3) {
		m.electionTimeout = d.slowestTimeout()
	}
	var err error
	m.Disk, err = disk.New("/proc/self/cwd/"+name, d.NewRand(), d.DiskLatency) // a path that is the same in every run
	d.Must(err)
	file, err := os.Create(filepath.Join(d.Evidence, name+".log"))
	d.Must(err)
	m.log = slog.New(slog.NewTextHandler(file, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			a.Value = slog.StringValue(fmt.Sprintf("%.6f", d.Elapsed().Seconds()))
		}
		return a
	}}))
	go m.supervise()
	return m
}

func (m *Machine) String() string { return m.Name }

// RaftAddr is where other nodes connect.
func (m *Machine) RaftAddr() string { return fmt.Sprint(m.Name, ":", m.raftPort) }

// Move restarts the node at another raft address, which the flags of all machines name from now on.
func (m *Machine) Move() {
	old := m.RaftAddr()
	m.raftPort++
	for _, other := range m.deployment.Machines {
		for _, addrs := range [][]string{other.Peers, other.ShardOf} {
			if i := slices.Index(addrs, old); i >= 0 {
				addrs[i] = m.RaftAddr()
			}
		}
	}
	m.Restart()
}

// RESPAddr is where clients connect.
func (m *Machine) RESPAddr() string { return m.Name + ":" + respPort }

// Node returns nil while the node is down.
func (m *Machine) Node() *cluster.Node {
	if m.process == nil {
		return nil
	}
	return m.process.node
}

// Status returns the zero value while the node is down.
func (m *Machine) Status() cluster.Status {
	if m.process == nil {
		return cluster.Status{}
	}
	return m.process.node.Status()
}

// Ready is what /readyz says.
func (m *Machine) Ready() bool { return m.process != nil && m.process.node.Ready() }

// Furthest returns the latest state that any process has built from the present disk, or nil. The
// disk holds at least that.
func (m *Machine) Furthest() *fsm.State { return m.furthest }

func (m *Machine) describe() string {
	if m.process == nil {
		return fmt.Sprintf("down, held %v, locked %v, exit %v", m.held, m.Disk.Locked(), m.Exit)
	}
	s := m.Status()
	return fmt.Sprintf("%s of %.8s in term %d, ready %v, applied %d of %d, %d voters of %d, level %d, slots %s of %d shards, generation %d, heir %v: %s %s",
		s.Role, s.Cluster, s.Term, s.Ready, s.AppliedIndex, s.LastLogIndex, s.Voters, s.Members, s.Level, s.Slots, s.Shards, s.Generation, s.Heir, s.Problem, s.Dispute)
}

// supervise starts the node whenever it is down and may run.
func (m *Machine) supervise() {
	for d := m.deployment; ; time.Sleep(d.UpTo(d.ElectionTimeout) + d.ElectionTimeout/10) {
		if m.process != nil || m.starting != nil || m.Disk.Locked() {
			continue
		}
		m.prepareDisk()
		if !m.held && m.Exit == nil && !time.Now().Before(m.downUntil) {
			d.Note("%s starts", m)
			m.run((*process).serve)
		}
	}
}

func (m *Machine) prepareDisk() {
	for _, change := range m.beforeStart {
		change()
	}
	m.beforeStart = nil
}

// Crash kills the node if there is one, and may cut the machine's power. The node stays down for a while.
func (m *Machine) Crash(why string, cutPower bool, down time.Duration) {
	what, silence := "is killed", time.Duration(0)
	if cutPower {
		what, silence = "loses its power", down
	}
	m.deployment.Note("%s %s %s, for %v", m, what, why, down)
	m.deployment.Trouble.Lasts(down)
	m.kill(silence)
	if m.downUntil = time.Now().Add(down); cutPower {
		m.deployment.Must(m.Disk.CutPower())
	}
}

func (m *Machine) kill(silence time.Duration) {
	for _, p := range []*process{m.process, m.starting} {
		if p != nil {
			p.kill(silence)
		}
	}
	m.process, m.starting = nil, nil
}

// Pause stops the node's process for a while, as SIGSTOP does.
func (m *Machine) Pause(d time.Duration) {
	if m.process != nil {
		m.process.goroutines.Pause(d)
	}
}

// Stick keeps the node from finishing a log entry for a while. All else in it runs on.
func (m *Machine) Stick(d time.Duration) {
	if m.process != nil {
		m.process.stuckUntil = time.Now().Add(d)
	}
}

// ResetConnections breaks each of the node's with the given probability.
func (m *Machine) ResetConnections(probability float64) {
	if m.process != nil {
		m.process.network.Reset(probability)
	}
}

// Hold kills the node, and keeps it down until Release.
func (m *Machine) Hold(why string) {
	m.held = true
	m.Crash(why, m.deployment.OneIn(2), 0)
}

// Release lets the node start again, whatever had stopped it.
func (m *Machine) Release() { m.held, m.Exit = false, nil }

// Held reports whether the machine is.
func (m *Machine) Held() bool { return m.held }

// ChangeDisk kills the node, and makes a change to its disk as soon as that is free.
func (m *Machine) ChangeDisk(why string, change func()) {
	m.Crash(why, false, 0)
	m.beforeStart = append(m.beforeStart, change)
}

// Wipe kills the node and takes its data. Unless the machine is held, the node then starts empty.
func (m *Machine) Wipe() {
	m.ChangeDisk("to be wiped", func() { m.deployment.Must(m.Disk.Wipe()) })
	m.furthest, m.furthestIndex, m.Exit = nil, 0, nil
}

// Copy stops the node for a moment, and returns a spare machine with a copy of its directory.
func (m *Machine) Copy() *Machine {
	spare, done := m.deployment.AddSpare(), make(chan struct{})
	m.ChangeDisk("to be copied to "+spare.Name, func() {
		m.deployment.Must(m.Disk.CopyTo(spare.Disk))
		spare.furthest, spare.furthestIndex = m.furthest, m.furthestIndex
		close(done)
	})
	<-done
	return spare
}

// Restart stops the node as a signal would, unless a fault comes first.
func (m *Machine) Restart() {
	if p := m.process; p != nil && !p.stopping {
		m.deployment.Note("%s is told to stop", m)
		p.shutDown(false)
	} else if m.starting != nil && !m.held {
		m.Crash("to be started again", false, 0)
	}
}

// Recover runs "zraft recover --data-dir" on a machine that is held, until no fault comes between.
func (m *Machine) Recover(o cluster.RecoveryOptions) (r cluster.Recovery, err error) {
	d := m.deployment
	d.Await("the recovery of "+m.Name, func() bool {
		if m.Disk.Locked() || m.starting != nil {
			return false
		}
		m.prepareDisk()
		whole := false
		m.run(func(p *process) {
			o.Host = p.host()
			r, _, err = cluster.RecoverWith(m.Disk.Dir(), o)
			whole = !p.dead() && !isDiskError(err)
		})
		return whole
	})
	d.Note("zraft recover on %s, with skip %v, detach %v and risk %v: %+v, %v", m, o.Skip, o.Detach, o.RiskSplitBrain, r, err)
	return r, err
}
