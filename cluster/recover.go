package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/store"
)

// A Recovery describes what a survivor of a lost majority carries on with.
type Recovery struct {
	Cluster   string `json:"cluster"`   // the one that it leaves behind
	LastIndex uint64 `json:"lastIndex"` // whatever was written after this entry is lost
}

// Recover turns the data directory of a stopped node into a cluster of one, with
// everything in its log. The cluster gets a new ID, so that no old member can
// join it, or it them.
func Recover(dir string) (Recovery, error) {
	r, _, err := RecoverWithout(dir)
	return r, err
}

var errHeir = errors.New("this node has yet to become a shard, and holds only a copy of another")

// A Skipped is a log entry that a recovery has done without.
type Skipped struct {
	Index uint64
	Ops   []byte // encoded fsm.Op values, none of which takes effect; nil if the log lacks their start
	File  string // keeps the entry
}

// RecoverWithout is like Recover, but empties the entries at these indexes. It is
// for those that crash or hang every replica.
func RecoverWithout(dir string, indexes ...uint64) (r Recovery, skipped []Skipped, err error) {
	data, err := store.OpenExisting(dir)
	if err != nil {
		return r, nil, err
	}
	defer func() { err = errors.Join(err, data.Close()) }()
	r.Cluster = data.Stable.Identity().Cluster
	if _, r.LastIndex = data.Log.Bounds(); r.Cluster == "" || r.LastIndex == 0 {
		return r, nil, fmt.Errorf("%s holds no data to recover", dir)
	} else if data.Stable.Identity().Place.Heir {
		return r, nil, fmt.Errorf("%s: %w", dir, errHeir)
	}
	indexes = slices.Compact(slices.Sorted(slices.Values(indexes)))
	logs, entries := make([]raft.Log, len(indexes)), make([]entry, len(indexes))
	for i, index := range indexes {
		if entries[i], err = skippable(data, index, &logs[i]); err != nil {
			return r, nil, fmt.Errorf("%w; nothing was changed", err)
		}
	}
	if err := data.Secede(); err != nil {
		return r, nil, err
	}
	for i, e := range entries {
		// The entry keeps its name, so that a later copy of it is still a duplicate.
		s := Skipped{Index: indexes[i], Ops: opsOf(data, indexes[i], e)}
		e.kind, e.payload = entryBatch, nil
		if s.File, err = data.Rewrite(logs[i], e.encode()); err != nil {
			return r, skipped, err
		}
		skipped = append(skipped, s)
	}
	return r, skipped, nil
}

func skippable(data *store.Store, index uint64, l *raft.Log) (entry, error) {
	if covered := data.Snapshots.Latest().Index; index <= covered {
		return entry{}, fmt.Errorf("entry %d is never applied again, as this node has a snapshot at entry %d", index, covered)
	}
	if data.Log.GetLog(index, l) != nil {
		_, last := data.Log.Bounds()
		return entry{}, fmt.Errorf("there is no entry %d in this node's log, which ends at entry %d", index, last)
	}
	e, err := decodeEntry(l.Data)
	if l.Type != raft.LogCommand || err == nil && (e.kind != entryBatch && e.kind != entryAssembled || len(e.payload) == 0) {
		err = errors.New("it holds no commands")
	}
	if err != nil {
		return e, fmt.Errorf("cannot skip entry %d: %w", index, err)
	}
	return e, nil
}

// opsOf returns the operations of the batch at index, from its pieces if need be.
func opsOf(data *store.Store, index uint64, e entry) []byte {
	if e.kind == entryBatch {
		return e.payload
	}
	var pieces [][]byte
	for l := new(raft.Log); data.Log.GetLog(index, l) == nil; index-- {
		if piece, err := decodeEntry(l.Data); err == nil && l.Type == raft.LogCommand && piece.kind == entryPiece {
			if pieces = slices.Insert(pieces, 0, piece.payload); piece.floor == 0 {
				return bytes.Join(pieces, nil)
			}
		}
	}
	return nil
}

func lastResort(index uint64) string {
	return fmt.Sprintf("If no node gets past it, the last resort is to stop all of them, and on one to run: "+
		"zraft recover --data-dir DIR --skip-entry %d", index)
}

// PlanRecovery says what Recover would keep of this running node. It fails if
// the cluster can still be saved otherwise, or another survivor would lose less.
func (n *Node) PlanRecovery(ctx context.Context) (Recovery, error) {
	self := n.Status()
	if !n.running() || self.LastLogIndex == 0 {
		return Recovery{}, errors.New("this node holds no data to recover, or is still loading it")
	} else if n.following.Load() {
		return Recovery{}, errHeir
	}
	reachable, members := 0, n.Members(ctx)
	for _, m := range members {
		if m.Voter && m.Status != nil {
			reachable++
		}
	}
	if n.leader().known() || reachable > self.Voters/2 {
		return Recovery{}, errors.New("the cluster has a leader, or the voters to elect one, so there is nothing to recover from")
	}
	for _, m := range members {
		if s := m.Status; s != nil && (s.LastLogTerm > self.LastLogTerm || s.LastLogTerm == self.LastLogTerm && s.LastLogIndex > self.LastLogIndex) {
			return Recovery{}, fmt.Errorf("the node at raft address %s has later writes than this one; recover that node instead", m.Addr)
		}
	}
	return Recovery{self.Cluster, self.LastLogIndex}, nil
}
