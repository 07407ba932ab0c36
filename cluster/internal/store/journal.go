package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
)

// A journal takes each commit with one sync, where bolt would take two. Its file never
// changes its size, and is a header and two halves that are filled in turn:
//
//	sector = sequence:u64 payload checksum:u32
//	record = length:u32 committed:uvarint count:uvarint (index term type data:bytes)...
//
// A record lies in the payloads of whole blocks of sectors. A disk writes a sector or
// does not, so a torn record has only sound sectors, of which some are from an earlier
// lap. A sector that is not sound has been damaged, even in the last record.
type journal struct {
	file   *file
	synced bool   // a write returns only once it is on disk
	buffer []byte // aligned for direct I/O
	record []byte

	half, used int       // where the next record goes
	ends       [2]uint64 // the sequence after each half's last record
}

const (
	journalFile   = "journal"
	journalHeader = "zraft journal 1\n"

	sectorBytes  = 512
	payloadBytes = sectorBytes - 8 - 4
	blockBytes   = 4096
	halfBytes    = 2 << 20
	journalBytes = blockBytes + 2*halfBytes

	maxRecordBytes = 256 << 10
)

// stamp completes a sector. Its place is in the checksum, for a write that goes astray.
func stamp(sector []byte, offset int, sequence uint64) {
	binary.BigEndian.PutUint64(sector, sequence)
	binary.BigEndian.PutUint32(sector[sectorBytes-4:], wire.Checksum(uint32(offset), sector[:sectorBytes-4]))
}

// sequenceAt reports too whether the sector there is sound.
func sequenceAt(file []byte, offset int) (uint64, bool) {
	sector := file[offset : offset+sectorBytes]
	return binary.BigEndian.Uint64(sector), binary.BigEndian.Uint32(sector[sectorBytes-4:]) == wire.Checksum(uint32(offset), sector[:sectorBytes-4])
}

// extent returns how much of the file a record of this size takes.
func extent(size int) int {
	const perBlock = blockBytes / sectorBytes * payloadBytes
	return (size + perBlock - 1) / perBlock * blockBytes
}

// createJournal writes every sector, so that later writes need no space and change no metadata.
func createJournal(d *disk, path string) error {
	data := append(make([]byte, 0, journalBytes), journalHeader...)[:journalBytes]
	for offset := blockBytes; offset < journalBytes; offset += sectorBytes {
		stamp(data[offset:], offset, 0)
	}
	return d.writeFile(path, data)
}

// openJournal returns a journal that overwrites the file from its start, so every entry
// in the file must be in bolt already.
func openJournal(d *disk, path string) (*journal, error) {
	j := &journal{buffer: alignedBuffer(extent(maxRecordBytes))}
	if f, err := d.openDirect(path); err == nil {
		// Some file systems refuse direct I/O only when it is used.
		if _, err := f.ReadAt(j.buffer[:blockBytes], 0); err == nil && d.faults.At("journal.direct") == nil {
			j.file, j.synced = f, true
			return j, nil
		}
		_ = f.Close()
	}
	var err error
	if j.file, err = d.open(path, os.O_RDWR); err != nil {
		return nil, err
	}
	return j, nil
}

// alignedBuffer returns memory that begins at a multiple of blockBytes. It is from the heap,
// which Go does not move, so that a crash has nothing to unmap under a writer.
func alignedBuffer(size int) []byte {
	buffer := make([]byte, size+blockBytes)
	skip := -uintptr(unsafe.Pointer(&buffer[0])) % blockBytes
	return buffer[skip:][:size]
}

