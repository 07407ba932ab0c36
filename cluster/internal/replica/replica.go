// Package replica applies the Raft log. A Replica is the raft.FSM: it holds the fsm.State, and
// the bookkeeping that is replicated with it. It knows nothing of leaders or of other nodes.
//
//   - Replicas that have applied the same entries have the same digest.
//   - A batch takes effect once, however many copies of it are in the log (origins.go).
//   - An entry is never skipped. One that cannot be applied stops the node.
//   - The applied index never falls, and the state never loses an entry that it has had. A log or
//     a snapshot that lacks such an entry stops the node (history.go).
//   - No snapshot is taken while a split is open, since the log is then the only sure copy of the
//     new shard's keys.
package replica

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/clock"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/internal/wire"
)

// Config configures a Replica. Its functions are called while an entry or a snapshot is being
// applied, so they must not wait for the log.
type Config struct {
	Log    *slog.Logger
	Faults fault.Points
	Events *events.Log // gets the events that other shards may want

	LevelReached  func(fsm.Level)       // before the first entry of a higher level takes effect
	RecordChanged func(shardmap.Record) // after each change of the shard's record
	// Published is given the messages of each entry, or nil if a snapshot has hidden those up to the index.
	Published func(index uint64, messages []fsm.Message)

	// These two stop the node. Contradicted names an applied entry that the cluster's log lacks.
	Contradicted func(index uint64)
	Fatal        func(error)
}

// A Replica is one node's copy of its shard.
type Replica struct {
	*Progress
	cfg   Config
	ctx   context.Context // ends when the node closes
	state *fsm.State

	// All of this is replicated, and so is part of each snapshot.
	mu      sync.Mutex // held while it moves together with the state and the applied index
	level   fsm.Level  // the highest of any entry
	origins origins
	history history
	pieces  pieces
	record  atomic.Pointer[shardmap.Record]

	// None of this is replicated.
	lastHistory   atomic.Pointer[entry.History] // the end of history, for those that do not hold mu
	time          *clock.Running                // the state's clock, and what has passed since it moved
	leading       atomic.Bool
	own           ownBatch
	remoteReplies *remoteReplies        // apart, so that its timer does not keep a closed node's data in memory
	validated     atomic.Pointer[image] // the snapshot that Restore is about to be given
	checkpoints   checkpoints
}

var _ raft.ConfigurationStore = (*Replica)(nil)

// New returns an empty replica. It gives up writing snapshots when ctx ends.
func New(ctx context.Context, cfg Config) *Replica {
	r := &Replica{cfg: cfg, ctx: ctx, state: fsm.New(), level: fsm.FirstLevel, time: clock.NewRunning(time.UnixMilli(0))}
	r.Progress = newProgress(func(index uint64, took time.Duration) {
		cfg.Log.Warn("a log entry is taking long to apply. "+lastResort(index), "index", index, "so_far", took.Round(time.Second))
	})
	r.own.origin, r.remoteReplies = rand.Uint64(), new(remoteReplies)
	r.record.Store(new(shardmap.Record))
	r.lastHistory.Store(new(entry.History))
	return r
}

// State returns the data.
func (r *Replica) State() *fsm.State { return r.state }

// Record returns what the log says of the shard. The caller must not change it.
func (r *Replica) Record() *shardmap.Record { return r.record.Load() }

// History identifies the log up to the latest term that has been applied.
func (r *Replica) History() entry.History { return *r.lastHistory.Load() }

// Time returns the state's clock, plus the time that has passed since it last moved.
func (r *Replica) Time() time.Time { return r.time.Now() }

// SetLeading says whether other nodes wait for this one's replies to their batches.
func (r *Replica) SetLeading(leading bool) { r.leading.Store(leading) }

// An Outcome is what applying an entry came to.
type Outcome struct {
	Term, Index uint64
	Replies     []resp.Reply // nil unless this replica had reason to build them
	Refusal     error        // why a batch had no effect, unless that is because it has had it before
}

