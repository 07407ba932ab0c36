package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
)

const (
	recordVersion  = 1
	trimStepBytes  = 1 << 20 // deleted at a time, since a deletion blocks other writes to bolt
	endMarkerIndex = math.MaxUint64
)

// Log implements raft.LogStore. To raft-boltdb it adds a journal, checksums, a record of
// where the log ends, sizes in bytes, and a cache that is bounded in bytes.
//
// The log has no gaps, and once there is a snapshot it holds that snapshot's
// last entry: raft looks that entry up to check what follows it.
type Log struct {
	db *database

	mu sync.RWMutex
	inMemory
	synced   uint64 // the last entry on disk; changing it also takes syncing
	stored   uint64 // the last entry in bolt; changing it also takes db.writing
	sequence uint64 // of the journal's next record, or zero if there is no journal yet; like synced

	committed atomic.Uint64 // see NoteCommitted

	mayWait func([]*raft.Log) bool
	syncer  *worker

	syncing sync.Mutex // held across a sync and its bookkeeping; it comes before db.writing
	journal *journal   // or nil
	mover   *worker
	moved   atomic.Uint64 // bolt has the records before this sequence
}

// endMarker is stored with every append. Without it, damage that hid the last
// entries would look like a shorter log. It also says how far the log was known
// to be committed and where the journal goes on, which the first release leaves out and ignores.
func endMarker(last, committed, sequence uint64) *raft.Log {
	data := binary.AppendUvarint(binary.AppendUvarint(nil, min(committed, last)), sequence)
	return &raft.Log{Index: endMarkerIndex, Term: last, Type: raft.LogNoop, Data: data}
}

// NoteCommitted has the next write record that the log is committed up to index.
func (l *Log) NoteCommitted(index uint64) {
	if index > l.committed.Load() { // which may lose a race, and then says less than it could
		l.committed.Store(index)
	}
}

// Committed returns how far the log is known to be committed, across restarts.
func (l *Log) Committed() uint64 { return l.committed.Load() }

func checksum(e *raft.Log) []byte {
	header := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{byte(e.Type)}, e.Index), e.Term)
	return binary.BigEndian.AppendUint32([]byte{recordVersion}, wire.Checksum(wire.Checksum(0, header), e.Data))
}

func sealed(e *raft.Log) *raft.Log {
	return &raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data, Extensions: checksum(e)}
}

func openLog(db *database) (*Log, error) {
	l := &Log{db: db, inMemory: inMemory{first: 1, totals: []int64{0}}}
	if err := guarded(l.scan); err != nil {
		return nil, db.damaged(err)
	}
	l.synced, l.stored = l.last(), l.last()
	return l, nil
}

// scan checks and measures every entry.
func (l *Log) scan() error {
	var end raft.Log
	if err := l.db.load(endMarkerIndex, &end); err != nil {
		return errors.New("the record of where the log ends is unreadable")
	}
	committed, n := binary.Uvarint(end.Data)
	l.sequence, _ = binary.Uvarint(end.Data[max(n, 0):])
	l.committed.Store(committed)
	first, err := l.db.bolt.FirstIndex()
	if err != nil {
		return err
	}
	l.first = min(first, end.Term+1)
	for index := l.first; index <= end.Term; index++ {
		var e raft.Log
		if err := l.db.load(index, &e); err != nil {
			return err
		}
		l.measure(&e)
	}
	return nil
}

// load reads an entry, and checks it.
func (db *database) load(index uint64, e *raft.Log) error {
	*e = raft.Log{}
	err := db.read(index, e)
	if err == nil && (e.Index != index || !bytes.Equal(e.Extensions, checksum(e))) {
		err = wire.ErrChecksum
	}
	if err != nil {
		return fmt.Errorf("log entry %d: %w", index, err)
	}
	e.Extensions = nil
	return nil
}

// Bounds returns the indexes of the first and last entries. If there are none,
// last is below first.
func (l *Log) Bounds() (first, last uint64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.first, l.last()
}

// FirstIndex implements raft.LogStore.
func (l *Log) FirstIndex() (uint64, error) {
	if first, last := l.Bounds(); first <= last {
		return first, nil
	}
	return 0, nil
}

// LastIndex implements raft.LogStore.
func (l *Log) LastIndex() (uint64, error) {
	if first, last := l.Bounds(); first <= last {
		return last, nil
	}
	return 0, nil
}

// BytesAfter returns the size of the entries that follow index.
func (l *Log) BytesAfter(index uint64) int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.bytesFrom(index + 1)
}

// Tail returns the first index from which the log takes at most size bytes.
func (l *Log) Tail(size int64) uint64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	i, _ := slices.BinarySearch(l.totals, l.totals[len(l.totals)-1]-size)
	return l.first + uint64(i)
}

