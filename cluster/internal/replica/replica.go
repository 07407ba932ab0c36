package cluster

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// A machine is the raft.FSM: the state, and the bookkeeping replicated with it.
type machine struct {
	ctx          context.Context // ends when the node closes
	state        *fsm.State
	origin       uint64 // this process
	leading      atomic.Bool
	log          *slog.Logger
	fatal        func(error)
	reached      func(fsm.Level)             // is told before the level rises
	contradicted func(index uint64)          // stops the node
	recorded     func(shardmap.Record)       // is told of each new one, and must not wait for the log
	published    func(uint64, []fsm.Message) // is told the makings of News, and must not block
	watch        *stopwatch
	faults       fault.Points

	mu      sync.Mutex // held while the state, origins and applied move together
	origins origins
	lineage lineage
	branch  atomic.Pointer[branch] // the last of the lineage
	staged  staging
	record  atomic.Pointer[shardmap.Record]
	level   fsm.Level // the highest of any entry
	// applied is the last entry that the state reflects. Raft's own figure
	// counts entries that are only queued for it.
	applied  atomic.Uint64
	advanced wait.Signal

	time     runningTime           // the state's clock, and what has passed since it moved
	vetted   atomic.Pointer[image] // the snapshot that Restore is about to be given
	expected atomic.Pointer[expectation]

	// These two are for other shards, and no part of the state.
	kept    keptReplies
	gazette gazette

	checkpoints     [maxCheckpoints]atomic.Pointer[image]
	checkpointsMade int
}

func newMachine(ctx context.Context, log *slog.Logger, reached func(fsm.Level), fatal func(error)) *machine {
	m := &machine{
		ctx: ctx, state: fsm.New(), origin: rand.Uint64(), level: fsm.FirstLevel, log: log, reached: reached, fatal: fatal,
		published: func(uint64, []fsm.Message) {},
		watch: newStopwatch(func(index uint64, took time.Duration) {
			log.Warn("a log entry is taking long to apply. "+lastResort(index), "index", index, "so_far", took.Round(time.Second))
		}),
	}
	m.record.Store(new(shardmap.Record))
	return m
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
	if e.level > fsm.FirstLevel {
		m.raise(e.level)
		before := m.lineage.last()
		if m.lineage = m.lineage.with(l.Term, l.Index, l.Data); before.term != l.Term {
			m.noteBranch()
		}
		if e.branch.term == l.Term && e.branch != m.lineage.last().branch {
			m.contradicted(before.index)
		}
	}
	defer m.keepTime(m.state.Clock())
	whole := true
	switch e.kind {
	case entryPiece:
		whole = m.staged.add(e)
		m.watch.progress() // others wait for the whole batch, as for a slow entry
	case entryAssembled:
		e, whole = m.staged.assemble(e)
	case entryReign:
		if m.staged = (staging{}); len(e.payload) != 8 {
			return result, wire.ErrMalformed
		}
		m.state.Seed(binary.BigEndian.Uint64(e.payload))
	case entrySetBack:
		m.state.SetBack(e.time)
	case entryCheckpoint:
		defer m.checkpoint(l.Index)
	case entryRecord, entryInherit:
		return result, m.applyRecord(e, l) // which must run no batch; see State.Own
	case entryBatch, entryTick:
	default:
		return result, fmt.Errorf("unknown kind of entry %d", e.kind)
	}
	if !whole {
		result.verdict = incomplete
	} else if e.kind == entryBatch {
		if result.verdict = m.origins.admit(e, l.Index, m.faults); result.verdict == fresh {
			result.replies, err = m.applyBatch(e, l.Index)
			return result, err
		}
		result.replies = m.kept.get(e)
	}
	_, err = m.state.Run(fsm.Batch{Time: e.time, Level: e.level, News: m.reporter(l.Index)}, fsm.NoReplies)
	return result, err
}

func (m *machine) noteBranch() {
	b := m.lineage.last().branch
	m.branch.Store(&b)
}

// keepTime has the running time follow the state's clock, if that has moved.
func (m *machine) keepTime(before int64) {
	if clock := m.state.Clock(); clock != before {
		m.time.set(time.UnixMilli(clock))
	}
}

func (m *machine) applyBatch(e entry, index uint64) ([]resp.Reply, error) {
	x := m.expected.Load()
	ours := x != nil && e.origin == m.origin && e.sequence == x.sequence
	interest := fsm.NoReplies
	if ours || e.visiting {
		interest = fsm.AllReplies
	} else if m.leading.Load() {
		interest = fsm.LightReplies // the origin can work out the others itself
	}
	replies, err := m.state.Run(fsm.Batch{Ops: e.payload, Time: e.time, Level: e.level, Limits: e.limits, Share: e.share, News: m.reporter(index)}, interest)
	if ours && err == nil {
		m.fulfil(x, replies)
	} else if e.visiting {
		m.kept.put(e, replies)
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
func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	if m.bequeathing() {
		return nil, errBequeathing
	}
	return m.freeze(), nil
}

func (m *machine) freeze() *image {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.freezeLocked()
}

func (m *machine) freezeLocked() *image {
	return &image{m.ctx, m.applied.Load(), m.origins.clone(), slices.Clone(m.lineage), m.staged, *m.record.Load(), m.state.Freeze()}
}

// vet loads a snapshot that is about to replace this node's own, and says why it
// must not. A snapshot that this node took itself needs no loading.
func (m *machine) vet(index uint64, r io.Reader) error {
	if m.vetted.Store(nil); index <= m.applied.Load() {
		return nil
	}
	img, err := decodeImage(r)
	if err = cmp.Or(err, m.faults.At("snapshot.decoded")); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if n := len(m.lineage); n > 0 && img.index >= m.applied.Load() && img.lineage.lacks(m.lineage[n-1]) {
		m.contradicted(m.lineage[n-1].index)
	}
	m.vetted.Store(img)
	return nil
}

// Restore implements raft.FSM. By now the snapshot has replaced the log, so the node
// cannot go on without it.
func (m *machine) Restore(r io.ReadCloser) (err error) {
	img := m.vetted.Swap(nil)
	if img == nil {
		img, err = decodeImage(r)
	}
	if err = cmp.Or(err, m.faults.At("snapshot.loaded")); err != nil {
		m.fatal(fmt.Errorf("cannot load the latest snapshot: %w", err))
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if img.index < m.applied.Load() {
		return nil // a late snapshot must not take back what reads have seen
	}
	defer m.keepTime(m.state.Clock())
	m.raise(img.view.Level())
	m.origins, m.lineage, m.staged = img.origins, img.lineage, img.staged
	m.noteBranch()
	m.watch.saved(m.watch.total())
	m.state.Restore(img.view)
	m.gazette.restart(img.index)
	m.published(img.index, nil)
	m.setRecord(img.record)
	m.advance(img.index)
	if x := m.expected.Load(); x != nil && m.origins.latest[m.origin].sequence >= x.sequence {
		m.fulfil(x, nil)
	}
	return nil
}
