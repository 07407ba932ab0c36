package keyspace

import (
	"github.com/zraft/zraft/internal/placement"
)

// Placement returns the rules that give each key its slot.
func (s *Space) Placement() placement.State { return s.placed }

// Placement is as for a Space.
func (a *Access) Placement() placement.State { return a.space.placed }

// Place sets the rules. In a sharded space they must move no key, unless all keys are being replaced.
func (a *Access) Place(state placement.State) { a.space.placed = state }

// A Placer checks the keys of a space against other rules. It is a placement.Shard.
type Placer struct {
	*Access
	// Work is told of each key that it looks at. Once that reports false, Misplaced gives up with that key.
	Work func(key string) (more bool)
}

// Misplaced returns a key whose slot these rules would change.
func (p *Placer) Misplaced(rules *placement.Rules) (db int, key string, found bool) {
	p.eachAffected(rules, func(in int, o *Object, slot int) (keep, more bool) {
		db, key, found = in, o.Key(), !p.Work(o.Key()) || slot != p.space.slotOf(in, o)
		return true, !found
	})
	return db, key, found
}

// DropMisplaced deletes the keys that these rules give to other shards.
func (p *Placer) DropMisplaced(rules *placement.Rules) {
	p.eachAffected(rules, func(_ int, _ *Object, slot int) (keep, more bool) { return p.Slots().Has(slot), true })
}

// eachAffected visits the keys that the rules may move, with the slots that those give them. It frees
// strays on its way, since other rules could bring them back.
func (p *Placer) eachAffected(rules *placement.Rules, visit func(db int, o *Object, slot int) (keep, more bool)) {
	s, more := p.space, p.Sharded()
	for db := range s.placed.Rules.Diff(rules).All() {
		var dropped []*Object
		for o := range s.dbs[db].from(0) {
			if !more {
				break
			} else if o.expiredBy(s.clock) { // which other replicas may have freed
				continue
			}
			keep := !s.isStray(db, o)
			if keep {
				keep, more = visit(db, o, rules.Slot(db, []byte(o.Key())))
			}
			if !keep {
				dropped = append(dropped, o)
			}
		}
		for _, o := range dropped {
			s.unlink(db, o)
		}
	}
}

// Holds reports whether a database has keys, expired or not.
func (s *Space) Holds(db int) bool { return s.dbs[db].keys.Len() > 0 }