// The refusals of a batch.
var (
	ErrOriginForgotten = errors.New("the origin is too far behind")
	ErrPiecesMissing   = errors.New("the leader changed between the pieces of a batch")
)

// Apply implements raft.FSM. It returns an Outcome.
func (r *Replica) Apply(l *raft.Log) any {
	defer r.cfg.Faults.Applied(l.Index, l.Term, l.Data)
	r.mu.Lock()
	defer r.mu.Unlock()
	result := Outcome{Term: l.Term, Index: l.Index}
	if l.Index <= r.Applied() { // after a snapshot that Restore has ignored
		return result
	}
	if r.cfg.Log.Enabled(r.ctx, slog.LevelDebug) { // for a crash that leaves no time to log
		r.cfg.Log.Debug("applying", "index", l.Index)
	}
	r.begin(l.Index)
	defer r.stopAtPanic(l.Index)
	err := r.apply(l, &result)
	r.end()
	if err != nil {
		r.cfg.Fatal(fmt.Errorf("cannot apply log entry %d: %w. If a newer zraft wrote it, upgrade this node", l.Index, err))
	}
	r.advance(l.Index)
	return result
}

func (r *Replica) apply(l *raft.Log, result *Outcome) error {
	e, err := entry.Decode(l.Data)
	if err != nil {
		return err
	}
	if e.Level > fsm.FirstLevel {
		r.raiseLevel(e.Level)
		r.extendHistory(l, e.History)
	}
	defer r.followClock(r.state.Clock())
	switch e.Kind {
	case entry.Batch:
		return r.applyBatch(e, result)
	case entry.Piece:
		r.noteSlow() // others wait for all the pieces, as for one slow entry
		if !r.pieces.add(e) {
			result.Refusal = ErrPiecesMissing
		}
	case entry.Assembled:
		if batch, whole := r.pieces.assemble(e); whole {
			return r.applyBatch(batch, result)
		}
		result.Refusal = ErrPiecesMissing
	case entry.NewTerm:
		if len(e.Payload) != 8 {
			return wire.ErrMalformed
		}
		r.pieces = pieces{}
		r.state.Seed(binary.BigEndian.Uint64(e.Payload))
	case entry.SetBack:
		r.state.SetBack(e.Time)
	case entry.Checkpoint:
		defer func() { r.checkpoints.add(r.freeze(l.Index)) }()
	case entry.Record, entry.NewShard:
		return r.applyRecord(e, l) // which must not tick; see State.Own
	case entry.Placement:
		var step placement.Step
		if err := json.Unmarshal(e.Payload, &step); err != nil {
			return err
		}
		result.Refusal = r.state.TakeStep(step)
	case entry.Tick:
	default:
		return fmt.Errorf("unknown kind of entry %d", e.Kind)
	}
	return r.tick(e, l.Index)
}

// tick moves the state's clock and level, and runs no operation.
func (r *Replica) tick(e entry.Entry, index uint64) error {
	_, err := r.state.Run(fsm.Batch{Time: e.Time, Level: e.Level, News: r.reporter(index)}, fsm.NoReplies)
	return err
}

// applyBatch runs the operations of a batch, unless it has been run before. It builds replies
// only if someone may want them from this replica.
func (r *Replica) applyBatch(e entry.Entry, result *Outcome) (err error) {
	fresh, refusal := r.origins.admit(e, result.Index, r.cfg.Faults)
	if !fresh {
		result.Replies, result.Refusal = r.remoteReplies.get(e), refusal
		return r.tick(e, result.Index)
	}
	expected, interest := r.own.expectationOf(e), fsm.NoReplies
	if expected != nil || e.Remote {
		interest = fsm.AllReplies
	} else if r.leading.Load() {
		interest = fsm.LightReplies // the origin's own replica builds the others
	}
	batch := fsm.Batch{Ops: e.Payload, Time: e.Time, Level: e.Level, Limits: e.Limits, Share: e.Share, News: r.reporter(result.Index)}
	if result.Replies, err = r.state.Run(batch, interest); expected != nil && err == nil {
		r.own.fulfil(expected, result.Replies)
	} else if e.Remote {
		r.remoteReplies.put(e, result.Replies)
	}
	return err
}

