package store

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/host"
	"github.com/zraft/zraft/snapshot"
)

// A volatileFS is the real file system, with a record of what a power cut would leave of it.
type volatileFS struct {
	host.OS
	direct bool // it offers direct I/O

	mu        sync.Mutex
	changes   int               // so far
	failAt    int               // the number of the one change that fails, or zero
	synced    map[string][]byte // by path, what each file that was opened for writing has on disk
	renamed   map[string]string // the former paths of files whose directory has not been synced
	replaced  map[string][]byte // what those took the place of
	openFiles int
}

func newVolatileFS(direct bool) *volatileFS {
	return &volatileFS{direct: direct, synced: map[string][]byte{}, renamed: map[string]string{}, replaced: map[string][]byte{}}
}

// change counts one, and makes it unless it is the one to fail.
func (v *volatileFS) change(apply func() error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.changes++; v.changes == v.failAt {
		return syscall.EIO
	}
	return apply()
}

func (v *volatileFS) wrap(f host.File, err error) (*volatileFile, error) {
	if err != nil {
		return nil, err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.openFiles++; v.synced[f.Name()] == nil {
		v.synced[f.Name()], err = os.ReadFile(f.Name())
	}
	return &volatileFile{File: f, fs: v}, err
}

func (v *volatileFS) OpenFile(path string, flag int, perm fs.FileMode) (host.File, error) {
	return v.wrap(v.OS.OpenFile(path, flag, perm))
}

func (v *volatileFS) CreateTemp(dir, pattern string) (host.File, error) {
	return v.wrap(v.OS.CreateTemp(dir, pattern))
}

func (v *volatileFS) OpenDirect(path string) (host.File, error) {
	if !v.direct {
		return nil, errors.ErrUnsupported
	}
	f, err := v.wrap(v.OS.OpenFile(path, os.O_RDWR, 0))
	if err == nil {
		f.direct = true
	}
	return f, err
}

func (v *volatileFS) Rename(from, to string) error {
	return v.change(func() error {
		v.renamed[to], v.replaced[to] = from, v.synced[to]
		if data, tracked := v.synced[from]; tracked {
			v.synced[to] = data
			delete(v.synced, from)
		}
		return os.Rename(from, to)
	})
}

func (v *volatileFS) Remove(path string) error {
	return v.change(func() error {
		delete(v.synced, path)
		return os.Remove(path)
	})
}

func (v *volatileFS) SyncDir(dir string) error {
	return v.change(func() error {
		maps.DeleteFunc(v.renamed, func(path, _ string) bool { return filepath.Dir(path) == dir })
		return nil
	})
}

// cutPower undoes every write and rename that was not synced.
func (v *volatileFS) cutPower(t *testing.T) {
	for path, data := range v.synced {
		must(t, os.WriteFile(path, data, 0o600))
	}
	for to, from := range v.renamed {
		if must(t, os.Rename(to, from)); v.replaced[to] != nil {
			must(t, os.WriteFile(to, v.replaced[to], 0o600))
		}
	}
}

type volatileFile struct {
	host.File
	fs     *volatileFS
	direct bool
}

func (f *volatileFile) Write(p []byte) (n int, err error) {
	err = f.fs.change(func() error {
		n, err = f.File.Write(p)
		return err
	})
	return n, err
}

func (f *volatileFile) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.fs.change(func() error {
		if n, err = f.File.WriteAt(p, offset); f.direct {
			copy(f.fs.synced[f.Name()][offset:], p)
		}
		return err
	})
	return n, err
}

func (f *volatileFile) Sync() error {
	return f.fs.change(func() (err error) {
		f.fs.synced[f.Name()], err = os.ReadFile(f.Name())
		return err
	})
}

func (f *volatileFile) Close() error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	f.fs.openFiles--
	return f.File.Close()
}

// exit is a fatal that ends only its own goroutine.
func exit(error) { runtime.Goexit() }

// survives runs f, and reports whether it returned.
func survives(f func()) (returned bool) {
	var wg sync.WaitGroup
	wg.Go(func() {
		f()
		returned = true
	})
	wg.Wait()
	return returned
}

func entryAt(index uint64) *raft.Log {
	return &raft.Log{Index: index, Term: 1, Data: bytes.Repeat([]byte{byte(index)}, 5000)}
}

// A life is what a store has acknowledged between its first start and its first error.
type life struct {
	store           *Store
	entry, snapshot uint64
}

func (l *life) run(dir string, files host.FS) (err error) {
	if l.store, err = Open(dir, host.Host{FS: files}, exit); err != nil {
		return err
	}
	if err := l.store.RaiseLevel(2); err != nil {
		return err
	}
	for index := uint64(1); index <= 5; index++ {
		if err := l.store.Log.StoreLog(entryAt(index)); err != nil {
			return err
		}
		if l.entry = index; index%2 == 1 {
			continue
		}
		sink, err := l.store.Snapshots.Create(1, index, 1, raft.Configuration{}, 1, nil)
		if err != nil {
			return err
		}
		if err := errors.Join(snapshot.NewWriter(sink).Close(), sink.Close()); err != nil {
			return err
		}
		l.snapshot = index
		if err := l.store.Log.Trim(index); err != nil {
			return err
		}
	}
	return nil
}

