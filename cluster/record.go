package cluster

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

// shardLevel is the first that has shards.
const shardLevel fsm.Level = 2

func encodeRecord(r shardmap.Record) []byte {
	data, _ := json.Marshal(r) // which cannot fail for these types
	return data
}

// amend has the log change the shard's record.
func (r *reign) amend(change func(*shardmap.Record) error) error {
	n := r.node
	n.amending.Lock()
	defer n.amending.Unlock()
	record := *n.machine.record.Load()
	record.Version, record.RootID, record.Slots = record.Version+1, n.family(), n.State().Slots()
	if err := change(&record); err != nil {
		return err
	} else if n.raft.CurrentTerm() != r.term {
		return errNotLeader
	}
	level := n.Level()
	if level < shardmap.GenerationLevel { // where a replica of an earlier release would drop them
		record.Shards = record.Shards.WithoutGenerations()
	}
	_, err := r.propose(entry{kind: entryRecord, level: level, payload: encodeRecord(record)})
	if err == nil && n.machine.record.Load().Version != record.Version {
		err = fmt.Errorf("%w: the shard has changed meanwhile", peer.ErrRefused)
	}
	return err
}

// applyRecord applies an entryRecord or an entryInherit. Both sides of a split apply it
// alike. They part only at the next entry, so no replica needs to know which side it is on.
func (m *machine) applyRecord(e entry, l *raft.Log) error {
	old, record := m.record.Load(), shardmap.Record{}
	switch {
	case e.kind == entryInherit && old.Split == nil:
		return errors.New("there is no split to inherit from")
	case e.kind == entryInherit:
		record = old.OfNewShard()
	default:
		if err := json.Unmarshal(e.payload, &record); err != nil || record.Version != old.Version+1 {
			return err
		}
		record = record.Decided(l.Index, l.Term)
	}
	if owned := m.state.Slots(); record.Slots != owned {
		if owned == slot.All || e.kind == entryInherit {
			m.gazette.restart(l.Index - bit(e.kind == entryInherit))
		}
		m.state.Own(record.Slots)
	}
	m.setRecord(record)
	return nil
}

func (m *machine) setRecord(record shardmap.Record) {
	if m.record.Store(&record); record.Version > 0 {
		m.recorded(record)
	}
}

var errBequeathing = errors.New("a new shard has yet to elect a leader, and until then this one's log is the sure copy of its keys")

// bequeathing reports whether a snapshot would lack keys that may exist nowhere else.
func (m *machine) bequeathing() bool { return m.record.Load().Split != nil }

// splitIn returns the split that an entry decides, if any.
func splitIn(l *raft.Log) *shardmap.Split {
	if l.Type != raft.LogCommand || len(l.Data) < 2 || entryKind(l.Data[1]) != entryRecord {
		return nil
	}
	var record shardmap.Record
	if e, err := decodeEntry(l.Data); err != nil || json.Unmarshal(e.payload, &record) != nil || record.Split == nil || record.Split.Index != 0 {
		return nil
	}
	return record.Split
}
