package hashtable

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func sorted(slots []Slot[int]) []Slot[int] {
	return slices.SortedFunc(slices.Values(slots), func(a, b Slot[int]) int {
		return cmp.Or(cmp.Compare(a.Hash, b.Hash), cmp.Compare(a.Value, b.Value))
	})
}

func checkHolds(t *rapid.T, table *Table[int], want []Slot[int], page int) {
	var got []Slot[int]
	for cursor := uint32(0); ; {
		slots, next := table.Scan(nil, cursor, page)
		if len(slots) > page && slots[page-1].Hash != slots[len(slots)-1].Hash || len(slots) < page && next != 0 {
			t.Fatalf("Scan(%d, %d) returned %d slots", cursor, page, len(slots))
		}
		got = append(got, slots...)
		if cursor = next; cursor == 0 {
			break
		}
	}
	if table.Len() != len(want) || !slices.Equal(sorted(got), sorted(want)) {
		t.Fatalf("Len is %d and a scan gives %d slots, want %d", table.Len(), len(got), len(want))
	}
	for _, slot := range want {
		if !slices.Contains(slices.Collect(table.Find(slot.Hash)), slot.Value) {
			t.Fatalf("Find misses %v", slot)
		}
	}
}

func TestAgreesWithASlice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		// Forced bits make hashes collide, and crowd the ends of segments.
		crowd := rapid.SampledFrom([]uint32{1, 1, 0x00ffffff, 0x0f00ffff}).Draw(t, "crowd")
		page := rapid.IntRange(1, 2000).Draw(t, "page")
		var table, clone Table[int]
		var model, cloned []Slot[int]
		for range 6 {
			for range rng.IntN(1500) {
				slot := Slot[int]{rng.Uint32() | crowd, rng.Int()}
				table.Insert(slot.Hash, slot.Value)
				model = append(model, slot)
			}
			if rng.IntN(3) == 0 {
				clone, cloned = table.Clone(), slices.Clone(model)
			}
			for range rng.IntN(len(model) + 1) {
				last := len(model) - 1
				i := rng.IntN(len(model))
				if rng.IntN(4) == 0 {
					table.Replace(model[i].Hash, model[i].Value, i)
					model[i].Value = i
					continue
				}
				table.Delete(model[i].Hash, model[i].Value)
				model[i] = model[last]
				model = model[:last]
			}
		}
		checkHolds(t, &table, model, page)
		checkHolds(t, &clone, cloned, page)
	})
}

func TestEqualHashesDoNotBlowUpTheDirectory(t *testing.T) {
	var table Table[int]
	for i := range 5000 {
		table.Insert(42, i)
	}
	if len(table.dir) > 256 {
		t.Errorf("directory has %d entries for 5000 values", len(table.dir))
	}
}
