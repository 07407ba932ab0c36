package cluster

import (
	"cmp"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/internal/wire"
)

const (
	gazetteBytes = 8 << 20
	editionBytes = 1 << 20 // unless one entry's news is more
)

// A gazette holds what the latest entries have published, and the keys that they have filled,
// for the subscribers and blocked clients of other shards. It goes by the index, so a reader
// can go on with another replica.
type gazette struct {
	posted wait.Signal

	mu    sync.Mutex
	items []item
	bytes int
	// These are the last entries whose news of each kind may be gone.
	lostKeys, lostMessages uint64
}

// An item is the news of one entry.
type item struct {
	index    uint64
	keys     []fsm.Key
	messages []fsm.Message
}

func (it item) size() int {
	const perThing = 64
	size := perThing * (1 + len(it.keys) + len(it.messages))
	for _, key := range it.keys {
		size += len(key.Name)
	}
	for _, m := range it.messages {
		size += len(m.Channel) + len(m.Payload)
	}
	return size
}

// reporter returns what takes the news of an entry: this node's listener, and the gazette
// if there is another shard to tell.
func (m *machine) reporter(index uint64) func([]fsm.Key, []fsm.Message) {
	sharded := m.state.Slots() != slot.All
	return func(keys []fsm.Key, messages []fsm.Message) {
		if len(messages) > 0 {
			m.published(index, messages)
		}
		if sharded && len(keys)+len(messages) > 0 {
			m.gazette.post(item{index, keys, messages})
		}
	}
}

func (g *gazette) post(it item) {
	defer g.posted.Broadcast()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.items, g.bytes = append(g.items, it), g.bytes+it.size()
	for g.bytes > gazetteBytes && g.bytes-g.items[0].size() > gazetteBytes {
		old := g.items[0]
		if g.lostKeys = old.index; len(old.messages) > 0 {
			g.lostMessages = old.index
		}
		g.items[0], g.items, g.bytes = item{}, g.items[1:], g.bytes-old.size()
	}
}

// restart forgets all news up to an index.
func (g *gazette) restart(index uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.items, g.bytes, g.lostKeys, g.lostMessages = nil, 0, index, index
}

// An edition is the news of the entries after some index, and up to through.
type edition struct {
	through, lostKeys, lostMessages uint64
	more                            bool // it was cut short
	items                           []item
}

// since returns the news after an index. All of it must be posted, up to applied.
func (g *gazette) since(after, applied uint64, withKeys bool) edition {
	g.mu.Lock()
	defer g.mu.Unlock()
	e, size := edition{through: applied, lostKeys: g.lostKeys, lostMessages: g.lostMessages}, 0
	first, _ := slices.BinarySearchFunc(g.items, after+1, func(it item, index uint64) int { return cmp.Compare(it.index, index) })
	for _, it := range g.items[first:] {
		if e.more = size > editionBytes; e.more {
			e.through = it.index - 1
			break
		}
		if e.through = max(e.through, it.index); !withKeys {
			it.keys = nil
		}
		if len(it.keys)+len(it.messages) > 0 {
			e.items, size = append(e.items, it), size+it.size()
		}
	}
	return e
}

func (e edition) encode() []byte {
	data := encodeNumbers(e.through, e.lostKeys, e.lostMessages, bit(e.more))
	for _, it := range e.items {
		data = binary.AppendUvarint(binary.AppendUvarint(data, it.index), uint64(len(it.keys)))
		for _, key := range it.keys {
			data = wire.AppendBytes(append(data, byte(key.DB)), []byte(key.Name))
		}
		data = binary.AppendUvarint(data, uint64(len(it.messages)))
		for _, m := range it.messages {
			data = wire.AppendBytes(wire.AppendBytes(append(data, byte(bit(m.Sharded))), m.Channel), m.Payload)
		}
	}
	return data
}

func decodeEdition(data []byte) (edition, error) {
	d := wire.NewDecoder(data)
	e := edition{through: d.Uint64(), lostKeys: d.Uint64(), lostMessages: d.Uint64(), more: d.Uint64() != 0}
	for d.More() {
		it := item{index: d.Uvarint()}
		for range d.Count() {
			it.keys = append(it.keys, fsm.Key{DB: int(d.Byte()), Name: string(d.Bytes())})
		}
		for range d.Count() {
			it.messages = append(it.messages, fsm.Message{Sharded: d.Byte() != 0, Channel: d.Bytes(), Payload: d.Bytes()})
		}
		e.items = append(e.items, it)
	}
	return e, d.Err()
}