// applyRecord changes the shard's record. Both sides of a split apply the split alike, and give up
// the upper slots. Their logs part only at the next entry, which on the new side is a NewShard.
// So no replica needs to know which side it is on.
func (r *Replica) applyRecord(e entry.Entry, l *raft.Log) error {
	old, record := r.Record(), shardmap.Record{}
	switch {
	case e.Kind == entry.NewShard && old.Split == nil:
		return errors.New("there is no split for a new shard to begin from")
	case e.Kind == entry.NewShard:
		record = old.OfNewShard()
	default:
		if err := json.Unmarshal(e.Payload, &record); err != nil {
			return err
		} else if record.Version != old.Version+1 {
			return nil // another change came first, which the leader that proposed this one will notice
		}
		record = record.Decided(l.Index, l.Term)
	}
	if owned := r.state.Slots(); record.Slots != owned {
		// Other shards follow this one's events from the split on.
		if e.Kind == entry.NewShard {
			r.cfg.Events.Restart(l.Index - 1)
		} else if owned == slot.All {
			r.cfg.Events.Restart(l.Index)
		}
		r.state.Own(record.Slots)
	}
	r.setRecord(record)
	return nil
}

func (r *Replica) setRecord(record shardmap.Record) {
	r.record.Store(&record)
	if record.Version > 0 {
		r.cfg.RecordChanged(record)
	}
}

// reporter returns what takes the event of the entry at an index.
func (r *Replica) reporter(index uint64) func([]fsm.Key, []fsm.Message) {
	sharded := r.state.Slots() != slot.All
	return func(keys []fsm.Key, messages []fsm.Message) {
		if len(messages) > 0 {
			r.cfg.Published(index, messages)
		}
		if sharded && len(keys)+len(messages) > 0 {
			r.cfg.Events.Append(events.Event{Index: index, Keys: keys, Messages: messages})
		}
	}
}

func (r *Replica) raiseLevel(level fsm.Level) {
	if level > r.level {
		r.cfg.LevelReached(level)
		r.level = level
	}
}

// extendHistory notes an entry, and stops the node if its leader had another history.
func (r *Replica) extendHistory(l *raft.Log, leaders entry.History) {
	before := r.history.last()
	r.history = r.history.with(l.Term, l.Index, l.Data)
	if before.Term != l.Term {
		r.lastHistory.Store(new(r.history.last().History))
	}
	if leaders.Term == l.Term && leaders != r.history.last().History {
		r.cfg.Contradicted(before.index)
	}
}

// followClock has Time run from the state's clock, if that has moved.
func (r *Replica) followClock(before int64) {
	if now := r.state.Clock(); now != before {
		r.time.Set(time.UnixMilli(now))
	}
}

// StoreConfiguration implements raft.ConfigurationStore, so that a change of members counts
// as applied and reads need not wait for a later entry.
func (r *Replica) StoreConfiguration(index uint64, _ raft.Configuration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.advance(index)
}

// stopAtPanic names the entry that a bug has tripped over. Every replica is likely to meet
// it, and again at each start.
func (r *Replica) stopAtPanic(index uint64) {
	if cause := recover(); cause != nil {
		r.cfg.Fatal(fmt.Errorf("log entry %d has crashed zraft, which is a bug. %s\npanic: %v\n%s", index, lastResort(index), cause, debug.Stack()))
	}
}

func lastResort(index uint64) string {
	return fmt.Sprintf("If no node gets past it, the last resort is to stop all of them, and on one to run: "+
		"zraft recover --data-dir DIR --skip-entry %d", index)
}
