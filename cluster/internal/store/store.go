package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/host"
)

const (
	formatFile       = "FORMAT"
	formatLine       = "zraft data directory, format %d\n"
	formatVersion    = 3 // the highest; a directory has the format of its cluster's level
	databaseFile     = "raft.db"
	contradictedFile = "CONTRADICTED"
	snapshotsDir     = "snapshots"
)

// A Store is an open data directory, locked against other processes.
type Store struct {
	Log       *Log
	Stable    *Stable
	Snapshots *Snapshots

	dir    string
	disk   *disk
	db     *database
	unlock func() error // may be called more than once

	raising sync.Mutex
	closed  bool // guarded by raising
}

// Open opens or creates the directory and checks everything in it. It uses the host's file
// system and fault points.
//
// Fatal is called if the disk fails later, and should not return. It may end just its own
// goroutine, with runtime.Goexit. From then on the store changes nothing, and each
// further write to the log or the vote calls fatal again with the same error, at the latest when it is synced.
func Open(dir string, h host.Host, fatal func(error)) (*Store, error) {
	d := newDisk(h, fatal)
	if text, err := d.readFile(filepath.Join(dir, contradictedFile)); err == nil {
		return nil, errors.New(string(text))
	}
	return load(d, dir)
}

// OpenExisting is like Open for offline work. It creates nothing, and returns every error.
func OpenExisting(dir string, h host.Host) (*Store, error) {
	d := newDisk(h, func(error) {})
	if _, err := d.fs.Stat(filepath.Join(dir, formatFile)); err != nil {
		return nil, fmt.Errorf("%s is not a zraft data directory: %w", dir, err)
	}
	return load(d, dir)
}

func load(d *disk, dir string) (opened *Store, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	lock, err := lockDir(d, dir)
	if err != nil {
		return nil, err
	}
	s := &Store{dir: dir, disk: d, unlock: sync.OnceValue(lock.Close)}
	defer func() {
		if opened == nil { // after an error, or a fatal that ended this goroutine
			s.Crash()
		}
	}()
	if err = checkFormat(d, dir); errors.Is(err, fs.ErrNotExist) {
		err = create(d, dir)
	}
	if err != nil {
		return nil, err
	}
	// A process that was killed may have left names unsynced, which this one is about to rely on.
	if err = errors.Join(d.syncDir(filepath.Dir(dir)), d.syncDir(dir)); err != nil {
		return nil, err
	}
	if s.db, err = openDatabase(d, filepath.Join(dir, databaseFile)); err != nil {
		return nil, err
	}
	if s.Stable, err = openStable(s.db); err != nil {
		return nil, err
	}
	if s.Log, err = openLog(s.db); err != nil {
		return nil, err
	}
	// What a crash has left goes before anything is written, since it may be what fills the disk.
	if s.Snapshots, err = openSnapshots(d, filepath.Join(dir, snapshotsDir)); err != nil {
		return nil, err
	}
	if err = d.remove(filepath.Join(dir, journalFile+tempSuffix)); err != nil {
		return nil, err
	}
	if s.Log.sequence > 0 || s.Level() > 1 {
		if err = s.Log.useJournal(filepath.Join(dir, journalFile)); err != nil {
			return nil, err
		}
	}
	if err = s.Snapshots.attach(s.Log); err != nil {
		return nil, err
	}
	if err = s.finishNewCluster(); err != nil {
		return nil, err
	}
	return s, nil
}

// Close moves the journal's entries into the database, and releases the directory.
// After a fatal error or a crash, it only releases it, and returns that error.
func (s *Store) Close() error {
	if cause := s.disk.err(); cause != nil {
		s.Crash()
		return cause
	}
	s.raising.Lock()
	defer s.raising.Unlock()
	s.closed = true
	return errors.Join(s.Log.close(), s.db.bolt.Close(), s.unlock())
}

