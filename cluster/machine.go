package cluster

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/resp"
)

// A machine is the raft.FSM: the state, and the bookkeeping replicated with it.
type machine struct {
	ctx     context.Context // ends when the node closes
	state   *fsm.State
	origin  uint64 // this process
	leading atomic.Bool
	log     *slog.Logger
	fatal   func(error)
	reached func(fsm.Level) // is told before the level rises
	watch   *stopwatch

	mu      sync.Mutex // held while the state, origins and applied move together
	origins origins
	level   fsm.Level // the highest of any entry
	// applied is the last entry that the state reflects. Raft's own figure
	// counts entries that are only queued for it.
	applied  atomic.Uint64
	advanced wait.Signal

	expected atomic.Pointer[expectation]

	checkpoints     [maxCheckpoints]atomic.Pointer[image]
	checkpointsMade int
}

func newMachine(ctx context.Context, log *slog.Logger, reached func(fsm.Level), fatal func(error)) *machine {
	return &machine{
		ctx: ctx, state: fsm.New(), origin: rand.Uint64(), level: fsm.FirstLevel, log: log, reached: reached, fatal: fatal,
		watch: newStopwatch(func(index uint64, took time.Duration) {
			log.Warn("a log entry is taking long to apply. "+lastResort(index), "index", index, "so_far", took.Round(time.Second))
		}),
	}
}

// An expectation is this origin's batch in flight.
type expectation struct {
	sequence uint64
	replies  chan []resp.Reply // gets nil if a snapshot swallowed the batch
}

// An outcome is what applying an entry came to.
type outcome struct {
	term, index uint64
	verdict     verdict
	replies     []resp.Reply // nil unless this replica had reason to build them
}

var _ raft.ConfigurationStore = (*machine)(nil)

// expect asks for the replies to one of this origin's batches.
func (m *machine) expect(sequence uint64) <-chan []resp.Reply {
	x := &expectation{sequence, make(chan []resp.Reply, 1)}
	m.expected.Store(x)
	return x.replies
}

func (m *machine) fulfil(x *expectation, replies []resp.Reply) {
	if m.expected.CompareAndSwap(x, nil) {
		x.replies <- replies
	}
}

// Apply implements raft.FSM. It returns an outcome.
func (m *machine) Apply(l *raft.Log) any {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l.Index <= m.applied.Load() {
		return outcome{term: l.Term, index: l.Index, verdict: duplicate} // see Restore
	}
	if m.log.Enabled(m.ctx, slog.LevelDebug) { // for a crash that leaves no time to speak
		m.log.Debug("applying", "index", l.Index)
	}
	m.watch.start(l.Index)
	defer m.stopAtPanic(l.Index)
	result, err := m.apply(l)
	m.watch.stop()
	if err != nil {
		// Skipping it would leave this replica different from the others.
		m.fatal(fmt.Errorf("cannot apply log entry %d: %w. If a newer zraft wrote it, upgrade this node", l.Index, err))
	}
	m.advance(l.Index)
	return result
}

// stopAtPanic names the entry that a bug has tripped over. Every replica is likely
// to meet it, and again at each start.
func (m *machine) stopAtPanic(index uint64) {
	if cause := recover(); cause != nil {
		m.fatal(fmt.Errorf("log entry %d has crashed zraft, which is a bug. %s\npanic: %v\n%s", index, lastResort(index), cause, debug.Stack()))
	}
}

func (m *machine) raise(level fsm.Level) {
	if level > m.level {
		m.reached(level)
		m.level = level
	}
}

func (m *machine) apply(l *raft.Log) (outcome, error) {
	result := outcome{term: l.Term, index: l.Index}
	e, err := decodeEntry(l.Data)
	if err != nil {
		return result, err
	}
	switch m.raise(e.level); {
	case e.kind == entryBatch:
		if result.verdict = m.origins.admit(e, l.Index); result.verdict == fresh {
			result.replies, err = m.applyBatch(e)
			return result, err
		}
	case e.kind == entryReign && len(e.payload) == 8:
		m.state.Seed(binary.BigEndian.Uint64(e.payload))
	case e.kind == entryCheckpoint:
		defer m.checkpoint(l.Index)
	case e.kind == entryTick:
	default:
		return result, fmt.Errorf("unknown kind of entry %d", e.kind)
	}
	_, err = m.state.Apply(e.time, nil, false)
	return result, err
}

func (m *machine) applyBatch(e entry) ([]resp.Reply, error) {
	x := m.expected.Load()
	ours := x != nil && e.origin == m.origin && e.sequence == x.sequence
	interest := fsm.NoReplies
	if ours {
		interest = fsm.AllReplies
	} else if m.leading.Load() {
		interest = fsm.LightReplies // the origin can work out the others itself
	}
	replies, err := m.state.Run(fsm.Batch{Ops: e.payload, Time: e.time, Level: e.level, Limits: e.limits, Share: e.share}, interest)
	if ours && err == nil {
		m.fulfil(x, replies)
	}
	return replies, err
}

// StoreConfiguration implements raft.ConfigurationStore, so that a change of
// members counts as applied and reads need not wait for a later entry.
func (m *machine) StoreConfiguration(index uint64, _ raft.Configuration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance(index)
}

func (m *machine) advance(index uint64) {
	m.applied.Store(max(index, m.applied.Load()))
	m.advanced.Broadcast()
}

// Advanced implements engine.Machine.
func (m *machine) Advanced() *wait.Signal { return &m.advanced }

// Backlogged implements engine.Machine.
func (m *machine) Backlogged(index uint64) bool {
	return index > m.applied.Load()+engine.MaxBacklog && m.watch.running() > 0
}

// await returns once the state reflects the entry at index.
func (m *machine) await(ctx context.Context, index uint64) error {
	return m.advanced.Until(ctx, func() bool { return m.applied.Load() >= index })
}

// rest waits until the state has moved past an index, but at most a second, and
// then for d. It reports whether ctx lasted. A loop that rests seldom wakes an idle node.
func (m *machine) rest(ctx context.Context, d time.Duration, after uint64) bool {
	idle, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = m.await(idle, after+1)
	return wait.Sleep(ctx, d)
}

// Snapshot implements raft.FSM.
func (m *machine) Snapshot() (raft.FSMSnapshot, error) { return m.freeze(), nil }

func (m *machine) freeze() *image {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.freezeLocked()
}

func (m *machine) freezeLocked() *image {
	return &image{m.ctx, m.applied.Load(), m.level, m.origins.clone(), m.state.Freeze()}
}

// Restore implements raft.FSM. It changes nothing unless the whole snapshot is good.
func (m *machine) Restore(r io.ReadCloser) error {
	img, err := decodeImage(r)
	if err != nil {
		return err
	}
	_ = fault.At("snapshot.loaded")
	m.mu.Lock()
	defer m.mu.Unlock()
	if img.index < m.applied.Load() {
		return nil // a late snapshot must not take back what reads have seen
	}
	m.raise(img.level)
	m.origins = img.origins
	m.watch.saved(m.watch.total())
	m.state.Restore(img.view)
	m.advance(img.index)
	if x := m.expected.Load(); x != nil && m.origins.latest[m.origin].sequence >= x.sequence {
		m.fulfil(x, nil)
	}
	return nil
}
