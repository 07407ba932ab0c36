package recovery

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/store"
)

// A Skipped is a log entry that a recovery has done without.
type Skipped struct {
	Index uint64
	Ops   []byte // encoded fsm.Op values, none of which takes effect; nil if the log lacks their start
	Split bool   // it held a split, and no commands
	File  string // keeps the entry
}

// skippable returns the entry at an index, if it is a batch or a split that a start would apply.
func skippable(data *store.Store, index uint64) (*raft.Log, error) {
	if covered := data.Snapshots.Latest().Index; index <= covered {
		return nil, fmt.Errorf("entry %d is never applied again, as this node has a snapshot at entry %d", index, covered)
	}
	l := new(raft.Log)
	if data.Log.GetLog(index, l) != nil {
		_, last := data.Log.Bounds()
		return nil, fmt.Errorf("there is no entry %d in this node's log, which ends at entry %d", index, last)
	}
	e, err := entry.Decode(l.Data)
	if l.Type != raft.LogCommand || err == nil && entry.SplitIn(l) == nil && (e.Kind != entry.Batch && e.Kind != entry.Assembled || len(e.Payload) == 0) {
		err = errors.New("it holds no commands")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot skip entry %d: %w", index, err)
	}
	return l, nil
}

// skip empties an entry. A batch keeps its name, so that a later copy of it is still a duplicate.
func skip(data *store.Store, l *raft.Log) (Skipped, error) {
	e, err := entry.Decode(l.Data)
	if err != nil {
		return Skipped{}, err
	}
	s := Skipped{Index: l.Index, Split: e.Kind == entry.Record}
	if s.Split {
		e.Kind = entry.Tick
	} else {
		s.Ops, e.Kind = opsOf(data.Log, l.Index, e), entry.Batch
	}
	e.Payload = nil
	s.File, err = data.Rewrite(*l, e.Encode())
	return s, err
}

// opsOf returns the operations of the batch at index, from its pieces if need be.
func opsOf(log *store.Log, index uint64, e entry.Entry) []byte {
	if e.Kind == entry.Batch {
		return e.Payload
	}
	var pieces [][]byte
	for l := new(raft.Log); log.GetLog(index, l) == nil; index-- {
		if piece, err := entry.Decode(l.Data); err == nil && l.Type == raft.LogCommand && piece.Kind == entry.Piece {
			pieces = slices.Insert(pieces, 0, piece.Payload)
			if piece.Floor == 0 {
				return bytes.Join(pieces, nil)
			}
		}
	}
	return nil
}
