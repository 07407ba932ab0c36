package board

import (
	"bytes"
	"slices"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
)

// A period is the entries between two resets. Its other maps are nil until they are needed.
type period struct {
	number  int64
	entries *skiplist.Map
	lapses  *skiplist.Map // with a lifetime: members, scored by when they go

	// These follow from the entries. Those of groups have no scores, and so are in
	// the order of their members, which begin with the group.
	tiers      *skiplist.Map // with dense ranks: each different score and subscore once
	grouped    *skiplist.Map // group sortKey:sortable tie arrival member
	groupTiers *skiplist.Map // with dense ranks: group sortKey:sortable tie
}

func (p *period) maps() [5]**skiplist.Map {
	return [...]**skiplist.Map{&p.entries, &p.lapses, &p.tiers, &p.grouped, &p.groupTiers}
}

func (p *period) size() (size int) {
	for _, m := range p.maps() {
		size += sizeOf(*m)
	}
	return size
}

// sizeOf counts an empty map for nothing, as a snapshot leaves it out.
func sizeOf(m *skiplist.Map) int {
	if m.Len() == 0 {
		return 0
	}
	return keyspace.MapSize(m)
}

func copyMap(m **skiplist.Map, how keyspace.Copying) {
	if *m != nil {
		*m = how.Map(*m)
	}
}

// include adds to a map that may not exist yet.
func include(m **skiplist.Map, seed uint64, score float64, member []byte) {
	if *m == nil {
		*m = skiplist.New(seed)
	}
	if place := (*m).Find(member); !place.Found || place.Score != score {
		place.Set(score, nil)
	}
}

// tierName names a score and subscore, in their order, after any group.
func tierName(group []byte, e entry) []byte {
	name := make([]byte, 0, 64)
	if group != nil {
		name = appendGroup(name, group)
	}
	return append(appendSortable(name, e.Score), e.tie()...)
}

func groupedName(group []byte, e entry) []byte {
	n := len(e.tie())
	return append(append(tierName(group, e), e.Value[n:n+arrivalBytes]...), e.Member...)
}

// before counts the members of a map without scores that are below name.
func before(m *skiplist.Map, name []byte) int {
	if m.Len() == 0 {
		return 0
	}
	return m.CountBefore(skiplist.Entry{Member: name})
}

// ahead counts the entries that are better in score and subscore.
func (p *period) ahead(e entry) int {
	return p.entries.CountBefore(skiplist.Entry{Score: e.Score, Value: e.tie()})
}

// index brings the other maps up to date with an entry that has come.
func (p *period) index(e entry, dense bool, seed uint64) {
	if dense {
		include(&p.tiers, seed, 0, tierName(nil, e))
	}
	for _, group := range e.details().groups {
		if include(&p.grouped, seed, 0, groupedName(group, e)); dense {
			include(&p.groupTiers, seed, 0, tierName(group, e))
		}
	}
}

// unindex does so with one that has gone.
func (p *period) unindex(e entry) {
	if p.tiers != nil {
		if next := p.ahead(e); next == p.entries.Len() || !entry(p.entries.At(next)).tiesWith(e) {
			p.tiers.Delete(tierName(nil, e))
		}
	}
	if p.grouped == nil {
		return
	}
	for _, group := range e.details().groups {
		if p.grouped.Delete(groupedName(group, e)); p.groupTiers == nil {
			continue
		}
		tier := tierName(group, e)
		if next := before(p.grouped, tier); next == p.grouped.Len() || !bytes.HasPrefix(p.grouped.At(next).Member, tier) {
			p.groupTiers.Delete(tier)
		}
	}
}

// reindex makes the maps that follow from the entries anew.
func (p *period) reindex(dense bool, seed uint64) {
	p.tiers, p.grouped, p.groupTiers = nil, nil, nil
	for e := range p.entries.All() {
		p.index(entry(e), dense, seed)
	}
}

// set gives a member, which may have an entry at that place, another.
func (p *period) set(place *skiplist.Place, member []byte, key float64, d details, dense bool, seed uint64) {
	old, indexed := entry(place.Entry), place.Found && (p.tiers != nil || p.grouped != nil)
	value := d.appendTo(make([]byte, 0, 64))
	if indexed {
		old.Value = slices.Clone(old.Value)
	}
	if place.Set(key, value); indexed {
		p.unindex(old)
	}
	if dense || len(d.groups) > 0 {
		p.index(entry{Score: key, Member: member, Value: value}, dense, seed)
	}
}

// remove is safe on a period that has no entries.
func (p *period) remove(member []byte) bool {
	place := p.entries.Find(member)
	old := entry(place.Entry)
	if !place.Delete() {
		return false
	}
	p.unindex(old)
	p.lapses.Delete(member)
	return true
}

// lapse removes entries whose lifetime is over, up to budget, and returns its work.
func (p *period) lapse(now int64, budget int, dense bool, seed uint64) (work int) {
	over := p.lapses.CountThrough(float64(now))
	left := p.lapses.Len() - over
	if over <= left || left > budget {
		for range min(over, budget) {
			p.remove(p.lapses.At(0).Member)
		}
		return min(over, budget)
	}
	// When most go together, it is less work to keep the others.
	kept := period{number: p.number, entries: skiplist.New(seed)}
	for lapse := range p.lapses.Range(over, over+left, false) {
		kept.entries.Put(p.entries.Find(lapse.Member).Entry)
		include(&kept.lapses, seed, lapse.Score, lapse.Member)
	}
	kept.reindex(dense, seed)
	*p = kept
	return left + 1
}
