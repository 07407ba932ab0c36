package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/hashicorp/raft"
)

// A sink writes one snapshot, taken here or sent by the leader. Nothing else
// sees the file until it is whole, synced, checked and validated.
type sink struct {
	store    *Snapshots
	meta     raft.SnapshotMeta
	file     *file
	unsynced int
}

// Create implements raft.SnapshotStore.
func (s *Snapshots) Create(_ raft.SnapshotVersion, index, term uint64, members raft.Configuration,
	membersIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	f, err := s.disk.createTemp(s.dir)
	if err != nil {
		return nil, err
	}
	k := &sink{store: s, file: f, meta: raft.SnapshotMeta{
		ID: fmt.Sprintf("%020d%s", index, snapshotSuffix), Index: index, Term: term,
		Configuration: members, ConfigurationIndex: membersIndex,
	}}
	if _, err := k.Write(encodeMeta(k.meta)); err != nil {
		return nil, errors.Join(err, k.Cancel())
	}
	return k, nil
}

func (k *sink) ID() string { return k.meta.ID }

func (k *sink) Write(p []byte) (int, error) {
	n, err := k.file.Write(p)
	err = cmp.Or(err, k.store.disk.faults.At("snapshot.written"))
	if k.unsynced += n; err == nil && k.unsynced >= syncEveryBytes {
		k.unsynced, err = 0, k.file.Sync()
	}
	return n, err
}

func (k *sink) Cancel() error { return errors.Join(k.file.Close(), k.store.disk.remove(k.file.Name())) }

func (k *sink) Close() error {
	meta, err := k.finish()
	if err == nil {
		err = k.store.adopt(k.file.Name(), meta)
	}
	if err != nil {
		_ = k.Cancel() // a file that stays is removed at the next start
		return err
	}
	return k.file.Close()
}

func (k *sink) finish() (raft.SnapshotMeta, error) {
	if err := cmp.Or(k.file.Sync(), k.store.disk.faults.At("snapshot.synced")); err != nil {
		return k.meta, err
	}
	if _, err := k.file.Seek(0, io.SeekStart); err != nil {
		return k.meta, err
	}
	meta, err := verifyFile(k.file)
	if meta.ID = k.meta.ID; err == nil && k.store.validate != nil {
		err = k.store.validate(meta.Index, k.file)
	}
	return meta, err
}

// adopt makes a finished file the latest snapshot.
func (s *Snapshots) adopt(temp string, meta raft.SnapshotMeta) error {
	s.publishing.Lock()
	defer s.publishing.Unlock()
	old := s.Latest()
	if meta.Index < old.Index {
		return fmt.Errorf("a later snapshot, at index %d, arrived meanwhile", old.Index)
	}
	if err := s.disk.publish(temp, filepath.Join(s.dir, meta.ID)); err != nil {
		return err
	}
	_ = s.disk.faults.At("snapshot.published")
	s.mu.Lock()
	s.latest = meta
	s.mu.Unlock()
	if old.ID != "" && old.ID != meta.ID {
		_ = s.disk.remove(filepath.Join(s.dir, old.ID)) // or at the next start
	}
	_ = s.disk.faults.At("snapshot.replaced")
	return s.log.rebase(meta.Index, meta.Term)
}
