package skiplist

import (
	"bytes"
	"fmt"
	"testing"
)

// A member whose bytes are changed behind the map's back is lost to it as soon as it is hashed again.
func TestALongMemberIsHashedOnlyOnce(t *testing.T) {
	for _, size := range []int{maxHashedBytes + 1, 8 << 20} {
		m := New(1)
		m.Put(Entry{Score: 500, Member: bytes.Repeat([]byte("x"), size)})
		m.At(0).Member[0]++
		for i := range 1000 { // which splits its block, and files it under another
			m.Put(Entry{Score: float64(i), Member: fmt.Append(nil, i)})
		}
		if entries, _ := m.Scan(0, 2000); len(entries) != 1001 {
			t.Errorf("a scan meets %d members", len(entries))
		}
		if m.DeleteRange(1, 1000); m.Len() != 2 {
			t.Errorf("%d members are left", m.Len())
		}
	}
}

func TestAnEntryThatComesAndGoesAtTheEndCopiesNoBlock(t *testing.T) {
	m, last := New(1), Entry{Score: 1e9, Member: []byte("last")}
	for i := range 2 * (maxBlockEntries - 1) {
		m.Put(Entry{Score: float64(i), Member: fmt.Append(nil, i)})
	}
	for range maxBlockEntries { // so that some round meets a full block
		m.Put(Entry{Score: float64(m.Len()), Member: fmt.Append(nil, m.Len())})
		if allocations := testing.AllocsPerRun(50, func() { m.Put(last); m.Delete(last.Member) }); allocations > 1 {
			t.Fatalf("with %d members, each round allocates %v times", m.Len(), allocations)
		}
	}
}
