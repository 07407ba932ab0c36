package fsm

import "github.com/zraft/zraft/internal/command"

// Stats describes the data on one replica.
type Stats struct {
	Bytes       int // an estimate of the memory that keys and values take
	ExpiredKeys int // freed by expiry since the process started
	Databases   []DatabaseStats
}

// DatabaseStats describes a database that has keys.
type DatabaseStats struct {
	Index        int
	Keys         int
	ExpiringKeys int
	MeanTTL      int64 // in milliseconds, from a sample of the expiring keys
}

// Bytes returns Stats().Bytes, cheaply.
func (s *State) Bytes() int { return int(s.bytes.Load()) }

// Scripts counts those that are stored.
func (s *State) Scripts() int { return s.scripts.Len() }

// Keys counts those in all databases, with any that have yet to be freed.
func (s *State) Keys() int { return int(s.keys.Load()) }

// measure refreshes what can be read without the lock.
func (s *State) measure() {
	s.bytes.Store(int64(s.space.Size()))
	s.keys.Store(int64(s.space.Len()))
	s.clock.Store(s.space.Clock())
	s.rules.Store(s.space.Placement().Rules)
	if s.sweeping.Store(s.space.Sweeping()); s.space.Slots() != s.Slots() {
		s.slots.Store(new(s.space.Slots()))
	}
}

// Stats describes the data at time now.
func (s *State) Stats(now int64) Stats {
	s.mu.RLock()
	defer s.mu.RUnlock()
	stats := Stats{Bytes: s.Bytes(), ExpiredKeys: s.space.Expired()}
	for i := range command.Databases {
		d := DatabaseStats{Index: i}
		d.Keys, d.ExpiringKeys, d.MeanTTL = s.space.CountKeys(i, now)
		if d.Keys > 0 {
			stats.Databases = append(stats.Databases, d)
		}
	}
	return stats
}
