package skiplist

import (
	"encoding/binary"
	"slices"
	"unsafe"
)

// NewName returns a copy of p that PutName can file in any number of maps. They all share a long
// one, which lies in an allocation that is its record.
func NewName(p []byte) string {
	if len(p) <= maxHashedBytes {
		return string(p)
	}
	record := appendRecord(make([]byte, 0, binary.MaxVarintLen32+len(p)), Entry{Member: p})
	return unsafe.String(&record[len(record)-len(p)], len(p))
}

// PutName is like Put, for a member without a value. The name must be a whole result of NewName.
func (m *Map) PutName(score float64, name string) {
	member := unsafe.Slice(unsafe.StringData(name), len(name))
	p := m.Find(member)
	if p.Set(score, nil); len(name) <= maxHashedBytes {
		return
	}
	if p = m.Find(member); m.small() {
		m.only.share(p.position, member)
		return
	}
	var way path
	m.many.seek(p.Entry, &way)
	m.many.writable(way.node[0]).share(p.position, member)
	if id := way.node[0]; id != head && p.position == 0 { // whose floor may have the copy
		m.many.renewFloor(&way)
	}
}

// share puts the record of a name in the place of its copy at position i.
func (b *block) share(i int, name []byte) {
	large := slices.Clone(*b.large)
	record := &large[b.slots[i].offset()-apart].bytes
	start := unsafe.Add(unsafe.Pointer(&name[0]), len(name)-len(*record))
	*record, b.large = unsafe.Slice((*byte)(start), len(*record)), &large
}