// Each change to the file system fails in turn, and then the power is cut. The bubble
// also checks that the crash leaves no goroutine behind.
func TestAPowerCutLosesNothingThatWasAcknowledged(t *testing.T) {
	for name, direct := range map[string]bool{"direct": true, "buffered": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				for step := 1; cutPowerAt(t, step, direct, false) && cutPowerAt(t, step, direct, true); step++ {
				}
			})
		})
	}
}

// cutPowerAt reports whether a life has as many steps. If the store restarts first, it sees what was
// not synced, and must not lose what it has then relied on.
func cutPowerAt(t *testing.T, step int, direct, restarts bool) bool {
	dir, files, l := t.TempDir(), newVolatileFS(direct), new(life)
	defer os.RemoveAll(dir)
	files.failAt = step
	survives(func() { _ = l.run(dir, files) }) // which is meant to fail
	if changes := files.changes; l.store != nil {
		if l.store.Crash(); files.changes != changes {
			t.Errorf("step %d: the crash made %d changes", step, files.changes-changes)
		}
	}
	if files.openFiles != 0 {
		t.Errorf("step %d: %d files are still open", step, files.openFiles)
	}
	reached := files.changes >= step
	if files.failAt = 0; restarts {
		s, err := Open(dir, host.Host{FS: files}, exit)
		must(t, err)
		l.snapshot = s.Snapshots.Latest().Index
		must(t, s.Log.Trim(l.snapshot))
		s.Crash()
	}
	files.cutPower(t)

	s := open(t, dir)
	defer s.Crash()
	if got := s.Snapshots.Latest().Index; got < l.snapshot {
		t.Errorf("step %d: the snapshot is at entry %d, but was at %d", step, got, l.snapshot)
	}
	for index := l.snapshot + 1; index <= l.entry; index++ {
		var e raft.Log
		if err := s.Log.GetLog(index, &e); err != nil || !bytes.Equal(e.Data, entryAt(index).Data) {
			t.Errorf("step %d: entry %d is lost: %v", step, index, err)
		}
	}
	return reached
}

func TestACrashLosesWhatWasNotSyncedAndMovesNothing(t *testing.T) {
	dir, files := t.TempDir(), newVolatileFS(false)
	s, err := Open(dir, host.Host{FS: files}, exit)
	must(t, err)
	must(t, errors.Join(s.RaiseLevel(2), s.Log.StoreLog(entryAt(1)), s.Log.extend([]*raft.Log{entryAt(2)})))
	before, err := os.ReadFile(s.db.path)
	must(t, err)
	s.Crash()
	if after, _ := os.ReadFile(s.db.path); !bytes.Equal(before, after) {
		t.Error("the database has changed")
	}
	files.cutPower(t)
	checkLog(t, open(t, dir), "1/1")
}

func TestAStoreThatHasStoppedLeavesItsDirectoryAlone(t *testing.T) {
	for cause, stop := range map[error]func(*Store, *volatileFS){
		ErrCrashed: func(s *Store, _ *volatileFS) { s.Crash() },
		syscall.EIO: func(s *Store, files *volatileFS) {
			files.failAt = files.changes + 1
			survives(func() { _ = s.Log.StoreLog(entryAt(2)) })
		},
	} {
		var causes []error
		dir, files := t.TempDir(), newVolatileFS(true)
		s, err := Open(dir, host.Host{FS: files}, func(err error) {
			causes = append(causes, err)
			runtime.Goexit()
		})
		must(t, err)
		must(t, errors.Join(s.RaiseLevel(2), s.Log.StoreLog(entryAt(1))))
		sink, err := s.Snapshots.Create(1, 1, 1, raft.Configuration{}, 1, nil)
		must(t, err)
		must(t, snapshot.NewWriter(sink).Close())

		stop(s, files)
		changes := files.changes
		_, last := s.Log.Bounds()
		if survives(func() { _ = s.Log.StoreLog(entryAt(last + 1)) }) || survives(func() { _ = s.Stable.SetUint64([]byte(keyTerm), 9) }) {
			t.Errorf("after %q, a write returns", cause)
		}
		if err := sink.Close(); !errors.Is(err, cause) || files.changes != changes {
			t.Errorf("after %q, there are %d changes, and a snapshot ends with %v", cause, files.changes-changes, err)
		}
		if slices.ContainsFunc(causes, func(err error) bool { return !errors.Is(err, cause) }) {
			t.Errorf("after %q, fatal was told %v", cause, causes)
		}
		if err := s.Close(); !errors.Is(err, cause) {
			t.Errorf("after %q, Close returns %v", cause, err)
		}
		if s = checkLog(t, open(t, dir), "1/1"); s.Stable.current().Term != 0 {
			t.Errorf("after %q, the term was stored", cause)
		}
	}
}

func TestADirectoryIsLockedUntilTheCrash(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	if _, err := Open(dir, host.Host{}, exit); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("got %v", err)
	}
	s.Crash()
	open(t, dir)
}

func TestTheJournalUsesDirectIOWhereThereIsAny(t *testing.T) {
	s := openWithJournal(t)
	f, err := host.OS{}.OpenDirect(filepath.Join(s.dir, journalFile))
	if err != nil {
		t.Skip(err)
	}
	defer f.Close()
	if extend(t, s, 1); !s.Log.journal.synced {
		t.Error("it goes through the page cache")
	}
}
