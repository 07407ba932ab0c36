// Package kin has the records by which shards know each other.
//
// A shard is named by its first slot. A split gives away only the upper part of its slots,
// so that never changes. What is known of shards only grows: by more shards, and by later
// generations of each.
package shardmap

import (
	"cmp"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/slot"
)

// MaxShards keeps a list of them within a handshake.
const MaxShards = 128

// A Shard is where one begins, and where it was last seen.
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

// A Record is what a shard's log says of it. It is zero until a split is first asked for.
type Record struct {
	Version uint64     `json:"version"` // counts its changes
	RootID  string     `json:"family"`  // names all the shards together, whatever becomes of their IDs
	Slots   slot.Range `json:"slots"`
	Shards  Shards     `json:"shards,omitempty"` // from level 3 as they are known, and before that as of its latest split
	// NewShardNodes are the addresses of the group whose turn it is to follow, and take slots.
	NewShardNodes []string `json:"heirs,omitempty"`
	// Split is set from their split until they have a leader.
	Split *Split `json:"bequest,omitempty"`
}

// A Split is a split that has been decided.
type Split struct {
	Index    uint64             `json:"index"` // of its entry
	Term     uint64             `json:"term"`
	Level    uint8              `json:"level"`
	Slots    slot.Range         `json:"slots"`
	Cluster  string             `json:"cluster"` // the new group's ID
	Founders raft.Configuration `json:"founders"`
}

// FirstTerm is that with which the new group goes on. It is far above any in which its
// nodes may hold an entry of the old group's that was never committed.
func (b *Split) FirstTerm() uint64 { return b.Term + 1_000_000 }

// Names reports whether the node is a founder of the new group.
func (b *Split) Names(id raft.ServerID) bool {
	return b != nil && slices.ContainsFunc(b.Founders.Servers, func(s raft.Server) bool { return s.ID == id })
}

// Gives reports whether this is the split of the shard that begins at a slot.
func (b *Split) Gives(first int) bool { return b != nil && b.Slots.First == first }

// GenerationLevel is the first whose records hold generations.
const GenerationLevel = 3

// Decided returns the record as it stands once the entry that holds it is applied.
func (r Record) Decided(index, term uint64) Record {
	if r.Split == nil || r.Split.Index != 0 {
		return r
	}
	r.Split = new(*r.Split)
	r.Split.Index, r.Split.Term = index, term
	born := Shard{First: r.Split.Slots.First, Addrs: r.NewShardNodes, Parent: r.Slots.First, Since: index, Cluster: r.Split.Cluster}
	if _, known := r.Shards.Get(born.First); r.Split.Level >= GenerationLevel && known { // it is made again, after a recovery
		return r
	} else if r.Split.Level >= GenerationLevel {
		born.Generation = Generation{1, born.Cluster}
	}
	r.Shards = r.Shards.With(born)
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

	Splitting      bool    `json:"heir,omitempty"`    // it only follows that shard, until a split
	Split          *Split  `json:"bequest,omitempty"` // by which its own shard began
	FoundingRecord *Record `json:"charter,omitempty"` // or with which that was founded anew
	// Fence is the entry at which an heir's log must stop, if its split was decided for a group that is lost.
	Fence uint64 `json:"fence,omitempty"`

	Takeover   *Takeover `json:"succession,omitempty"` // nil unless its group replaces another
	ReplacedBy string    `json:"replacedBy,omitempty"` // the cluster that has replaced its group
	Detached   bool      `json:"detached,omitempty"`   // its log begins as that of another family
}
