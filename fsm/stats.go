package fsm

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

// measure refreshes what Bytes returns.
func (s *State) measure() { s.bytes.Store(int64(s.size())) }

// Stats describes the data at time now.
func (s *State) Stats(now int64) Stats {
	s.mu.RLock()
	defer s.mu.RUnlock()
	stats := Stats{Bytes: s.Bytes(), ExpiredKeys: s.expired}
	for i := range s.dbs {
		db := &s.dbs[i]
		expired := db.expiredBy(s.clock)
		d := DatabaseStats{Index: i, Keys: db.keys.Len() - expired, ExpiringKeys: db.deadlines.Len() - expired}
		samples := min(d.ExpiringKeys, 32)
		for j := range samples {
			deadline := db.deadlines.At(expired + (2*j+1)*d.ExpiringKeys/(2*samples)).Score
			d.MeanTTL += max(int64(min(deadline, 1<<62))-now, 0) / int64(samples)
		}
		if d.Keys > 0 {
			stats.Databases = append(stats.Databases, d)
		}
	}
	return stats
}
