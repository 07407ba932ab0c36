package generation

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/slot"
)

// Log is the shard's log, as its leader appends to it.
type Log interface {
	Propose(entry.Entry) (replica.Outcome, error)
	ChangeRecord(change func(*shardmap.Record) error) error
}

// Replica is what applies this node's log.
type Replica interface {
	State() *fsm.State
	Record() *shardmap.Record
}

// Records is how a leader keeps its shard's record in step with the shard map.
type Records struct {
	Replica Replica
	Map     *shardmap.Keeper
	Probe   Probe
	Level   func() fsm.Level
	Faults  fault.Points
	Log     *slog.Logger

	replacing sync.Mutex // held while another shard's generation changes
}

// begin gives the record of a detached or refounded group its slots, and checks that the log is
// that of the node's shard.
func (r *Records) begin(log Log) error {
	if err := cmp.Or(r.detach(log), r.refound(log)); err != nil {
		return err
	} else if owned, first := r.Replica.State().Slots(), r.Map.Place().First; owned.First != first {
		return fmt.Errorf("this node should have the shard at slot %d, but its log is that of the slots %s; start it empty", first, owned)
	}
	return nil
}

// detach makes a cluster of one shard of the copy of any shard.
func (r *Records) detach(log Log) error {
	if record := r.Replica.Record(); !r.Map.Place().Detached || record.Version == 0 || record.RootID == r.Map.RootID() {
		return nil
	}
	// Earlier levels cannot take slots back. Keys that were given up go first, or they would return.
	for r.Level() < shardmap.GenerationLevel || r.Replica.State().Sweeping() {
		if _, err := log.Propose(entry.Entry{Kind: entry.Tick, Level: shardmap.GenerationLevel}); err != nil {
			return err
		}
	}
	return log.ChangeRecord(func(record *shardmap.Record) error {
		*record = shardmap.Record{Version: record.Version, RootID: record.RootID, Slots: slot.All}
		return nil
	})
}

// refound puts the founding record of a shard that was founded anew into its empty log.
func (r *Records) refound(log Log) error {
	founding := r.Map.Place().FoundingRecord
	if founding == nil || r.Replica.Record().Version > 0 {
		return nil
	}
	return log.ChangeRecord(func(record *shardmap.Record) error {
		*record = *founding
		return nil
	})
}

// Update puts what the shard map has learnt into the log, so that any replica can be recovered with
// it. That also gives a number to a generation from before level 3.
func (r *Records) Update(log Log) error {
	err := r.giveUpLostSlots(log)
	known := r.Map.Known()
	if _, learnt := r.Replica.Record().Shards.Merge(known, shardmap.NoShard); !learnt || len(known) < 2 || r.Level() < shardmap.GenerationLevel {
		return err
	}
	return cmp.Or(err, log.ChangeRecord(func(record *shardmap.Record) error {
		record.Shards = r.Map.Known()
		return nil
	}))
}

// giveUpLostSlots is for a shard that was recovered from a node that had missed a split. The latest
// such split may never have been finished, and then this log has the last copy of its keys. So it is
// made again, and stays open until that shard has a leader.
func (r *Records) giveUpLostSlots(log Log) error {
	if owned := r.Replica.State().Slots(); r.Map.Place().Shards.Keeps(owned) == owned {
		return nil
	}
	return log.ChangeRecord(func(record *shardmap.Record) error {
		p := r.Map.Place()
		record.Slots, record.Shards = p.Shards.Keeps(record.Slots), p.Shards
		if latest, _ := p.Shards.Get(record.Slots.End); p.Takeover == nil || !p.Takeover.Empty() {
			record.NewShardNodes = latest.Addrs
			record.Split = &shardmap.Split{Level: uint8(r.Level()), Slots: p.Shards.Slots(latest.First), Cluster: latest.Cluster}
		}
		r.Log.Warn("giving up slots that another shard took in a split which this log lacks", "keeps", record.Slots)
		return nil
	})
}

// ServeClaim answers another shard's candidate. The caller has checked that this node serves as leader.
func (r *Records) ServeClaim(ctx context.Context, log Log, claim *Claim) (Verdict, error) {
	shard := claim.Shard
	if shard.First == r.Map.Place().First || !slot.All.Has(shard.First) {
		return Verdict{}, fmt.Errorf("%w: no other shard begins at slot %d", peer.ErrRefused, shard.First)
	}
	judge := func(record shardmap.Record) error {
		record.RootID = r.Map.RootID()
		return claim.Judge(ctx, r.Probe, record, r.Map.Known())
	}
	if claim.DryRun {
		err := judge(*r.Replica.Record())
		return NewVerdict(r.Map.Known(), err), nil
	}
	err := r.ReplaceShard(log, func(record *shardmap.Record) (shardmap.Shard, error) {
		if err := judge(*record); err != nil {
			return shard, err
		}
		return shard, r.interrupt(log, claim.Rules)
	})
	if err == nil {
		r.Log.Warn("a shard has passed to a new group", "first_slot", shard.First, "generation", shard.Generation.Number, "addrs", shard.Addrs)
		_ = r.Faults.At("generation.logged")
	}
	verdict := NewVerdict(r.Map.Known(), err)
	verdict.Rules = cmp.Or(r.Replica.State().Rules(), new(placement.Rules))
	return verdict, nil
}

// ReplaceShard has the log give another shard to the generation that decide returns, unless that fails.
func (r *Records) ReplaceShard(log Log, decide func(*shardmap.Record) (shardmap.Shard, error)) error {
	r.replacing.Lock() // until the map has it, which at level 2 the log does not see to
	defer r.replacing.Unlock()
	var shards shardmap.Shards
	err := log.ChangeRecord(func(record *shardmap.Record) error {
		shard, err := decide(record)
		shards = r.Map.Known().With(shard)
		record.Shards = shards
		return err
	})
	if err == nil {
		r.Map.Learn(shards, shardmap.NoShard)
	}
	return err
}
