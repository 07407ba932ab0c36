package cluster

import (
	"encoding/binary"
	"fmt"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/wire"
)

type entryKind uint8

const (
	// entryReign is a leader's first entry. Its payload is eight random bytes,
	// and those of the first such entry become the state's hash seed.
	entryReign entryKind = 1
	// entryBatch holds an origin's operations.
	entryBatch entryKind = 2
	// entryTick only moves the state's clock, and like any entry, its level.
	entryTick entryKind = 3
	// entryCheckpoint has replicas keep their state for comparison.
	entryCheckpoint entryKind = 4

	// From level 2:

	// entryPiece is part of a large batch's operations. Its floor is their offset.
	entryPiece entryKind = 5
	// entryAssembled is the batch whose pieces came before. Its payload is their size.
	entryAssembled entryKind = 6
	// entrySetBack moves the state's clock back to its time.
	entrySetBack entryKind = 7
	// entryRecord replaces the shard's shardmap.Record, if that is still the version before. One
	// with a new Split is a split.
	entryRecord entryKind = 8
	// entryInherit follows a split in the new group's log, and takes the slots that it gave away.
	entryInherit entryKind = 9
)

// An entry is the data of a Raft log entry:
//
//	level:u8 kind:u8 time:u64 origin:u64 sequence:uvarint floor:uvarint more payload checksum:u32
//	more = memory:uvarint work:uvarint script:uvarint share:uvarint term:uvarint mark:uvarint visiting:u8, from level 2
//
// Its level is the version of its format, and names the rules that apply it.
type entry struct {
	level fsm.Level
	kind  entryKind
	time  int64 // Unix milliseconds, set by the leader

	origin   uint64
	sequence uint64
	floor    uint64 // an index that was committed before the batch was first sent

	limits   fsm.Limits
	share    int64
	branch   branch // of its leader, or zero
	visiting bool   // its origin is a node of another shard

	payload []byte
}

func (e entry) encode() []byte {
	data := append(make([]byte, 0, 96+len(e.payload)), byte(e.level), byte(e.kind))
	data = binary.BigEndian.AppendUint64(data, uint64(e.time))
	data = binary.BigEndian.AppendUint64(data, e.origin)
	data = binary.AppendUvarint(binary.AppendUvarint(data, e.sequence), e.floor)
	if e.level > fsm.FirstLevel {
		for _, n := range [...]int64{e.limits.Memory, e.limits.Work, e.limits.Script, e.share, int64(e.branch.term), int64(e.branch.mark)} {
			data = binary.AppendUvarint(data, uint64(n))
		}
		data = append(data, byte(bit(e.visiting)))
	}
	return wire.Seal(wire.Append(data, e.payload))
}

func decodeEntry(data []byte) (entry, error) {
	if len(data) > 0 && (data[0] == 0 || fsm.Level(data[0]) > fsm.MaxLevel) {
		return entry{}, fmt.Errorf("entry has format %d, and this release reads up to format %d", data[0], fsm.MaxLevel)
	}
	body, err := wire.Unseal(data)
	if err != nil {
		return entry{}, err
	}
	d := wire.NewDecoder(body)
	e := entry{
		level: fsm.Level(d.Byte()), kind: entryKind(d.Byte()), time: int64(d.Uint64()),
		origin: d.Uint64(), sequence: d.Uvarint(), floor: d.Uvarint(),
	}
	if e.level > fsm.FirstLevel {
		e.limits, e.share = fsm.Limits{Memory: int64(d.Uvarint()), Work: int64(d.Uvarint()), Script: int64(d.Uvarint())}, int64(d.Uvarint())
		e.branch, e.visiting = branch{d.Uvarint(), uint32(d.Uvarint())}, d.Byte() != 0
	}
	e.payload = d.Rest()
	return e, d.Err()
}
