package backupstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// Stdio is the file name that stands for standard input or output.
const Stdio = "-"

// WriteFile has write fill a private file, which takes the name only once it is
// whole and synced. So a failure leaves an earlier file of that name as it was.
func WriteFile(path string, write func(io.Writer) error) error {
	if path == Stdio {
		return write(os.Stdout)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() { // such as /dev/stdout
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(f), f.Close())
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	defer dir.Close()
	removeAbandoned(dir.Name())
	f, err := createPartial(dir.Name())
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	defer f.Close() // only once it has its name, as that ends the lock
	defer os.Remove(f.Name())
	if err := errors.Join(write(f), f.Sync()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return dir.Sync()
}

// ReadFile returns all of a file, or of standard input.
func ReadFile(path string) ([]byte, error) {
	if path == Stdio {
		return io.ReadAll(os.Stdin)
	}
	return os.ReadFile(path)
}

// A Directory is a Store.
type Directory string

// Path implements Store.
func (d Directory) Path(name string) string {
	if d == "" {
		return name // as it was given
	}
	return filepath.Join(string(d), name)
}

// Put implements Store.
func (d Directory) Put(_ context.Context, name string, write func(io.Writer) error) error {
	return WriteFile(d.Path(name), write)
}

// Open implements Store.
func (d Directory) Open(_ context.Context, name string) (io.ReadCloser, error) {
	return os.Open(d.Path(name))
}

// Files implements Store.
func (d Directory) Files(context.Context) (files []File, err error) {
	entries, err := os.ReadDir(string(d))
	for _, e := range entries {
		if info, err := os.Stat(d.Path(e.Name())); err == nil && info.Mode().IsRegular() {
			files = append(files, File{e.Name(), info.ModTime()})
		}
	}
	return files, err
}

// Remove implements Store.
func (d Directory) Remove(_ context.Context, name string) error { return os.Remove(d.Path(name)) }
