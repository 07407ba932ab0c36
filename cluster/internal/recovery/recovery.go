// Package recovery turns the data directory of a stopped node into a Raft group of one, after its
// old group has lost its majority.
//
// The group gets a new ID, so that no old member can join it, or it them. It keeps everything in
// its log, committed or not, and replays none of it here. A recovery that is refused changes
// nothing. The new group is only a candidate for its shard: package generation decides, once the
// node runs, whether it may serve.
package recovery

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/store"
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

// Options vary what Recover does.
type Options struct {
	// Skip empties the entries at these indexes. It is for those that crash or hang every replica.
	Skip []uint64
	// Detach makes a cluster of its own, which has the keys of the node's shard and knows no other.
	Detach bool
	// RiskSplitBrain lets the group do without the agreement of shards that are down.
	RiskSplitBrain bool
	// Host is for zraft's own tests, which run many nodes in one process.
	Host host.Host
}

// Recover recovers the node with this data directory.
func Recover(dir string, o Options) (r Recovery, skipped []Skipped, err error) {
	data, err := store.OpenExisting(dir, o.Host)
	if err != nil {
		return r, nil, err
	}
	defer func() { err = errors.Join(err, data.Close()) }()
	r.Cluster = data.Stable.Identity().Cluster
	if _, r.LastIndex = data.Log.Bounds(); r.Cluster == "" || r.LastIndex == 0 {
		return r, nil, fmt.Errorf("%s holds no data to recover", dir)
	} else if err := CheckOwnShard(data.Stable.Identity().Place, data.Log); err != nil && !o.Detach {
		return r, nil, fmt.Errorf("%s: %w", dir, err)
	}
	place := placeAfter(data, o)
	var logs []*raft.Log
	for _, index := range slices.Compact(slices.Sorted(slices.Values(o.Skip))) {
		l, err := skippable(data, index)
		if err != nil {
			return r, nil, fmt.Errorf("%w; nothing was changed", err)
		} else if split := entry.SplitIn(l); split != nil {
			place.Shards = slices.DeleteFunc(slices.Clone(place.Shards), func(s shardmap.Shard) bool { return s.Cluster == split.Cluster })
		}
		logs = append(logs, l)
	}
	if err := data.ForceNewCluster(place); err != nil {
		return r, nil, err
	}
	for _, l := range logs {
		s, err := skip(data, l)
		if err != nil {
			return r, skipped, err
		}
		skipped = append(skipped, s)
	}
	if o.Detach {
		r.OpenSplit = openSplit(data.Log)
	}
	return r, skipped, nil
}

// Log is a node's Raft log.
type Log interface {
	Has(index, term uint64) bool
	LastTerm() uint64
}

// CheckOwnShard refuses a node whose log has yet to part from that of the shard which it followed.
func CheckOwnShard(p shardmap.Place, log Log) error {
	switch {
	case p.AwaitingSplit:
		return errors.New("this node has yet to become a shard, and holds only a copy of another; --detach lets you read that")
	case p.FoundingSplit == nil || log.LastTerm() >= p.FoundingSplit.FirstTerm():
		return nil
	case log.Has(p.FoundingSplit.Index, p.FoundingSplit.Term):
		return errors.New("this node stopped in the middle of its split; start it once, and then recover it")
	}
	return errors.New("this node's log ends before the split that began its shard, so it lacks writes; recover another node. " +
		"If there is none, start all nodes of the shard empty")
}

// maxReplaced bounds how many recoveries a node remembers.
const maxReplaced = 16

// placeAfter returns where a node stands after its recovery.
func placeAfter(data *store.Store, o Options) shardmap.Place {
	id := data.Stable.Identity()
	p, rootID := id.Place, cmp.Or(id.Place.RootID, id.Cluster)
	if o.Detach {
		p, rootID = shardmap.Place{Detached: true}, store.NewID()
	}
	if data.Level() >= shardmap.FirstLevel { // or else members of the first release would not know it
		p.RootID = rootID
	}
	if o.Detach {
		return p
	}
	t := shardmap.Takeover{LastTerm: data.Log.LastTerm()}
	_, t.LastIndex = data.Log.Bounds()
	if p.Candidate(id.Cluster) { // which has served nothing, and so stands for the same group again
		t = *p.Takeover
	} else {
		if p.Takeover != nil {
			t.Replaces = p.Takeover.Replaces
		}
		for _, m := range data.Members() {
			if m.Suffrage == raft.Voter {
				t.Voters = append(t.Voters, string(m.Address))
			} else {
				t.Others = append(t.Others, string(m.Address))
			}
		}
	}
	t.Replaces = append(slices.Clone(t.Replaces[max(len(t.Replaces)+1-maxReplaced, 0):]), id.Cluster)
	t.Follows, t.Override, t.Won, t.Refusal = p.Own().Generation.Number, o.RiskSplitBrain, false, ""
	p.Takeover, p.FoundingSplit, p.ReplacedBy = &t, nil, ""
	return p
}

// openSplit returns the index of a split that the log does not see through, or zero.
func openSplit(log *store.Log) uint64 {
	_, index := log.Bounds()
	for l := new(raft.Log); log.GetLog(index, l) == nil; index-- {
		var record shardmap.Record
		e, err := entry.Decode(l.Data)
		if l.Type != raft.LogCommand || err != nil || e.Kind != entry.Record && e.Kind != entry.NewShard {
			continue
		} else if json.Unmarshal(e.Payload, &record) != nil || record.Split == nil {
			return 0
		} else if index = cmp.Or(record.Split.Index, index); log.GetLog(index, l) != nil || entry.SplitIn(l) == nil { // it has been skipped
			return 0
		}
		return index
	}
	return 0
}
