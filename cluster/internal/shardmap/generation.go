package shardmap

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/zraft/zraft/internal/slot"
)

// A Generation is one of the Raft groups that have had a shard. The group that begins a
// shard has number 1, and each that replaces it has a higher one. The zero value stands for
// a shard that has yet to reach level 3, and has never been replaced under these rules.
type Generation struct {
	Number  uint64 `json:"number"`
	Cluster string `json:"cluster"`
}

// Includes reports whether a node of this cluster may speak for the generation.
func (g Generation) Includes(cluster string) bool { return g.Number == 0 || g.Cluster == cluster }

// Next returns the generation of a cluster that replaces this one. It is never the
// first, which a group that has no number yet may still take for itself.
func (g Generation) Next(cluster string) Generation { return Generation{max(g.Number, 1) + 1, cluster} }

// NoShard stands for the first slot of the shard that a node leads, if it leads none.
const NoShard = -1

// Merge returns the shards with what is new in another list: unknown shards, and later
// generations. A shard's addresses change only if the list comes from its own leader, whose
// first slot is leaderOf.
func (s Shards) Merge(heard Shards, leaderOf int) (merged Shards, changed bool) {
	for _, shard := range heard {
		known, ok := s.Get(shard.First)
		moved := shard.First == leaderOf && shard.Generation == known.Generation &&
			len(shard.Addrs) > 0 && !slices.Equal(shard.Addrs, known.Addrs)
		if slot.All.Has(shard.First) && (!ok || moved || shard.Generation.Number > known.Generation.Number) {
			s, changed = s.With(shard), true
		}
	}
	return s, changed
}

// Conflict says why another list cannot be believed beside this one: it gives one
// generation of a shard to another cluster.
func (s Shards) Conflict(heard Shards) error {
	for _, theirs := range heard {
		ours, _ := s.Get(theirs.First)
		if g := ours.Generation; g.Number == theirs.Generation.Number && g != theirs.Generation {
			return fmt.Errorf("generation %d of the shard at slot %d is claimed both by cluster %s at %v and by cluster %s at %v",
				g.Number, ours.First, g.Cluster, ours.Addrs, theirs.Generation.Cluster, theirs.Addrs)
		}
	}
	return nil
}

// WithoutGenerations returns a copy that the log of level 2 can hold.
func (s Shards) WithoutGenerations() Shards {
	s = slices.Clone(s)
	for i := range s {
		s[i].Generation = Generation{}
	}
	return s
}

// Keeps returns what is left of a shard's slots after the splits that it has missed. No
// other shard than one of its own making can take any.
func (s Shards) Keeps(owned slot.Range) slot.Range {
	for _, shard := range s {
		if shard.Parent == owned.First && shard.First > owned.First {
			owned.End = min(owned.End, shard.First)
		}
	}
	return owned
}

// A Takeover says how a group was recovered or founded anew, and how it has fared. The group is a
// candidate for its shard's next generation until it has won.
type Takeover struct {
	Replaces []string `json:"replaces,omitempty"` // the latest clusters that its log comes from
	Follows  uint64   `json:"follows,omitempty"`  // the latest generation that its operator could know of

	// These are the addresses of the group that it was a member of.
	Voters []string `json:"voters,omitempty"`
	Others []string `json:"others,omitempty"`
	// These say how far its log went. Both are zero if it was founded anew.
	LastTerm  uint64 `json:"lastTerm,omitempty"`
	LastIndex uint64 `json:"lastIndex,omitempty"`

	Override bool   `json:"override,omitempty"` // it may do without the word of shards that are down
	Won      bool   `json:"won,omitempty"`
	Refusal  string `json:"refusal,omitempty"` // why it never will
}

// Empty reports whether the group began with no keys.
func (s *Takeover) Empty() bool { return s.LastIndex == 0 }

// ComesFrom reports whether the group was recovered from a cluster. The Takeover may be nil.
func (s *Takeover) ComesFrom(cluster string) bool {
	return s != nil && slices.Contains(s.Replaces, cluster)
}

// Compare orders candidates by how much of the log they have.
func (s *Takeover) Compare(other *Takeover) int {
	return cmp.Or(cmp.Compare(s.LastTerm, other.LastTerm), cmp.Compare(s.LastIndex, other.LastIndex))
}

// Own returns the node's own shard, as far as it is on the list.
func (p Place) Own() Shard {
	own, _ := p.Shards.Get(p.First)
	return own
}

// Candidate reports whether a node of this cluster must serve nothing yet. One that has
// won alone is a candidate again when it hears that there are other shards.
func (p Place) Candidate(cluster string) bool {
	return p.Takeover != nil && (!p.Takeover.Won || len(p.Shards) > 1 && p.Own().Generation.Cluster != cluster)
}

// Learn returns the place of a node of this cluster, once it has heard a list of shards.
func (p Place) Learn(cluster string, heard Shards, leaderOf int) (_ Place, changed bool) {
	had := p.Takeover == nil || p.Own().Generation.Cluster == cluster
	p.Shards, changed = p.Shards.Merge(heard, leaderOf)
	if g := p.Own().Generation; had && !g.Includes(cluster) {
		p.ReplacedBy, changed = g.Cluster, true
	}
	return p, changed
}
