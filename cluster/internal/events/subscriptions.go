package events

import (
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/zraft/zraft/internal/wire"
)

// A filter goes with each request, so it is kept small. With more than this, a node gets every message.
const (
	maxChannels    = 1024
	maxPrefixes    = 32
	maxPrefixBytes = 32
)

// Subscriptions are what the clients of a node listen to. Followers fetch only the messages that may be for
// one of them. The zero value is ready, and wants every message until Begin.
type Subscriptions struct {
	mu       sync.Mutex
	begun    bool
	channels map[uint16]int // counts those with each hash
	prefixes map[string]int // counts the patterns that begin with each
	version  uint64
	cached   *filter // or nil
}

// Begin has only what is added count.
func (s *Subscriptions) Begin() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.begun {
		s.begun, s.channels, s.prefixes, s.cached = true, map[uint16]int{}, map[string]int{}, nil
	}
}

// Add adds a channel or a pattern, until it has been removed as often.
func (s *Subscriptions) Add(name string, pattern bool) { s.change(name, pattern, 1) }

// Remove undoes one Add.
func (s *Subscriptions) Remove(name string, pattern bool) { s.change(name, pattern, -1) }

func (s *Subscriptions) change(name string, pattern bool, by int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var changed bool
	if pattern {
		changed = count(s.prefixes, literalPrefix(name), by)
	} else {
		changed = count(s.channels, hashOf([]byte(name)), by)
	}
	if changed {
		s.cached = nil
	}
	if changed && by > 0 {
		s.version++
	}
}

// count reports whether the key has come or gone.
func count[Key uint16 | string](counts map[Key]int, key Key, by int) bool {
	if counts[key] += by; counts[key] == 0 {
		delete(counts, key)
		return true
	}
	return counts[key] == by
}

func hashOf(channel []byte) uint16 { return uint16(wire.Checksum(0, channel)) }

// literalPrefix returns what every channel that a pattern matches begins with.
func literalPrefix(pattern string) string {
	pattern = pattern[:min(len(pattern), maxPrefixBytes)]
	if end := strings.IndexAny(pattern, `*?[\`); end >= 0 {
		pattern = pattern[:end]
	}
	return strings.Clone(pattern)
}

func (s *Subscriptions) filter() filter {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cached == nil {
		s.cached = &filter{version: s.version, narrow: s.begun && len(s.channels) <= maxChannels && len(s.prefixes) <= maxPrefixes}
		if s.cached.narrow {
			s.cached.channels, s.cached.prefixes = slices.Sorted(maps.Keys(s.channels)), slices.Sorted(maps.Keys(s.prefixes))
		}
	}
	return *s.cached
}

// A filter passes every message that a node's subscriptions are for, and few others. The zero value passes all.
type filter struct {
	version  uint64 // rises whenever it comes to pass more
	narrow   bool
	channels []uint16 // sorted
	prefixes []string
}

func (f filter) passesNone() bool { return f.narrow && len(f.channels)+len(f.prefixes) == 0 }

func (f filter) passes(channel []byte) bool {
	if _, found := slices.BinarySearch(f.channels, hashOf(channel)); found || !f.narrow {
		return true
	}
	return slices.ContainsFunc(f.prefixes, func(p string) bool { return len(channel) >= len(p) && string(channel[:len(p)]) == p })
}

func (f filter) append(dst []byte) []byte {
	dst = binary.AppendUvarint(append(binary.AppendUvarint(dst, f.version), wire.Bit(f.narrow)), uint64(len(f.channels)))
	for _, hash := range f.channels {
		dst = binary.BigEndian.AppendUint16(dst, hash)
	}
	for _, prefix := range f.prefixes {
		dst = wire.AppendBytes(dst, []byte(prefix))
	}
	return dst
}

func decodeFilter(d *wire.Decoder) filter {
	f := filter{version: d.Uvarint(), narrow: d.Byte() != 0}
	for range d.Count() {
		f.channels = append(f.channels, uint16(d.Byte())<<8|uint16(d.Byte()))
	}
	for d.More() {
		f.prefixes = append(f.prefixes, string(d.Bytes()))
	}
	return f
}