// Crash releases the directory as a killed process would: it writes, syncs and moves nothing.
// Once it has returned, this store never changes the directory again, and another may open it.
// A write that comes later calls fatal with ErrCrashed, at the latest when it is synced.
//
// It takes none of the locks that are held across a write, so fatal and the hooks of fault
// points may call it. It does wait for calls to the host.FS that are in progress, so those
// must not call it or hang for good. The store's goroutines end as soon as their hooks let them.
func (s *Store) Crash() {
	s.disk.crash()
	if s.db != nil {
		_ = s.db.bolt.Close() // which waits for a transaction in progress, and writes nothing
	}
	_ = s.unlock()
}

// EnterCluster makes an empty node part of a cluster. A founder also gets the entry
// that every founder's log begins with. The identity is written last, so after
// a crash the node is either in the cluster or still empty.
func (s *Store) EnterCluster(cluster string, founders raft.Configuration, level uint8, place shardmap.Place) error {
	id := s.Stable.Identity()
	if err := errors.Join(s.Log.DeleteRange(1, 1), s.raiseFormat(level)); err != nil {
		return err
	}
	for _, founder := range founders.Servers {
		if founder.ID != id.Node {
			continue
		}
		first := &raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(founders)}
		if err := errors.Join(s.Log.StoreLog(first), s.Stable.SetUint64([]byte(keyTerm), 1)); err != nil {
			return err
		}
	}
	id.Cluster, id.Founders, id.Place = cluster, founders, place
	if level > 1 {
		id.Level = level
	}
	return s.Stable.setIdentity(id)
}

// Level returns the highest level that the cluster is known to have reached.
func (s *Store) Level() uint8 { return max(s.Stable.Identity().Level, 1) }

// RaiseLevel records that the cluster has reached a level.
func (s *Store) RaiseLevel(level uint8) error {
	s.raising.Lock()
	defer s.raising.Unlock()
	if level <= s.Level() {
		return nil
	} else if s.closed { // and another process may have the directory
		return os.ErrClosed
	}
	if err := s.raiseFormat(level); err != nil {
		return err
	}
	return s.Stable.update(func(r *stableRecord) { r.Level = level })
}

// raiseFormat first keeps releases that lack a level out of the directory, and then starts
// the journal, which the first release cannot read.
func (s *Store) raiseFormat(level uint8) error {
	if level <= 1 {
		return nil
	}
	if err := writeFormat(s.disk, s.dir, level); err != nil {
		return err
	}
	return s.Log.useJournal(filepath.Join(s.dir, journalFile))
}

// ForceNewCluster makes this node the only member of a new cluster that has its log. The
// cluster's ID changes first, so that even after a crash the old cluster never
// sees the entry that says so. The node records its address once it leads.
func (s *Store) ForceNewCluster(place shardmap.Place) error {
	id, term := s.Stable.Identity(), s.Stable.current().Term+1
	id.Cluster, id.Founders, id.Place = NewID(), raft.Configuration{}, place
	if err := s.Stable.update(func(r *stableRecord) { r.Identity, r.Term, r.Recovering = id, term, true }); err != nil {
		return err
	}
	return s.finishNewCluster()
}

// finishNewCluster is the rest of that, which a start does if a crash has come between.
func (s *Store) finishNewCluster() error {
	r := s.Stable.current()
	if !r.Recovering {
		return nil
	} else if err := s.disk.remove(filepath.Join(s.dir, contradictedFile)); err != nil {
		return err
	}
	if _, last := s.Log.Bounds(); s.Log.LastTerm() < r.Term {
		alone := raft.Configuration{Servers: []raft.Server{{Suffrage: raft.Voter, ID: r.Node, Address: "recovered:0"}}}
		if err := s.Log.StoreLog(&raft.Log{Index: last + 1, Term: r.Term, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(alone)}); err != nil {
			return err
		}
	}
	if err := s.disk.syncDir(s.dir); err != nil {
		return err
	}
	return s.Stable.update(func(r *stableRecord) { r.Recovering = false })
}

