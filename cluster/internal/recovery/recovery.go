package cluster

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/host"
)

// A Recovery describes what a survivor of a lost majority carries on with.
type Recovery struct {
	Cluster   string `json:"cluster"`   // the one that it leaves behind
	LastIndex uint64 `json:"lastIndex"` // whatever was written after this entry is lost
	// OpenSplit is set for a detached copy whose log gives keys to a shard that may never have
	// taken them. The copy lacks those unless this entry is skipped.
	OpenSplit uint64 `json:"openSplit,omitempty"`
}

// Recover turns the data directory of a stopped node into a cluster of one, with
// everything in its log. The cluster gets a new ID, so that no old member can
// join it, or it them. Once started, it serves when it has found that its old group
// has no leader, and the other shards have agreed.
func Recover(dir string) (Recovery, error) {
	r, _, err := RecoverWith(dir, RecoveryOptions{})
	return r, err
}

// RecoverWithout is RecoverWith, and skips the entries at these indexes.
func RecoverWithout(dir string, indexes ...uint64) (Recovery, []Skipped, error) {
	return RecoverWith(dir, RecoveryOptions{Skip: indexes})
}

// RecoveryOptions vary what Recover does.
type RecoveryOptions struct {
	// Skip empties the entries at these indexes. It is for those that crash or hang every replica.
	Skip []uint64
	// Detach makes a cluster of its own, which has the keys of the node's shard and knows no other.
	Detach bool
	// RiskSplitBrain is like the Node's method of that name.
	RiskSplitBrain bool
	// Host is for zraft's own tests, which run many nodes in one process.
	Host host.Host
}

// A Skipped is a log entry that a recovery has done without.
type Skipped struct {
	Index uint64
	Ops   []byte // encoded fsm.Op values, none of which takes effect; nil if the log lacks their start
	Split bool   // it held a split, and no commands
	File  string // keeps the entry
}

// RecoverWith is like Recover, with options.
func RecoverWith(dir string, o RecoveryOptions) (r Recovery, skipped []Skipped, err error) {
	data, err := store.OpenExisting(dir, o.Host)
	if err != nil {
		return r, nil, err
	}
	defer func() { err = errors.Join(err, data.Close()) }()
	r.Cluster = data.Stable.Identity().Cluster
	if _, r.LastIndex = data.Log.Bounds(); r.Cluster == "" || r.LastIndex == 0 {
		return r, nil, fmt.Errorf("%s holds no data to recover", dir)
	} else if err := checkOwnShard(data); err != nil && !o.Detach {
		return r, nil, fmt.Errorf("%s: %w", dir, err)
	}
	indexes, place := slices.Compact(slices.Sorted(slices.Values(o.Skip))), recoveredPlace(data, o)
	logs, entries := make([]raft.Log, len(indexes)), make([]entry, len(indexes))
	for i, index := range indexes {
		if entries[i], err = skippable(data, index, &logs[i]); err != nil {
			return r, nil, fmt.Errorf("%w; nothing was changed", err)
		} else if b := splitIn(&logs[i]); b != nil {
			place.Shards = slices.DeleteFunc(slices.Clone(place.Shards), func(s shardmap.Shard) bool { return s.Cluster == b.Cluster })
		}
	}
	if err := data.ForceNewCluster(place); err != nil {
		return r, nil, err
	}
	for i, e := range entries {
		s := Skipped{Index: indexes[i], Split: e.kind == entryRecord}
		if s.Split {
			e.kind = entryTick
		} else { // The entry keeps its name, so that a later copy of it is still a duplicate.
			s.Ops, e.kind = opsOf(data, indexes[i], e), entryBatch
		}
		e.payload = nil
		if s.File, err = data.Rewrite(logs[i], e.encode()); err != nil {
			return r, skipped, err
		}
		skipped = append(skipped, s)
	}
	if o.Detach {
		r.OpenSplit = openSplit(data)
	}
	return r, skipped, nil
}

// openSplit returns the index of a split that the log does not see through, or zero.
func openSplit(data *store.Store) uint64 {
	_, index := data.Log.Bounds()
	for l := new(raft.Log); data.Log.GetLog(index, l) == nil; index-- {
		var record shardmap.Record
		e, err := decodeEntry(l.Data)
		if l.Type != raft.LogCommand || err != nil || e.kind != entryRecord && e.kind != entryInherit {
			continue
		} else if json.Unmarshal(e.payload, &record) != nil || record.Split == nil {
			return 0
		} else if index = cmp.Or(record.Split.Index, index); data.Log.GetLog(index, l) != nil || splitIn(l) == nil { // it has been skipped
			return 0
		}
		return index
	}
	return 0
}

// checkOwnShard refuses a node whose log has yet to part from that of the shard which it followed.
func checkOwnShard(data *store.Store) error {
	switch p := data.Stable.Identity().Place; {
	case p.Splitting:
		return errors.New("this node has yet to become a shard, and holds only a copy of another; --detach lets you read that")
	case p.Split == nil || data.Log.LastTerm() >= p.Split.FirstTerm():
		return nil
	case data.Log.Has(p.Split.Index, p.Split.Term):
		return errors.New("this node stopped in the middle of its split; start it once, and then recover it")
	}
	return errors.New("this node's log ends before the split that began its shard, so it lacks writes; recover another node. " +
		"If there is none, start all nodes of the shard empty")
}

// maxReplaced bounds how many recoveries a node remembers.
const maxReplaced = 16

// recoveredPlace returns where a node stands after its recovery.
func recoveredPlace(data *store.Store, o RecoveryOptions) shardmap.Place {
	id := data.Stable.Identity()
	p, family := id.Place, cmp.Or(id.Place.RootID, id.Cluster)
	if o.Detach {
		p, family = shardmap.Place{Detached: true}, store.NewID()
	}
	if fsm.Level(data.Level()) >= shardLevel { // or else members of the first release would not know it
		p.RootID = family
	}
	if o.Detach {
		return p
	}
	s := shardmap.Takeover{LastTerm: data.Log.LastTerm()}
	_, s.LastIndex = data.Log.Bounds()
	if p.Candidate(id.Cluster) { // which has served nothing, and so stands for the same group again
		s = *p.Takeover
	} else {
		if p.Takeover != nil {
			s.Replaces = p.Takeover.Replaces
		}
		for _, m := range data.Members() {
			if m.Suffrage == raft.Voter {
				s.Voters = append(s.Voters, string(m.Address))
			} else {
				s.Others = append(s.Others, string(m.Address))
			}
		}
	}
	s.Replaces = append(slices.Clone(s.Replaces[max(len(s.Replaces)+1-maxReplaced, 0):]), id.Cluster)
	s.Follows, s.Override, s.Won, s.Refusal = p.Own().Generation.Number, o.RiskSplitBrain, false, ""
	p.Takeover, p.Split, p.ReplacedBy = &s, nil, ""
	return p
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
	if l.Type != raft.LogCommand || err == nil && splitIn(l) == nil && (e.kind != entryBatch && e.kind != entryAssembled || len(e.payload) == 0) {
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
	} else if err := checkOwnShard(n.store); err != nil {
		return Recovery{}, err
	} else if self.Takeover == TakeoverRefused {
		return Recovery{Cluster: self.Cluster, LastIndex: self.LastLogIndex}, nil // it will look for a leader itself
	} else if self.Takeover == TakeoverPending {
		return Recovery{}, fmt.Errorf("this node needs no further recovery; it is %s", self.Problem)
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
	return Recovery{Cluster: self.Cluster, LastIndex: self.LastLogIndex}, nil
}
