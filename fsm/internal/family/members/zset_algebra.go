package members

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"iter"
	"slices"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/hashtable"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
)

// steps returns the work in evaluating op.
func (m *combination) steps(op setOperation) (total int) {
	first := m.inputs[0].set
	if op == intersection {
		first = slices.MinFunc(m.inputs, bySize).set
	}
	for _, in := range m.inputs {
		if op == union || op == difference && in.set.Len() < first.Len() {
			total += handler.Visiting(in.set)
		} else {
			total += handler.Visiting(first)
		}
	}
	return total
}

func bySize(a, b input) int { return cmp.Compare(a.set.Len(), b.set.Len()) }

// smallestFirst puts the inputs in the order in which Redis adds up their
// scores. Floating-point sums depend on it.
func (m *combination) smallestFirst() []input {
	slices.SortStableFunc(m.inputs, bySize)
	return m.inputs
}

// A tally is the members of a result, while it is worked out. It takes about as
// much memory as a sorted set of them would.
type tally struct {
	members []scored
	index   hashtable.Table[uint32] // their places, if they are to be found by name
	seed    maphash.Seed            // which decides no order
	size    int                     // of that sorted set
	room    func(*tally) error
}

type scored struct {
	score  float64
	member []byte // in an input
}

func (t *tally) add(member []byte, score float64) error {
	t.members, t.size = append(t.members, scored{score, member}), t.size+keyspace.PerEntry+len(member)
	return t.room(t)
}

// place finds a member, or adds it. It returns nil if the member is new.
func (t *tally) place(member []byte, score float64) (*scored, error) {
	hash := hashtable.Fold(maphash.Bytes(t.seed, member))
	for i := range t.index.Find(hash) {
		if bytes.Equal(t.members[i].member, member) {
			return &t.members[i], nil
		}
	}
	t.index.Insert(hash, uint32(len(t.members)))
	return nil, t.add(member, score)
}

// inOrder yields the members as a sorted set has them.
func (t *tally) inOrder() iter.Seq[skiplist.Entry] {
	t.index = hashtable.Table[uint32]{}
	slices.SortFunc(t.members, func(a, b scored) int {
		if a.score != b.score {
			return cmp.Compare(a.score, b.score)
		}
		return bytes.Compare(a.member, b.member)
	})
	return t.asFound()
}

func (t *tally) asFound() iter.Seq[skiplist.Entry] {
	return func(yield func(skiplist.Entry) bool) {
		for _, s := range t.members {
			if !yield(skiplist.Entry{Score: s.score, Member: s.member}) {
				return
			}
		}
	}
}

// evaluate works out op. It gives up as soon as room objects to the result's size.
func (m *combination) evaluate(op setOperation, room func(*tally) error) (*tally, error) {
	t, members := &tally{seed: maphash.MakeSeed(), room: room}, m.intersection
	switch op {
	case union:
		return t, m.union(t)
	case difference:
		members = m.difference
	case intersection:
	}
	for e := range members {
		if err := t.add(e.Member, e.Score); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (m *combination) union(t *tally) error {
	for _, in := range m.smallestFirst() {
		for e := range in.set.All() {
			score := zeroIfNaN(in.score(e))
			if seen, err := t.place(e.Member, score); err != nil {
				return err
			} else if seen != nil {
				seen.score = m.aggregate(seen.score, score)
			}
		}
	}
	return nil
}

func (m *combination) intersection(yield func(skiplist.Entry) bool) {
	inputs := m.smallestFirst()
members:
	for e := range inputs[0].set.All() {
		score := zeroIfNaN(inputs[0].score(e))
		for _, in := range inputs[1:] {
			p := in.set.Find(e.Member)
			if !p.Found {
				continue members
			}
			score = m.aggregate(score, in.score(p.Entry))
		}
		if !yield(skiplist.Entry{Score: score, Member: e.Member}) {
			return
		}
	}
}

func (m *combination) difference(yield func(skiplist.Entry) bool) {
	// Each further input costs the smaller of its size and the first one's.
	first := m.inputs[0]
	dropped := make([]bool, first.set.Len()) // by rank
	var larger []*skiplist.Map
	for _, in := range m.inputs[1:] {
		if in.set.Len() >= first.set.Len() {
			larger = append(larger, in.set)
			continue
		}
		for e := range in.set.All() {
			if p := first.set.Find(e.Member); p.Found {
				dropped[p.Rank()] = true
			}
		}
	}
	rank := 0
	for e := range first.set.All() {
		holds := func(set *skiplist.Map) bool { return set.Find(e.Member).Found }
		if !dropped[rank] && !slices.ContainsFunc(larger, holds) && !yield(skiplist.Entry{Score: first.score(e), Member: e.Member}) {
			return
		}
		rank++
	}
}