// prepare encodes the next record, unless the entries are better written once, to bolt.
func (j *journal) prepare(entries []*raft.Log, committed uint64) bool {
	const maxEntryBytes = 60 << 10
	record := binary.AppendUvarint(binary.AppendUvarint(append(j.record[:0], 0, 0, 0, 0), committed), uint64(len(entries)))
	for _, e := range entries {
		if len(e.Data) > maxEntryBytes || len(record)+len(e.Data)+4*binary.MaxVarintLen64 > maxRecordBytes {
			return false
		}
		record = wire.AppendBytes(append(binary.AppendUvarint(binary.AppendUvarint(record, e.Index), e.Term), byte(e.Type)), e.Data)
	}
	binary.BigEndian.PutUint32(record, uint32(len(record)))
	j.record = record
	return true
}

// makeRoom goes on to the other half if the record needs that. The records before the
// sequence that it then returns must be in bolt before the next write.
func (j *journal) makeRoom() (overwrites uint64, turned bool) {
	if j.used+extent(len(j.record)) <= halfBytes {
		return 0, false
	}
	j.half, j.used = 1-j.half, 0
	return j.ends[j.half], true
}

// write returns once the record is on disk.
func (j *journal) write(sequence uint64) error {
	start, blocks, rest := blockBytes+j.half*halfBytes+j.used, j.buffer[:extent(len(j.record))], j.record
	clear(blocks)
	for at := 0; at < len(blocks); at += sectorBytes {
		rest = rest[copy(blocks[at+8:at+8+payloadBytes], rest):]
		stamp(blocks[at:], start+at, sequence)
	}
	j.used, j.ends[j.half] = j.used+len(blocks), sequence+1
	if _, err := j.file.WriteAt(blocks, int64(start)); err != nil || j.synced {
		return err
	}
	return j.file.Sync()
}

// A replay is what a journal holds beyond bolt.
type replay struct {
	entries   []*raft.Log
	committed uint64
	next      uint64 // the sequence of the first record that is not whole
}

// readJournal returns the records from a sequence on.
func readJournal(d *disk, path string, from uint64) (r replay, err error) {
	file, err := d.readFile(path)
	if err != nil {
		return r, err
	} else if len(file) != journalBytes || !bytes.HasPrefix(file, []byte(journalHeader)) {
		return r, errors.New("it is cut short, or of an unknown version")
	}
	records, latest := map[uint64][]byte{}, uint64(0)
	for start := blockBytes; start < journalBytes; start += halfBytes {
		if err := readHalf(file, start, records); err != nil {
			return r, err
		}
	}
	for offset := blockBytes; offset < journalBytes; offset += sectorBytes {
		if sequence, sound := sequenceAt(file, offset); sound {
			latest = max(latest, sequence)
		}
	}
	for r.next = from; records[r.next] != nil; r.next++ {
		record := wire.NewDecoder(records[r.next][4:])
		r.committed = max(r.committed, record.Uvarint())
		for range record.Count() {
			r.entries = append(r.entries, &raft.Log{Index: record.Uvarint(), Term: record.Uvarint(), Type: raft.LogType(record.Byte()), Data: record.Bytes()})
		}
		if record.Err() != nil {
			return r, record.Err()
		}
	}
	if latest > r.next { // which was written only after that one was acknowledged
		return r, fmt.Errorf("record %d is missing", r.next)
	}
	return r, nil
}

// readHalf adds the whole records that follow each other from the start of a half.
func readHalf(file []byte, start int, records map[uint64][]byte) error {
	sequence, _ := sequenceAt(file, start)
	for offset := start; offset < start+halfBytes; sequence++ {
		var record []byte
		size := 1
		for end := offset + blockBytes; offset < end; offset += sectorBytes {
			if found, sound := sequenceAt(file, offset); !sound {
				return fmt.Errorf("the sector at %d: %w", offset, wire.ErrChecksum)
			} else if found != sequence || found == 0 {
				return nil
			}
			if record = append(record, file[offset+8:offset+8+payloadBytes]...); len(record) == payloadBytes {
				size = int(binary.BigEndian.Uint32(record))
				if end = offset + extent(size); size < 4 || end > start+halfBytes {
					return nil // these are the remains of a record whose beginning is gone
				}
			}
		}
		records[sequence] = record[:size]
	}
	return nil
}
