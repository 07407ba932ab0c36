// Package shardmap is what a node knows of the shards: which there are, where each was last seen,
// and which group has it. A Record is what a shard's log says of that, and a Place is what one node
// has stored. A Keeper holds a running node's Place.
//
// A shard is named by its first slot. A split gives away only the upper part of its slots, so that
// never changes. What is known of shards only grows, by more shards and by later generations of each.
// So any two lists can be merged, and there is no coordinator.
//
// These types are stored and sent as JSON, under the field names that were released.
package shardmap

import (
	"cmp"
	"encoding/json"
	"hash/fnv"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/slot"
)

const (
	// MaxShards keeps a list of them within a handshake.
	MaxShards = 128
	// FirstLevel is the first level that has shards.
	FirstLevel = 2
	// GenerationLevel is the first level whose records hold generations.
	GenerationLevel = 3
)

// A Shard is what is known of one: where its slots begin, and where it was last seen.
type Shard struct {
	First   int      `json:"first"`
	Addrs   []string `json:"addrs"`   // of its voters
	Parent  int      `json:"parent"`  // the shard that it came from
	Since   uint64   `json:"since"`   // the last entry that their logs share
	Cluster string   `json:"cluster"` // its ID at that time

	Generation Generation `json:"generation,omitzero"` // the group that has it now
}

// Shards are in the order of their slots.
type Shards []Shard

func (s Shards) search(first int) (int, bool) {
	return slices.BinarySearchFunc(s, first, func(s Shard, first int) int { return cmp.Compare(s.First, first) })
}

// Get returns the shard that begins at a slot.
func (s Shards) Get(first int) (Shard, bool) {
	if i, ok := s.search(first); ok {
		return s[i], true
	}
	return Shard{First: first}, false
}

// With returns a copy that has this shard, in place of any other record of it.
func (s Shards) With(shard Shard) Shards {
	i, ok := s.search(shard.First)
	if ok {
		return slices.Replace(slices.Clone(s), i, i+1, shard)
	}
	return slices.Insert(slices.Clone(s), i, shard)
}

// Slots returns those of the shard that begins at first, as far as is known.
func (s Shards) Slots(first int) slot.Range {
	if i, _ := s.search(first + 1); i < len(s) {
		return slot.Range{First: first, End: s[i].First}
	}
	return slot.Range{First: first, End: slot.Count}
}

// At returns the shard that has any of these addresses.
func (s Shards) At(addrs ...string) (Shard, bool) {
	for _, shard := range s {
		if slices.ContainsFunc(shard.Addrs, func(addr string) bool { return slices.Contains(addrs, addr) }) {
			return shard, true
		}
	}
	return Shard{}, false
}

// A Digest stands for a list of shards. It is never zero.
type Digest uint64

// Digest returns that of the list.
func (s Shards) Digest() Digest {
	h := fnv.New64a()
	_ = json.NewEncoder(h).Encode(s) // which cannot fail for these types
	return Digest(h.Sum64() | 1)
}

// A Record is what a shard's log says of it. It is zero until a split is first asked for.
type Record struct {
	Version uint64     `json:"version"` // counts its changes
	RootID  string     `json:"family"`  // names all the shards together, whatever becomes of their IDs
	Slots   slot.Range `json:"slots"`
	Shards  Shards     `json:"shards,omitempty"` // from level 3 as they are known, and before that as of its latest split
	// NewShardNodes are the addresses of the group whose turn it is to follow, and take slots.
	NewShardNodes []string `json:"heirs,omitempty"`
	// Split is set from the entry that gives them their slots until they have a leader.
	Split *Split `json:"bequest,omitempty"`
}

// A Split is the decision to give some slots to a new group.
type Split struct {
	Index    uint64             `json:"index"` // of its entry
	Term     uint64             `json:"term"`
	Level    uint8              `json:"level"`
	Slots    slot.Range         `json:"slots"`
	Cluster  string             `json:"cluster"` // the new group's ID
	Founders raft.Configuration `json:"founders"`
}

// FirstTerm is the term with which the new group begins. It is far above any in which its
// nodes may hold an entry of the old group's that was never committed.
func (s *Split) FirstTerm() uint64 { return s.Term + 1_000_000 }

// Names reports whether the node is a founder of the new group.
func (s *Split) Names(id raft.ServerID) bool {
	return s != nil && slices.ContainsFunc(s.Founders.Servers, func(m raft.Server) bool { return m.ID == id })
}

// Gives reports whether this is the split of the shard that begins at a slot.
func (s *Split) Gives(first int) bool { return s != nil && s.Slots.First == first }

// Encode returns the record as the log and snapshots hold it.
func (r Record) Encode() []byte {
	data, _ := json.Marshal(r) // which cannot fail for these types
	return data
}

// Decided returns the record as it stands once the entry that holds it is applied.
func (r Record) Decided(index, term uint64) Record {
	if r.Split == nil || r.Split.Index != 0 {
		return r
	}
	r.Split = new(*r.Split)
	r.Split.Index, r.Split.Term = index, term
	child := Shard{First: r.Split.Slots.First, Addrs: r.NewShardNodes, Parent: r.Slots.First, Since: index, Cluster: r.Split.Cluster}
	if _, known := r.Shards.Get(child.First); r.Split.Level >= GenerationLevel && known { // it is made again, after a recovery
		return r
	} else if r.Split.Level >= GenerationLevel {
		child.Generation = Generation{1, child.Cluster}
	}
	r.Shards = r.Shards.With(child)
	return r
}

// OfNewShard returns the record of the new group.
func (r Record) OfNewShard() Record {
	return Record{Version: r.Version + 1, RootID: r.RootID, Slots: r.Split.Slots, Shards: r.Shards}
}

// A Place is where one node stands. It is zero in a cluster that has never met another shard,
// or been recovered.
type Place struct {
	RootID string `json:"family,omitempty"`
	First  int    `json:"first,omitempty"`
	Shards Shards `json:"shards,omitempty"` // all that it knows

	AwaitingSplit  bool    `json:"heir,omitempty"`    // it is of a new group, and only follows that shard until a split
	FoundingSplit  *Split  `json:"bequest,omitempty"` // by which its own shard began
	FoundingRecord *Record `json:"charter,omitempty"` // or with which that was founded anew
	// Fence is the entry at which a splitting node's log must stop, if its split was decided for a group that is lost.
	Fence uint64 `json:"fence,omitempty"`

	Takeover   *Takeover `json:"succession,omitempty"` // nil unless its group replaces another
	ReplacedBy string    `json:"replacedBy,omitempty"` // the cluster that has replaced its group
	Detached   bool      `json:"detached,omitempty"`   // its log begins as that of another cluster
}
