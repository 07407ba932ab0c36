package cluster

import (
	"encoding/binary"
	"fmt"

	"github.com/zraft/zraft/internal/wire"
)

const entryVersion = 1

type entryKind uint8

const (
	// entryReign is a leader's first entry. Its payload is eight random bytes,
	// and those of the first such entry become the state's hash seed.
	entryReign entryKind = 1
	// entryBatch holds an origin's operations.
	entryBatch entryKind = 2
	// entryTick only moves the state's clock.
	entryTick entryKind = 3
	// entryCheckpoint has replicas keep their state for comparison.
	entryCheckpoint entryKind = 4
)

// An entry is the data of a Raft log entry:
//
//	version:u8 kind:u8 time:u64 origin:u64 sequence:uvarint floor:uvarint payload checksum:u32
type entry struct {
	kind entryKind
	time int64 // Unix milliseconds, set by the leader

	origin   uint64
	sequence uint64
	floor    uint64 // an index that was committed before the batch was first sent

	payload []byte
}

func (e entry) encode() []byte {
	data := append(make([]byte, 0, 48+len(e.payload)), entryVersion, byte(e.kind))
	data = binary.BigEndian.AppendUint64(data, uint64(e.time))
	data = binary.BigEndian.AppendUint64(data, e.origin)
	data = binary.AppendUvarint(binary.AppendUvarint(data, e.sequence), e.floor)
	return wire.Seal(append(data, e.payload...))
}

func decodeEntry(data []byte) (entry, error) {
	if len(data) > 0 && data[0] != entryVersion {
		return entry{}, fmt.Errorf("entry has format %d, and this release reads format %d", data[0], entryVersion)
	}
	body, err := wire.Unseal(data)
	if err != nil {
		return entry{}, err
	}
	d := wire.NewDecoder(body)
	d.Byte()
	e := entry{
		kind: entryKind(d.Byte()), time: int64(d.Uint64()),
		origin: d.Uint64(), sequence: d.Uvarint(), floor: d.Uvarint(), payload: d.Rest(),
	}
	return e, d.Err()
}
