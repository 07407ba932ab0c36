package skiplist

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/zraft/zraft/internal/resp/resptest"
)

// A model is the plain sorted slice that a Map must agree with.
type model []Entry

func (m model) rank(member []byte) int {
	return slices.IndexFunc(m, func(e Entry) bool { return bytes.Equal(e.Member, member) })
}

func (m model) without(member []byte) model {
	if i := m.rank(member); i >= 0 {
		return slices.Delete(m, i, i+1)
	}
	return m
}

func (m model) with(e Entry) model {
	m = m.without(e.Member)
	i, _ := slices.BinarySearchFunc(m, e, Entry.Compare)
	return slices.Insert(m, i, e)
}

func (m model) slice(start, stop int, reverse bool) []Entry {
	part := slices.Clone(m[start:stop])
	if reverse {
		slices.Reverse(part)
	}
	return part
}

func same(a, b []Entry) bool {
	return slices.EqualFunc(a, b, func(a, b Entry) bool { return a.Compare(b) == 0 })
}

func scanAll(l *Map, page int) (all []Entry) {
	for cursor := uint32(0); ; {
		entries, next := l.Scan(cursor, page)
		all = append(all, entries...)
		if cursor = next; cursor == 0 {
			return all
		}
	}
}

func checkAgrees(t *rapid.T, l *Map, m model) {
	if l.Len() != len(m) || !same(slices.Collect(l.All()), m) {
		t.Fatalf("list of %d entries differs from model of %d", l.Len(), len(m))
	}
	if !same(slices.SortedFunc(slices.Values(scanAll(l, 50)), Entry.Compare), m) {
		t.Fatal("a scan differs from the model")
	}
	size, below := 0, 0
	for i, e := range m {
		if i%37 == 0 && (l.BytesIn(0, i) != size || l.BytesIn(i, len(m)) != l.Bytes()-size) {
			t.Fatalf("BytesIn(0, %d) = %d, want %d", i, l.BytesIn(0, i), size)
		}
		size += len(appendRecord(nil, e))
		if e.Score != m[below].Score {
			if got := l.CountThrough(m[below].Score); got != i {
				t.Fatalf("CountThrough(%v) = %d, want %d", m[below].Score, got, i)
			}
			below = i
		}
		p := l.Find(e.Member)
		if !p.Found || p.Compare(e) != 0 || p.Rank() != i || l.At(i).Compare(e) != 0 ||
			l.CountBefore(e) != i || l.CountBelow(e.Score) != below {
			t.Fatalf("lookups of rank %d disagree with the model", i)
		}
	}
	if l.Bytes() != size {
		t.Fatalf("Bytes = %d, want %d", l.Bytes(), size)
	}
}

func TestAgreesWithASortedSlice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		members := rapid.SampledFrom([]int{10, 300, 3000}).Draw(t, "members")
		scores := rapid.SampledFrom([]int{1, 5, 1 << 20}).Draw(t, "scores")
		member := func() []byte { return strconv.AppendInt(nil, int64(rng.IntN(members)), 36) }
		entry := func() Entry {
			e := Entry{Score: float64(rng.IntN(scores)), Member: member()}
			switch rng.IntN(200) {
			case 0:
				e.Score = math.Inf(rng.IntN(2) - 1)
			case 1:
				e.Value = make([]byte, rng.IntN(2*maxBlockBytes))
			case 2, 3, 4:
				e.Value = member()
			}
			return e
		}

		l, m := New(rng.Uint64()), model{}
		span := func() (start, stop int, reverse bool) {
			start = rng.IntN(len(m) + 1)
			return start, start + rng.IntN(len(m)-start+1), rng.IntN(2) == 0
		}
		type view struct {
			View
			want []Entry
		}
		var views []view
		clones, retired := map[*Map]model{}, map[*Map]model{}

		t.Repeat(map[string]func(*rapid.T){
			"put": func(*rapid.T) {
				for range rng.IntN(600) {
					e := entry()
					l.Put(e)
					m = m.with(e)
				}
			},
			"delete": func(t *rapid.T) {
				for range rng.IntN(600) {
					gone := member()
					if got, want := l.Delete(gone), m.rank(gone) >= 0; got != want {
						t.Fatalf("Delete(%q) = %v", gone, got)
					}
					m = m.without(gone)
				}
			},
			"delete range": func(*rapid.T) {
				start, stop, all := span()
				if all && rng.IntN(4) == 0 {
					start, stop = 0, len(m)
				}
				l.DeleteRange(start, stop)
				m = slices.Delete(m, start, stop)
			},
			"range": func(t *rapid.T) {
				start, stop, reverse := span()
				if !same(slices.Collect(l.Range(start, stop, reverse)), m.slice(start, stop, reverse)) {
					t.Fatalf("Range(%d, %d, %v) differs", start, stop, reverse)
				}
			},
			"freeze": func(*rapid.T) {
				start, stop, reverse := span()
				views = append(views, view{l.Freeze(start, stop, reverse), m.slice(start, stop, reverse)})
			},
			"succeed": func(*rapid.T) {
				retired[l] = slices.Clone(m)
				l = l.Successor()
			},
			"clone": func(*rapid.T) {
				other := l.Clone()
				if rng.IntN(2) == 0 {
					l, other = other, l
				}
				e := entry()
				other.Put(e)
				clones[other] = slices.Clone(m).with(e)
			},
		})

		checkAgrees(t, l, m)
		for clone, want := range clones {
			checkAgrees(t, clone, want)
		}
		for old, want := range retired {
			if !same(slices.Collect(old.All()), want) {
				t.Fatal("a list changed after it had a successor")
			}
		}
		for _, v := range views {
			if !same(slices.Collect(v.All()), v.want) {
				t.Fatal("a frozen view changed")
			}
			for i, want := range v.want {
				if v.At(i).Compare(want) != 0 {
					t.Fatalf("entry %d of a frozen view differs", i)
				}
			}
		}
	})
}

