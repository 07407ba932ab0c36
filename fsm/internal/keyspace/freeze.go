package keyspace

import "sync/atomic"

// Freeze returns a copy for Encode that later writes do not disturb. It copies one
// pointer for every few hundred keys, and no key or member. It counts as a write.
func (s *Space) Freeze() *Space {
	frozen := &Space{seed: s.seed, clock: s.clock, version: s.version, births: s.births.clone(), leaps: s.leaps, owned: s.owned, placed: s.placed}
	s.share(frozen)
	return frozen
}

// share gives another space this one's objects, which are copied before they change.
func (s *Space) share(with *Space) {
	s.epoch++
	for i := range s.dbs {
		with.dbs[i].keys = s.dbs[i].keys.Clone()
	}
}

// Excerpt returns a copy for reading that later writes do not disturb. It has the
// named keys. If everything is set it has the others too, though not for finding
// members by name, and can tell watchers what has changed. It may run beside readers, but not beside another Excerpt.
func (s *Space) Excerpt(named map[Key]bool, everything bool) *Space {
	part := &Space{seed: s.seed, clock: s.clock, owned: s.owned, placed: s.placed}
	if everything {
		s.share(part)
		part.births = s.births.clone()
		for i := range s.dbs {
			part.dbs[i].deadlines = s.dbs[i].deadlines.Clone()
		}
	}
	for key := range named {
		name, keys := []byte(key.Name), &part.dbs[key.DB].keys
		if o := s.stored(key.DB, name); o != nil && everything {
			keys.Replace(s.hash(name), o, o.copy(Independent))
		} else if o != nil {
			keys.Insert(s.hash(name), o.copy(Independent))
		}
	}
	return part
}

// Pin lets the latest Excerpt find members by name in all of its keys, until unpin is
// called. First changes to keys cost more meanwhile. It may run when Excerpt may.
func (s *Space) Pin() (unpin func()) {
	if s.pins == nil {
		s.pins = new(atomic.Int32)
	}
	pins := s.pins
	pins.Add(1)
	return func() { pins.Add(-1) }
}
