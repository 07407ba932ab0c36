package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/internal/host"
)

// ErrKilled is what a process gets from its disk once it is dead.
var ErrKilled = errors.New("the process has been killed")

// A Mount is the host.FS of one process.
type Mount struct {
	host.OS // for what only reads
	disk    *Disk
	killed  <-chan struct{}
	// BeforeChange, if set, is called before each step of a write or a sync. It may block.
	BeforeChange func()
}

// Mount returns a file system that changes nothing once killed is closed.
func (d *Disk) Mount(killed <-chan struct{}) *Mount { return &Mount{disk: d, killed: killed} }

// change calls f under the disk's mutex, unless the process is dead or the disk is failing.
func (m *Mount) change(f func(*Disk) error) error {
	if m.BeforeChange != nil {
		m.BeforeChange()
	}
	m.disk.mu.Lock()
	defer m.disk.mu.Unlock()
	select {
	case <-m.killed:
		return ErrKilled
	default:
	}
	if time.Now().Before(m.disk.failsUntil) {
		return ErrFailed
	}
	return f(m.disk)
}

// sync takes the time of one, and then calls done with the number of the last change before it.
func (m *Mount) sync(done func(d *Disk, last int)) error {
	var last int
	if err := m.change(func(d *Disk) error { last = d.changes; return nil }); err != nil {
		return err
	}
	select {
	case <-time.After(m.disk.syncTime()):
	case <-m.killed:
	}
	return m.change(func(d *Disk) error { done(d, last); return nil })
}

// Transaction comes before a write that the disk does not see, such as one of bolt's. That write is
// taken to be atomic and synced, and on a full disk it sometimes finds no space.
func (m *Mount) Transaction() error {
	full := false
	err := m.sync(func(d *Disk, _ int) { full = time.Now().Before(d.fullUntil) && d.rand.IntN(8) == 0 })
	if full {
		return ErrFull
	}
	return err
}

// OpenFile implements host.FS.
func (m *Mount) OpenFile(path string, flag int, perm fs.FileMode) (host.File, error) {
	if flag&(os.O_CREATE|os.O_TRUNC) == 0 {
		return m.open(path, flag, perm)
	}
	var f host.File
	err := m.change(func(d *Disk) (err error) {
		if _, err = os.Stat(path); err != nil || flag&os.O_TRUNC != 0 { // a truncated file counts as a new one
			if err = d.noteName(path, func() error { return os.RemoveAll(path) }); err == nil && flag&os.O_EXCL == 0 {
				err = os.RemoveAll(path)
			}
		}
		if err == nil {
			f, err = m.open(path, flag|os.O_CREATE, perm)
		}
		return err
	})
	return f, err
}

func (m *Mount) open(path string, flag int, perm fs.FileMode) (host.File, error) {
	f, err := os.OpenFile(path, flag, perm)
	if err != nil {
		return nil, err
	}
	return &file{File: f, real: f, mount: m}, nil
}

// OpenDirect implements host.FS.
func (m *Mount) OpenDirect(path string) (host.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return &file{File: f, real: f, mount: m, direct: true}, nil
}

// CreateTemp implements host.FS.
func (m *Mount) CreateTemp(dir, pattern string) (host.File, error) {
	var f host.File
	err := m.change(func(d *Disk) error {
		created, err := os.CreateTemp(dir, pattern)
		if err == nil {
			d.changes++
			d.names = append(d.names, nameChange{d.changes, filepath.Clean(dir), func() error { return os.RemoveAll(created.Name()) }})
			f = &file{File: created, real: created, mount: m}
		}
		return err
	})
	return f, err
}

// MkdirAll implements host.FS. A directory lasts at once.
func (m *Mount) MkdirAll(dir string, perm fs.FileMode) error {
	return m.change(func(*Disk) error { return os.MkdirAll(dir, perm) })
}

// Rename implements host.FS, within one directory.
func (m *Mount) Rename(from, to string) error {
	return m.change(func(d *Disk) error {
		if _, err := os.Stat(from); err != nil {
			return err
		} else if filepath.Dir(from) != filepath.Dir(to) {
			return fmt.Errorf("a move from %s to %s is not simulated", from, to)
		}
		return errors.Join(d.noteName(to, func() error { return os.Rename(to, from) }), os.Rename(from, to))
	})
}

// Remove implements host.FS.
func (m *Mount) Remove(path string) error {
	if _, err := os.Stat(path); err != nil {
		return err
	}
	return m.change(func(d *Disk) error {
		return errors.Join(d.noteName(path, func() error { return nil }), os.Remove(path))
	})
}

// SyncDir implements host.FS.
func (m *Mount) SyncDir(dir string) error {
	return m.sync(func(d *Disk, last int) {
		d.names = slices.DeleteFunc(d.names, func(c nameChange) bool {
			synced := c.dir == filepath.Clean(dir) && c.number <= last
			if synced {
				_ = os.Remove(filepath.Join(d.attic, fmt.Sprint(c.number))) // if the change saved anything
			}
			return synced
		})
	})
}

// Lock implements host.FS.
func (m *Mount) Lock(string) (io.Closer, error) {
	d := m.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.locked {
		return nil, host.ErrLocked
	}
	d.locked = true
	return &lock{disk: d}, nil
}

type lock struct {
	disk *Disk
	once sync.Once
}

func (l *lock) Close() error {
	l.once.Do(func() {
		l.disk.mu.Lock()
		defer l.disk.mu.Unlock()
		l.disk.locked = false
	})
	return nil
}

type file struct {
	host.File // without the other ways to write that an os.File has
	real      *os.File
	mount     *Mount
	direct    bool
}

func (f *file) Write(p []byte) (int, error) {
	offset, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	n, err := f.WriteAt(p, offset)
	_, seekErr := f.Seek(int64(n), io.SeekCurrent)
	return n, errors.Join(err, seekErr)
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.mount.change(func(d *Disk) error {
		if err := d.noteWrite(f.real, offset, len(p)); err != nil {
			return err
		}
		n, err = f.real.WriteAt(p, offset)
		return err
	})
	if err == nil && f.direct {
		err = f.Sync()
	}
	return n, err
}

func (f *file) Sync() error {
	info, err := f.real.Stat()
	if err != nil {
		return err
	}
	return f.mount.sync(func(d *Disk, last int) { d.noteSynced(info, last) })
}