// Members returns the latest configuration in the log or the snapshot.
func (s *Store) Members() []raft.Server {
	first, last := s.Log.Bounds()
	for e := new(raft.Log); last >= first && s.Log.GetLog(last, e) == nil; last-- {
		if e.Type == raft.LogConfiguration {
			return raft.DecodeConfiguration(e.Data).Servers
		}
	}
	return s.Snapshots.Latest().Configuration.Servers
}

// Contradicted stops a node whose leader lacks an entry that was committed, and keeps
// it from starting again. Raft would overwrite the entry, which the state has had.
func (s *Store) Contradicted(index uint64) {
	text := fmt.Sprintf("the leader's log contradicts entry %d, which this node knows to be committed. Most likely a member was "+
		"started from an old copy of its disk, and the others have lost acknowledged writes. Keep %s: it may be their last copy. "+
		"To carry on from it, back up the other nodes, stop them, and run: zraft recover --data-dir %[2]s", index, s.dir)
	_ = s.disk.fail(errors.Join(errors.New(text), s.disk.writeFile(filepath.Join(s.dir, contradictedFile), []byte(text))))
}

// Rewrite replaces an entry's data, and returns the file in which it has saved the old data.
// It is for a node that is not running, after ForceNewCluster.
func (s *Store) Rewrite(e raft.Log, data []byte) (kept string, err error) {
	kept = filepath.Join(s.dir, fmt.Sprintf("skipped-entry-%d", e.Index))
	if err := s.disk.writeFile(kept, e.Data); err != nil {
		return "", err
	}
	e.Data = data
	return kept, s.Log.exclusively(func() error { return s.Log.put(s.Log.stored, s.Log.sequence, &e) })
}

// damaged describes a file that cannot be trusted, and what to do about it.
func damaged(dir, file string, cause error) error {
	return fmt.Errorf("%s is damaged: %w. If the other nodes are healthy, move %s away and start this node again: "+
		"it rejoins and copies their data. Otherwise keep the directory, and restore a backup", file, cause, dir)
}

func lockDir(d *disk, dir string) (io.Closer, error) {
	if err := d.mkdir(dir); err != nil {
		return nil, fmt.Errorf("create data directory: %w", err)
	}
	lock, err := d.fs.Lock(dir)
	if errors.Is(err, host.ErrLocked) {
		return nil, fmt.Errorf("data directory %s is in use by another zraft process", dir)
	} else if err != nil {
		return nil, fmt.Errorf("lock data directory %s: %w", dir, err)
	}
	return lock, nil
}

func checkFormat(d *disk, dir string) error {
	path := filepath.Join(dir, formatFile)
	text, err := d.readFile(path)
	if err != nil {
		return err
	}
	var version int
	if _, err := fmt.Sscanf(string(text), formatLine, &version); err != nil || version < 1 {
		return damaged(dir, path, errors.New("it names no format"))
	}
	if version > formatVersion {
		return fmt.Errorf("data directory %s has format %d, from a newer zraft; this release reads up to format %d",
			dir, version, formatVersion)
	}
	return nil
}

// create lays out a new directory. The format file comes last, and from then
// on a missing database is damage, not a fresh start.
func create(d *disk, dir string) error {
	if err := d.mkdir(filepath.Join(dir, snapshotsDir)); err != nil {
		return err
	}
	path := filepath.Join(dir, databaseFile)
	if d.lacks(path) {
		if err := createDatabase(d, path); err != nil {
			return fmt.Errorf("create %s: %w", path, err)
		}
	}
	return writeFormat(d, dir, 1)
}

func writeFormat(d *disk, dir string, version uint8) error {
	return d.writeFile(filepath.Join(dir, formatFile), fmt.Appendf(nil, formatLine, version))
}
