package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/hashicorp/raft"
)

// An entry is first only in the cache, then synced, and then stored in bolt. Without a
// journal, the last two are one step.

// moveBytes is how much of the journal's entries is moved into bolt at a time.
const moveBytes = 1 << 20

// SyncLaterIf lets StoreLogs return before its entries are on disk, whenever the
// given function says so. The sync then starts at once in the background, and
// whoever relies on those entries must call Sync. It must come before any other use.
func (l *Log) SyncLaterIf(allowed func([]*raft.Log) bool) {
	l.mayWait, l.syncer = allowed, startWorker(l.db.disk.stopped, func() { _ = l.Sync(endMarkerIndex) }) // a failure is fatal
}

// close stops the workers, and moves the rest of the journal into bolt.
func (l *Log) close() error {
	l.syncer.stop()
	l.syncing.Lock()
	defer l.syncing.Unlock()
	if l.syncer = nil; l.journal == nil {
		return nil
	}
	l.mover.stop()
	err := errors.Join(l.move(), l.journal.file.Close())
	l.journal = nil
	return err
}

// StoreLog implements raft.LogStore.
func (l *Log) StoreLog(e *raft.Log) error { return l.StoreLogs([]*raft.Log{e}) }

// StoreLogs implements raft.LogStore.
func (l *Log) StoreLogs(entries []*raft.Log) error {
	if err := l.extend(entries); err != nil {
		return err
	}
	if l.mayWait == nil || !l.mayWait(entries) {
		return l.Sync(endMarkerIndex)
	}
	l.syncer.ask()
	return nil
}

// extend adds entries to the cache, from which they can be read at once.
func (l *Log) extend(entries []*raft.Log) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		if e.Index != l.last()+1 {
			return fmt.Errorf("entry %d cannot follow entry %d", e.Index, l.last())
		}
		l.measure(e)
		// A copy, since raft's own entry keeps its whole future alive.
		l.cache = append(l.cache, &raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data})
	}
	l.evict(l.stored)
	return nil
}

// unsynced returns the entries that are only in the cache, unless those up to index are on disk.
func (l *Log) unsynced(index uint64) []*raft.Log {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.synced >= index {
		return nil
	}
	return l.after(l.synced)
}

// Sync returns once the entries up to index, or all there are, are on disk.
func (l *Log) Sync(index uint64) error {
	if len(l.unsynced(index)) == 0 {
		return nil
	}
	l.syncing.Lock()
	defer l.syncing.Unlock()
	switch entries := l.unsynced(index); {
	case len(entries) == 0: // the write that was under way had them
		return nil
	case l.journal != nil && l.journal.prepare(entries, l.Committed()):
		return l.writeRecord(entries[len(entries)-1].Index)
	}
	l.db.writing.Lock()
	defer l.db.writing.Unlock()
	return l.store(endMarkerIndex)
}

// writeRecord writes the journal record that has been prepared, which ends with the entry last.
func (l *Log) writeRecord(last uint64) error {
	overwrites, turned := l.journal.makeRoom()
	if l.moved.Load() < overwrites {
		if err := l.move(); err != nil {
			return err
		}
	}
	if err := l.db.run(&l.db.journalBegan, l.journal.file.Name(), func() error { return l.journal.write(l.sequence) }); err != nil {
		return err
	}
	_ = l.db.disk.faults.At("journal.written")
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.synced, l.sequence = last, l.sequence+1; turned || l.bytesFrom(l.stored+1) > moveBytes {
		l.mover.ask()
	}
	return nil
}

// move copies the synced entries into bolt, while appends go on.
func (l *Log) move() error {
	l.db.writing.Lock()
	defer l.db.writing.Unlock()
	return l.store(0)
}

// exclusively stores everything, and runs a change to the stored log while nothing else is written.
func (l *Log) exclusively(change func() error) error {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	l.db.writing.Lock()
	defer l.db.writing.Unlock()
	if err := l.store(endMarkerIndex); err != nil {
		return err
	}
	return change()
}

// store has bolt take the entries that have been synced, and any more up to index. The
// caller holds db.writing, and for more, syncing.
func (l *Log) store(index uint64) error {
	l.mu.RLock()
	last, sequence := max(l.synced, min(index, l.last())), l.sequence
	entries := l.after(l.stored)[:last-l.stored]
	l.mu.RUnlock()
	if len(entries) == 0 {
		return nil
	}
	_ = l.db.disk.faults.At("journal.moving")
	if err := l.put(last, sequence, entries...); err != nil {
		return err
	}
	_ = l.db.disk.faults.At("journal.moved")
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stored, l.synced = last, max(l.synced, last)
	return nil
}

// put stores entries, the end of the log and the first record that bolt lacks, in one transaction.
func (l *Log) put(last, sequence uint64, entries ...*raft.Log) error {
	records := make([]*raft.Log, 0, len(entries)+1)
	for _, e := range entries {
		records = append(records, sealed(e))
	}
	records = append(records, sealed(endMarker(last, l.Committed(), sequence)))
	err := l.db.write(func() error { return l.db.bolt.StoreLogs(records) })
	if err == nil {
		l.moved.Store(sequence)
	}
	return err
}

// useJournal replays the journal, or makes one, and has commits go there from now on.
func (l *Log) useJournal(path string) error {
	return l.exclusively(func() (err error) {
		if l.journal != nil {
			return nil
		}
		var r replay
		if l.sequence == 0 {
			if err = cmp.Or(createJournal(l.db.disk, path), l.db.disk.faults.At("journal.created")); err != nil {
				return fmt.Errorf("cannot write %s: %w", path, err)
			}
		} else if r, err = readJournal(l.db.disk, path, l.sequence); errors.Is(err, fs.ErrPermission) {
			return err
		} else if err = cmp.Or(err, l.extend(r.entries)); err != nil {
			return damaged(filepath.Dir(path), path, err)
		}
		l.NoteCommitted(r.committed)
		// One sequence number is skipped, as the sectors of a torn record may carry it.
		last := l.stored + uint64(len(r.entries))
		if err := l.put(last, r.next+1, r.entries...); err != nil {
			return err
		}
		_ = l.db.disk.faults.At("journal.replayed")
		l.mu.Lock()
		l.stored, l.synced, l.sequence = last, last, r.next+1
		l.mu.Unlock()
		if l.journal, err = openJournal(l.db.disk, path); err == nil {
			l.mover = startWorker(l.db.disk.stopped, func() { _ = l.move() }) // a failure is fatal
		}
		return err
	})
}