// GetLog implements raft.LogStore.
func (l *Log) GetLog(index uint64, e *raft.Log) error {
	if onDisk, err := l.fromCache(index, e); !onDisk || l.db.load(index, e) == nil {
		return err
	}
	// It may have been deleted just now. With writers held off, the answer is sure.
	l.db.writing.Lock()
	defer l.db.writing.Unlock()
	if onDisk, err := l.fromCache(index, e); !onDisk {
		return err
	}
	err := l.db.load(index, e)
	if err != nil {
		return l.db.disk.fail(l.db.damaged(err))
	}
	return nil
}

// fromCache answers for GetLog, unless the entry is only on disk.
func (l *Log) fromCache(index uint64, e *raft.Log) (onDisk bool, err error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	switch {
	case index < l.first || index > l.last():
		return false, raft.ErrLogNotFound
	case len(l.cache) == 0 || index < l.cache[0].Index:
		return true, nil
	}
	*e = *l.cache[index-l.cache[0].Index]
	return false, nil
}

// Term returns the term of an entry, or zero if the log does not hold it.
func (l *Log) Term(index uint64) uint64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if index < l.first || index > l.last() {
		return 0
	}
	return l.terms[index-l.first]
}

// Has reports whether the log holds the entry with this index and term.
func (l *Log) Has(index, term uint64) bool { return term != 0 && l.Term(index) == term }

// LastTerm returns the term of the last entry, or zero.
func (l *Log) LastTerm() uint64 {
	_, last := l.Bounds()
	return l.Term(last)
}

// DeleteRange implements raft.LogStore, for the one use that is left to raft:
// dropping a conflicting end of the log.
func (l *Log) DeleteRange(from, to uint64) error {
	return l.exclusively(func() error { return l.truncate(from, to) })
}

func (l *Log) truncate(from, to uint64) error {
	first, last := l.Bounds()
	if from > last {
		return nil
	}
	if from < first || to < last {
		return fmt.Errorf("entries %d to %d are not the end of the log", from, to)
	}
	// Once the end has moved, what lies past it counts for nothing.
	if err := l.put(from-1, l.sequence); err != nil {
		return err
	}
	l.mu.Lock()
	l.dropFrom(from)
	l.synced, l.stored = from-1, from-1
	l.mu.Unlock()
	return l.db.write(func() error { return l.db.bolt.DeleteRange(from, endMarkerIndex-1) })
}

// Trim deletes the entries before index, a few at a time.
func (l *Log) Trim(index uint64) error {
	if err := l.Sync(index); err != nil {
		return err
	}
	for {
		if done, err := l.trimStep(index); done || err != nil {
			return err
		}
		_ = l.db.disk.faults.At("log.trimmed")
	}
}

func (l *Log) trimStep(index uint64) (done bool, err error) {
	l.db.writing.Lock()
	defer l.db.writing.Unlock()
	if index > l.stored {
		if err := l.store(0); err != nil {
			return true, err
		}
	}
	l.mu.Lock()
	dropped := l.dropBefore(min(index, l.stored+1), trimStepBytes)
	first := l.first
	l.evict(l.stored)
	l.mu.Unlock()
	if !dropped {
		return true, nil
	}
	return false, l.db.write(func() error { return l.db.bolt.DeleteRange(0, first-1) })
}

// rebase makes the log agree with a snapshot that ends at this index and term.
//
// If the log lacks that entry, all before it may be wrong and must never be
// replicated, so it is replaced by a placeholder with the snapshot's index and
// term. Entries after it stay until raft overwrites them: raft remembers its
// last index, and would ask for snapshots for ever if they vanished.
func (l *Log) rebase(index, term uint64) error {
	if l.Has(index, term) {
		return nil
	}
	if err := l.Trim(index); err != nil {
		return err
	}
	return l.exclusively(func() error { return l.replace(index, term) })
}

func (l *Log) replace(index, term uint64) error {
	_, last := l.Bounds()
	if last < index {
		// Clear away anything that a crash in DeleteRange left past the end.
		if err := l.db.write(func() error { return l.db.bolt.DeleteRange(0, endMarkerIndex-1) }); err != nil {
			return err
		}
	}
	_ = l.db.disk.faults.At("log.cleared")
	placeholder := &raft.Log{Index: index, Term: term, Type: raft.LogNoop}
	if err := l.put(max(last, index), l.sequence, placeholder); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cache = nil; last < index {
		l.first, l.totals, l.terms, l.synced, l.stored = index, []int64{0, entryOverhead}, []uint64{0}, index, index
	}
	l.terms[index-l.first] = term
	return nil
}
