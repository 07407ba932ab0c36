package leader

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/clock"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// A Term is this node's time as the leader of one view.
type Term struct {
	leader *Leader
	cfg    *Config
	view   *view.View
	quorum *quorum
	clock  *clock.Cluster
	// stamping is held for reading from the stamping of an entry until the entry is in line, so
	// that no entry with the old time can follow one that sets the time back.
	stamping sync.RWMutex
}

// Begin commits an entry in the term of a view in which this node leads. Until then, the commit
// index may lag what earlier leaders acknowledged, or rest on an entry that the replica never sees.
// Begin returns nil if the view ends first.
func (l *Leader) Begin(v *view.View) *Term {
	t := &Term{leader: l, cfg: &l.cfg, view: v, quorum: newQuorum(&l.cfg, v), clock: clock.NewCluster(l.cfg.Now)}
	for t.commitFirstEntry() != nil {
		if !wait.Sleep(v.Ctx, wait.Retry) {
			return nil
		}
	}
	return t
}

func (t *Term) commitFirstEntry() error {
	if err := t.quorum.confirm(t.view.Ctx, ""); err != nil { // which also reads the voters' clocks
		return err
	}
	reading := clock.Read(t.quorum.clocks(1))
	if !reading.Majority {
		return call.ErrNotLeader
	}
	t.clock.Set(reading.Reached)
	seed := make([]byte, 8)
	rand.Read(seed)
	if result, err := t.Propose(entry.Entry{Kind: entry.NewTerm, Payload: seed}); err != nil {
		return err
	} else if result.Term != t.view.Term {
		return call.ErrNotLeader
	}
	// Only now is it known how far earlier leaders have taken the time.
	if earlier := t.cfg.Replica.Time(); earlier.Sub(t.clock.Now()) > clock.Agreement {
		t.clock.Set(earlier)
	}
	return nil
}

// Serve has the Leader pass requests to this term, for as long as its view lasts.
func (t *Term) Serve() {
	// A term that is slow to get here must not displace the next one.
	for before := t.leader.serving.Load(); t.view == t.cfg.Views.Get() && !t.leader.serving.CompareAndSwap(before, t); {
		before = t.leader.serving.Load()
	}
}

// Propose appends an entry to the log, and waits until this node has applied it. An error that
// wraps peer.ErrRefused means that this copy of the entry has changed nothing.
func (t *Term) Propose(e entry.Entry) (replica.Outcome, error) {
	if err := t.mayAppend(); err != nil {
		return replica.Outcome{}, err
	}
	switch level := t.cfg.Level(); {
	case e.Kind != entry.Batch:
		e.Level = max(e.Level, level)
	case e.Level != level: // a lower one would get round the limits
		return replica.Outcome{}, fmt.Errorf("%w: the batch is for level %d, and the cluster is at level %d", peer.ErrRefused, e.Level, level)
	case level > fsm.FirstLevel && len(e.Payload) > entry.MaxBatchBytes:
		t.leader.appendingPieces.Lock()
		defer t.leader.appendingPieces.Unlock()
		if err := t.appendPieces(e); err != nil {
			return replica.Outcome{}, fmt.Errorf("%w: %w", peer.ErrRefused, err)
		}
		e.Kind, e.Payload = entry.Assembled, binary.AppendUvarint(nil, uint64(len(e.Payload)))
	}
	t.stamping.RLock()
	e.Time = t.now()
	future := t.append(e)
	t.stamping.RUnlock()
	return outcomeOf(future)
}

// mayAppend says why no entry may be appended now.
func (t *Term) mayAppend() error {
	switch {
	case t.leader.paused.Load() == t.cfg.Views.Get():
		return call.ErrNotLeader
	case t.cfg.Replica.Backlogged(t.cfg.Raft.LastIndex()):
		return call.ErrLeaderBusy
	}
	return nil
}

func (t *Term) append(e entry.Entry) raft.ApplyFuture {
	if h := t.cfg.Replica.History(); h.Term == t.view.Term {
		e.History = h
	}
	return t.cfg.Raft.Apply(e.Encode(), t.cfg.ElectionTimeout)
}

// outcomeOf waits for an entry. Of raft's errors, only two show that it never entered the log.
func outcomeOf(future raft.ApplyFuture) (replica.Outcome, error) {
	switch err := future.Error(); {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrEnqueueTimeout):
		return replica.Outcome{}, fmt.Errorf("%w: %w", peer.ErrRefused, err)
	case err != nil:
		return replica.Outcome{}, err
	}
	result, _ := future.Response().(replica.Outcome)
	if result.Refusal != nil {
		return result, fmt.Errorf("%w: %w", peer.ErrRefused, result.Refusal)
	}
	return result, nil
}

const (
	pieceBytes    = 64 << 10
	piecesAtATime = 16
)

// appendPieces puts the operations of a large batch into the log, with other batches between them.
// One large entry would hold up heartbeats while it is synced, bolt would write it again with its
// neighbours, and raft would load 64 such entries to send one.
func (t *Term) appendPieces(batch entry.Entry) error {
	piece := entry.Entry{Level: batch.Level, Kind: entry.Piece, Origin: batch.Origin, Sequence: batch.Sequence}
	for window := range slices.Chunk(batch.Payload, piecesAtATime*pieceBytes) {
		if err := t.mayAppend(); err != nil {
			return err
		}
		var futures []raft.ApplyFuture
		for piece.Payload = range slices.Chunk(window, pieceBytes) {
			futures = append(futures, t.append(piece))
			piece.Floor += uint64(len(piece.Payload)) // which in a piece is its offset
		}
		for _, future := range futures {
			if _, err := outcomeOf(future); err != nil {
				return err
			}
		}
	}
	return nil
}

// ChangeRecord has the log replace the shard's record with what change makes of a copy. One change
// is made at a time, and it fails if another leader has made one meanwhile. Change may block, and may do
// work that must come before the new record.
func (t *Term) ChangeRecord(change func(*shardmap.Record) error) error {
	t.leader.changingRecord.Lock()
	defer t.leader.changingRecord.Unlock()
	record := *t.cfg.Replica.Record()
	record.Version, record.RootID, record.Slots = record.Version+1, t.cfg.Shard.RootID(), t.cfg.Replica.State().Slots()
	if err := change(&record); err != nil {
		return err
	} else if t.cfg.Raft.CurrentTerm() != t.view.Term {
		return call.ErrNotLeader
	}
	level := t.cfg.Level()
	if level < shardmap.GenerationLevel { // where a replica of an earlier release would drop them
		record.Shards = record.Shards.WithoutGenerations()
	}
	_, err := t.Propose(entry.Entry{Kind: entry.Record, Level: level, Payload: record.Encode()})
	if err == nil && t.cfg.Replica.Record().Version != record.Version {
		err = fmt.Errorf("%w: the shard has changed meanwhile", peer.ErrRefused)
	}
	return err
}
