// Package entry is the format of the data in a Raft log entry.
//
// An entry is written once, and then read by every replica of every later release. So a
// released level's format and kinds never change, and a release refuses an entry of a level
// above its own instead of guessing at it.
package entry

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/wire"
)

// A Kind says what an entry does.
type Kind uint8

// The kinds. Those from Piece on exist from level 2.
const (
	// NewTerm is a leader's first entry. Its payload is eight random bytes, and those of the
	// first such entry become the state's hash seed.
	NewTerm Kind = 1
	// Batch holds the operations of one node's clients.
	Batch Kind = 2
	// Tick only moves the state's clock and, like any entry, its level.
	Tick Kind = 3
	// Checkpoint has the replicas keep their state, so that they can be compared.
	Checkpoint Kind = 4
	// Piece is a part of a large batch's operations. Its Floor is their offset.
	Piece Kind = 5
	// Assembled is the batch whose pieces came before it. Its payload is their total size.
	Assembled Kind = 6
	// SetBack moves the state's clock back to its Time.
	SetBack Kind = 7
	// Record replaces the shard's shardmap.Record, if the version before it is still in force.
	// A record with a new Split is the entry that splits the shard.
	Record Kind = 8
	// NewShard follows a split in the log of the new group, and takes the slots that the split gave away.
	NewShard Kind = 9
	// Placement holds a placement.Step that a recovery has called for. It exists from level 3.
	Placement Kind = 10
)

// MaxBatchBytes is the size of a batch above which it takes no second request, and enters
// the log in pieces. Small entries keep heartbeats, which wait behind them, on time.
const MaxBatchBytes = 256 << 10

// BatchShare is the number of steps after which a batch leaves its remaining operations for
// a later entry. That is about a tenth of a second.
const BatchShare = 250_000

// An Entry is stored as:
//
//	level:u8 kind:u8 time:u64 origin:u64 sequence:uvarint floor:uvarint more payload checksum:u32
//	more = memory:uvarint work:uvarint script:uvarint share:uvarint term:uvarint history:uvarint remote:u8
//
// Level 1 has no "more".
type Entry struct {
	Level fsm.Level // the version of its format, which also names the rules that apply it
	Kind  Kind
	Time  int64 // in Unix milliseconds; the leader sets it

	// Origin and Sequence name a batch, so that it is applied once however often it is sent.
	// The origin is a random number that the sending process drew when it started.
	Origin, Sequence uint64
	Floor            uint64 // an index that was committed before the batch was first sent

	Limits  fsm.Limits
	Share   int64   // see BatchShare; zero if the batch must run to its end
	History History // of the leader that appended it, or zero
	Remote  bool    // its origin is a node of another shard

	Payload []byte
}

// A History identifies the log that led up to a term. A node that returns from an old copy
// of its disk has forgotten its votes, so one term can have two leaders, and raft would take
// their entries to be the same.
type History struct {
	Term     uint64
	Checksum uint32 // of the first entry of this term, and of each term before it
}

// Encode returns the data of a Raft log entry.
func (e Entry) Encode() []byte {
	data := append(make([]byte, 0, 96+len(e.Payload)), byte(e.Level), byte(e.Kind))
	data = binary.BigEndian.AppendUint64(data, uint64(e.Time))
	data = binary.BigEndian.AppendUint64(data, e.Origin)
	data = binary.AppendUvarint(binary.AppendUvarint(data, e.Sequence), e.Floor)
	if e.Level > fsm.FirstLevel {
		for _, n := range [...]int64{e.Limits.Memory, e.Limits.Work, e.Limits.Script, e.Share, int64(e.History.Term), int64(e.History.Checksum)} {
			data = binary.AppendUvarint(data, uint64(n))
		}
		data = append(data, wire.Bit(e.Remote))
	}
	return wire.Seal(wire.Append(data, e.Payload))
}

// Decode reads the data of a Raft log entry. The payload shares its memory.
func Decode(data []byte) (Entry, error) {
	if len(data) > 0 && (data[0] == 0 || fsm.Level(data[0]) > fsm.MaxLevel) {
		return Entry{}, fmt.Errorf("entry has format %d, and this release reads up to format %d", data[0], fsm.MaxLevel)
	}
	body, err := wire.Unseal(data)
	if err != nil {
		return Entry{}, err
	}
	d := wire.NewDecoder(body)
	e := Entry{
		Level: fsm.Level(d.Byte()), Kind: Kind(d.Byte()), Time: int64(d.Uint64()),
		Origin: d.Uint64(), Sequence: d.Uvarint(), Floor: d.Uvarint(),
	}
	if e.Level > fsm.FirstLevel {
		e.Limits, e.Share = fsm.Limits{Memory: int64(d.Uvarint()), Work: int64(d.Uvarint()), Script: int64(d.Uvarint())}, int64(d.Uvarint())
		e.History, e.Remote = History{d.Uvarint(), uint32(d.Uvarint())}, d.Byte() != 0
	}
	e.Payload = d.Rest()
	return e, d.Err()
}

// DecodeProposal reads an entry that another node wants in the log. Its errors wrap peer.ErrRefused.
func DecodeProposal(data []byte) (Entry, error) {
	e, err := Decode(data)
	if err == nil && e.Kind != Batch {
		err = errors.New("only batches are forwarded")
	}
	if err == nil {
		// An operation from a newer release would stop every older replica.
		err = e.Level.Check(e.Payload)
	}
	if err != nil {
		return e, fmt.Errorf("%w: %w", peer.ErrRefused, err)
	}
	return e, nil
}

// SplitIn returns the split that a log entry decides, or nil.
func SplitIn(l *raft.Log) *shardmap.Split {
	if l.Type != raft.LogCommand || len(l.Data) < 2 || Kind(l.Data[1]) != Record {
		return nil
	}
	var record shardmap.Record
	if e, err := Decode(l.Data); err != nil || json.Unmarshal(e.Payload, &record) != nil || record.Split == nil || record.Split.Index != 0 {
		return nil
	}
	return record.Split
}