func numbered(i int) []byte { return fmt.Appendf(nil, "m:%012d", i) }

func TestScanOrderIgnoresLayout(t *testing.T) {
	const n = 200_000 // enough for several members to share a hash
	up, down := New(7), New(7)
	for i := range n {
		up.Put(Entry{Member: numbered(i)})
		down.Put(Entry{Member: numbered(n - 1 - i)})
	}
	if a, b := scanAll(up, 10), scanAll(down, 1000); len(a) != n || !same(a, b) {
		t.Errorf("scans of %d and %d entries differ, want the same %d", len(a), len(b), n)
	}
}

func TestSpaceIsReused(t *testing.T) {
	l := New(1)
	const window = 5000
	for i := range 40 * window {
		l.Put(Entry{Score: float64(i), Member: numbered(i)})
		l.Delete(numbered(i - window))
	}
	held := 0
	for i := range nodeID(l.many.nodes.count) {
		held += cap(l.many.nodes.at(i).arena)
	}
	if held > 2*l.Bytes() || l.many.nodes.count > window/16 {
		t.Errorf("%d live bytes hold %d arena bytes and %d nodes", l.Bytes(), held, l.many.nodes.count)
	}
	if l.DeleteRange(3, l.Len()); !l.small() {
		t.Error("three entries still have towers")
	}
}

func TestZeroLosesItsSign(t *testing.T) {
	l := New(1)
	l.Put(Entry{Score: math.Copysign(0, -1)})
	if math.Signbit(l.At(0).Score) {
		t.Error("stored -0")
	}
}

func BenchmarkPut(b *testing.B) {
	for _, n := range []int{10_000, 1_000_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			l, rng := New(1), rand.New(rand.NewPCG(1, 1))
			for i := range n {
				l.Put(Entry{Score: rng.Float64(), Member: numbered(i)})
			}
			var member []byte
			for b.Loop() {
				member = fmt.Appendf(member[:0], "m:%012d", rng.IntN(n))
				l.Put(Entry{Score: rng.Float64(), Member: member})
			}
		})
	}
}

func TestALargeMemberIsNeverCopiedForItsNeighbours(t *testing.T) {
	l, large := New(1), bytes.Repeat([]byte("m"), 8<<20)
	l.Put(Entry{Score: 1, Member: large})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for i := range 600 {
		small := Entry{Score: float64(i % 3), Member: []byte{"az"[i%2]}}
		l.Put(small)
		l.Delete(small.Member)
	}
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > uint64(len(large)) || !l.Find(large).Found {
		t.Errorf("small writes allocated %d bytes", allocated)
	}
}

func TestLoadIsLikePut(t *testing.T) {
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	loaded, put := New(1), New(1)
	for next := 0; next < 20_000; {
		entries := make([]Entry, 1+rng.IntN(WarmSize))
		for i := range entries {
			score, member := next/3, next
			if next++; rng.IntN(50) == 0 {
				score = rng.IntN(next)
			} else if rng.IntN(200) == 0 {
				member = rng.IntN(next)
			}
			entries[i] = Entry{Score: float64(score), Member: []byte(strconv.Itoa(member))}
			put.Put(entries[i])
		}
		loaded.Load(entries)
	}
	for rank, e := range slices.Collect(put.All()) {
		if p := loaded.Find(e.Member); !p.Found || p.Compare(e) != 0 || p.Rank() != rank || loaded.Len() != put.Len() {
			t.Fatalf("%s is not at rank %d", e.Member, rank)
		}
	}
}
