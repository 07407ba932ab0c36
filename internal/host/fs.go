package host

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"
)

// An FS is the file system under a data directory. Methods without a comment are like
// the functions of package os. A power cut may undo any write to a file until its Sync,
// and any change to a directory until its SyncDir.
//
// One file is not read or written through the FS: bolt maps its database into memory, so it
// opens that by its path. The FS is still asked to stat, rename and remove it. So an FS for
// tests wraps OS, on a tmpfs if speed matters, and treats each transaction of bolt as atomic
// and synced. The fault point "log.write" comes before each, to delay it or make it fail.
type FS interface {
	OpenFile(path string, flag int, perm fs.FileMode) (File, error)
	// OpenDirect opens a file so that each write goes past the page cache, and is on disk
	// when it returns. Buffers, offsets and sizes must be aligned to 4 KiB. It may fail where
	// OpenFile would not.
	OpenDirect(path string) (File, error)
	CreateTemp(dir, pattern string) (File, error)

	Stat(path string) (fs.FileInfo, error)
	ReadDir(dir string) ([]fs.DirEntry, error)
	MkdirAll(dir string, perm fs.FileMode) error
	Rename(from, to string) error
	Remove(path string) error
	// SyncDir returns once the names in a directory are on disk.
	SyncDir(dir string) error

	// Lock reserves a directory until its result is closed, or fails with ErrLocked.
	Lock(dir string) (io.Closer, error)
}

// A File is the part of os.File that a data directory needs. Close syncs nothing.
type File interface {
	io.ReadWriteSeeker
	io.ReaderAt
	io.WriterAt
	io.Closer
	Name() string
	Sync() error
}

// ErrLocked means that someone else has locked the directory.
var ErrLocked = errors.New("the directory is locked")

// OS is the real file system.
type OS struct{}

// OpenFile implements FS.
func (OS) OpenFile(path string, flag int, perm fs.FileMode) (File, error) {
	return asFile(os.OpenFile(path, flag, perm))
}

// CreateTemp implements FS.
func (OS) CreateTemp(dir, pattern string) (File, error) { return asFile(os.CreateTemp(dir, pattern)) }

// asFile keeps a nil pointer from becoming a File that is not nil.
func asFile(f *os.File, err error) (File, error) {
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Stat implements FS.
func (OS) Stat(path string) (fs.FileInfo, error) { return os.Stat(path) }

// ReadDir implements FS.
func (OS) ReadDir(dir string) ([]fs.DirEntry, error) { return os.ReadDir(dir) }

// MkdirAll implements FS.
func (OS) MkdirAll(dir string, perm fs.FileMode) error { return os.MkdirAll(dir, perm) }

// Rename implements FS.
func (OS) Rename(from, to string) error { return os.Rename(from, to) }

// Remove implements FS.
func (OS) Remove(path string) error { return os.Remove(path) }

// SyncDir implements FS.
func (OS) SyncDir(dir string) error {
	f, err := os.Open(dir)
	if errors.Is(err, fs.ErrPermission) {
		return nil // a parent that we may not read, and so did not just change
	}
	if err != nil {
		return err
	}
	err = f.Sync()
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EROFS) {
		err = nil // the read-only root above a mounted volume
	}
	return errors.Join(err, f.Close())
}

// Lock implements FS. The lock also ends with the process.
func (OS) Lock(dir string) (io.Closer, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
		return f, nil
	}
	_ = f.Close()
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, ErrLocked
	}
	return nil, err
}
