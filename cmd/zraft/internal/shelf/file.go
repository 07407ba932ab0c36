package shelf

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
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
	f, err := os.CreateTemp(dir.Name(), ".zraft-partial-*")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(f.Name())
	if err := errors.Join(write(f), f.Sync(), f.Close()); err != nil {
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

// A Directory is a Shelf.
type Directory string

// Path implements Shelf.
func (d Directory) Path(name string) string {
	if d == "" {
		return name // as it was given
	}
	return filepath.Join(string(d), name)
}

// Put implements Shelf.
func (d Directory) Put(_ context.Context, name string, write func(io.Writer) error) error {
	return WriteFile(d.Path(name), write)
}

// Open implements Shelf.
func (d Directory) Open(_ context.Context, name string) (io.ReadCloser, error) {
	return os.Open(d.Path(name))
}

// Names implements Shelf.
func (d Directory) Names(context.Context) (names []string, err error) {
	files, err := os.ReadDir(string(d))
	for _, f := range files {
		names = append(names, f.Name())
	}
	return names, err
}

// Remove implements Shelf.
func (d Directory) Remove(_ context.Context, name string) error { return os.Remove(d.Path(name)) }

// Find returns the shelf that a path or a URL names, and the file on it, if it names one.
func Find(path string) (s Shelf, file string, err error) {
	if strings.HasPrefix(path, "s3://") {
		return S3(path)
	} else if info, err := os.Stat(path); err == nil && info.IsDir() && path != Stdio {
		return Directory(path), "", nil
	}
	return Directory(""), path, nil
}
