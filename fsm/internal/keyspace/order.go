package keyspace

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm/internal/hashtable"
)

// Keys are in the order of their hashes, and a cursor is the hash at which a scan
// goes on. Hashes are keyed by the replicated seed, so a cursor means the same on
// every replica, and nothing that happens to other keys can make a scan miss one.

func (db *database) page(buf []hashtable.Slot[*Object], cursor uint32, count int) ([]hashtable.Slot[*Object], uint32) {
	slots, next := db.keys.Scan(buf, cursor, count)
	slices.SortFunc(slots, func(a, b hashtable.Slot[*Object]) int {
		if a.Hash != b.Hash {
			return cmp.Compare(a.Hash, b.Hash)
		}
		return strings.Compare(a.Value.Key(), b.Value.Key())
	})
	return slots, next
}

func (db *database) from(cursor uint32) iter.Seq[*Object] {
	return func(yield func(*Object) bool) {
		var slots []hashtable.Slot[*Object]
		for count := 1; ; count = min(count*4, 1024) {
			slots, cursor = db.page(slots, cursor, count)
			for _, slot := range slots {
				if !yield(slot.Value) {
					return
				}
			}
			if cursor == 0 {
				return
			}
		}
	}
}
