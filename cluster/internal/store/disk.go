package store

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/host"
)

// ErrCrashed is why a store does nothing more after Crash.
var ErrCrashed = errors.New("the node has crashed")

const tempSuffix = ".tmp"

// A disk is the store's only way to its host.FS. After a fatal error or a crash it is
// stopped for good, and refuses every change. In the product the process ends then. In a
// simulator the node's other goroutines live on, and must neither acknowledge a write nor
// touch a directory that has been opened again.
type disk struct {
	fs      host.FS
	faults  fault.Points
	fatal   func(error)
	stopped chan struct{} // closed once cause is set

	mu    sync.Mutex
	cause error
	files []*file        // those that are open, oldest first
	calls sync.WaitGroup // to fs, in progress
}

func newDisk(h host.Host, fatal func(error)) *disk {
	return &disk{fs: h.WithDefaults().FS, faults: h.Faults, fatal: fatal, stopped: make(chan struct{})}
}

// err returns why the disk has stopped, or nil.
func (d *disk) err() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.cause
}

// stop returns the first cause that it was given.
func (d *disk) stop(cause error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cause == nil {
		d.cause = cause
		close(d.stopped)
	}
	return d.cause
}

// fail stops the disk and the node.
func (d *disk) fail(cause error) error {
	cause = d.stop(cause)
	d.fatal(cause)
	return cause
}

// crash stops the disk, waits for the calls in progress, and closes every file.
func (d *disk) crash() {
	_ = d.stop(ErrCrashed)
	d.calls.Wait()
	d.mu.Lock()
	files := slices.Clone(d.files)
	d.mu.Unlock()
	for _, f := range files {
		_ = f.Close()
	}
}

// do makes a call to the file system, unless the disk has stopped.
func (d *disk) do(call func() error) error {
	d.mu.Lock()
	cause := d.cause
	if cause == nil {
		d.calls.Add(1)
		defer d.calls.Done()
	}
	d.mu.Unlock()
	if cause != nil {
		return cause
	}
	return call()
}

func (d *disk) mkdir(dir string) error {
	return d.do(func() error { return d.fs.MkdirAll(dir, 0o700) })
}

// remove deletes a file, if there is one.
func (d *disk) remove(path string) error {
	if err := d.do(func() error { return d.fs.Remove(path) }); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d *disk) syncDir(dir string) error { return d.do(func() error { return d.fs.SyncDir(dir) }) }

// publish durably gives a synced file its final name.
func (d *disk) publish(temp, path string) error {
	if err := d.do(func() error { return d.fs.Rename(temp, path) }); err != nil {
		return err
	}
	return d.syncDir(filepath.Dir(path))
}

// writeFile durably replaces a small file.
func (d *disk) writeFile(path string, data []byte) error {
	f, err := d.open(path+tempSuffix, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, d.remove(f.Name()))
	}
	return d.publish(f.Name(), path)
}

func (d *disk) readFile(path string) ([]byte, error) {
	f, err := d.open(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(f)
}

// lacks reports whether there is certainly no such file.
func (d *disk) lacks(path string) bool {
	_, err := d.fs.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func (d *disk) open(path string, flag int) (*file, error) {
	return d.track(func() (host.File, error) { return d.fs.OpenFile(path, flag, 0o600) })
}

func (d *disk) openDirect(path string) (*file, error) {
	return d.track(func() (host.File, error) { return d.fs.OpenDirect(path) })
}

func (d *disk) createTemp(dir string) (*file, error) {
	return d.track(func() (host.File, error) { return d.fs.CreateTemp(dir, "*"+tempSuffix) })
}

// track opens a file, and keeps it for crash to close.
func (d *disk) track(open func() (host.File, error)) (f *file, err error) {
	err = d.do(func() error {
		opened, err := open()
		if err != nil {
			return err
		}
		f = &file{opened, d}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.files = append(d.files, f)
		return nil
	})
	return f, err
}

// A file takes no more changes once its disk has stopped.
type file struct {
	host.File
	disk *disk
}

func (f *file) Write(p []byte) (n int, err error) {
	err = f.disk.do(func() error {
		n, err = f.File.Write(p)
		return err
	})
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.disk.do(func() error {
		n, err = f.File.WriteAt(p, offset)
		return err
	})
	return n, err
}

func (f *file) Sync() error { return f.disk.do(f.File.Sync) }

func (f *file) Close() error {
	d := f.disk
	d.mu.Lock()
	i := slices.Index(d.files, f)
	if i >= 0 {
		d.files = slices.Delete(d.files, i, i+1)
	}
	d.mu.Unlock()
	if i < 0 {
		return fs.ErrClosed
	}
	return f.File.Close()
}
