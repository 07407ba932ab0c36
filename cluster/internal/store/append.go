package store

import (
	"fmt"

	"github.com/hashicorp/raft"
)

// SyncLaterIf lets StoreLogs return before its entries are on disk, whenever the
// given function says so. The sync then starts at once in the background, and
// whoever relies on those entries must call Sync. It must come before any other use.
func (l *Log) SyncLaterIf(allowed func([]*raft.Log) bool) {
	unsynced := make(chan struct{}, 1)
	l.mayWait, l.unsynced = allowed, unsynced
	l.syncer.Go(func() {
		for range unsynced {
			_ = l.flush() // a failure is fatal
		}
	})
}

func (l *Log) close() {
	if l.unsynced != nil {
		close(l.unsynced)
		l.syncer.Wait()
		l.unsynced = nil
	}
}

// StoreLog implements raft.LogStore.
func (l *Log) StoreLog(e *raft.Log) error { return l.StoreLogs([]*raft.Log{e}) }

// StoreLogs implements raft.LogStore.
func (l *Log) StoreLogs(entries []*raft.Log) error {
	if err := l.extend(entries); err != nil {
		return err
	}
	if l.mayWait == nil || !l.mayWait(entries) {
		return l.flush()
	}
	select {
	case l.unsynced <- struct{}{}:
	default:
	}
	return nil
}

// extend adds entries to the cache, from which they can be read at once.
func (l *Log) extend(entries []*raft.Log) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if entries[0].Index != l.last()+1 {
		return fmt.Errorf("entry %d cannot follow entry %d", entries[0].Index, l.last())
	}
	for _, e := range entries {
		l.measure(e)
		// A copy, since raft's own entry keeps its whole future alive.
		l.cache = append(l.cache, &raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data})
	}
	for l.cache[0].Index <= l.synced && l.bytesFrom(l.cache[0].Index) > cacheBytes {
		l.cache[0], l.cache = nil, l.cache[1:]
	}
	return nil
}

// Sync returns once the entries up to index, or all there are, are on disk.
func (l *Log) Sync(index uint64) error {
	l.mu.RLock()
	done := l.synced >= min(index, l.last())
	l.mu.RUnlock()
	if done {
		return nil
	}
	l.db.writing.Lock()
	defer l.db.writing.Unlock()
	if l.synced >= index { // the write that was under way had them
		return nil
	}
	return l.flushLocked()
}

func (l *Log) flush() error {
	l.db.writing.Lock()
	defer l.db.writing.Unlock()
	return l.flushLocked()
}

// flushLocked writes what is only in the cache. The caller holds db.writing, and
// calls it before any other change to the stored log.
func (l *Log) flushLocked() error {
	l.mu.RLock()
	last := l.last()
	entries := l.cache[len(l.cache)-int(last-l.synced):]
	l.mu.RUnlock()
	if len(entries) == 0 {
		return nil
	}
	if err := l.put(last, entries...); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.synced = last
	return nil
}

// put stores entries and the end of the log in one transaction.
func (l *Log) put(last uint64, entries ...*raft.Log) error {
	records := make([]*raft.Log, 0, len(entries)+1)
	for _, e := range entries {
		records = append(records, sealed(e))
	}
	records = append(records, sealed(endMarker(last, l.Committed())))
	return l.db.write(func() error { return l.db.bolt.StoreLogs(records) })
}
