// Package backupstore keeps dated backups, in a directory or under a prefix in S3.
package backupstore

import (
	"context"
	"io"
	"os"
	"strings"
	"time"
)

// A Store is a place for backups: a directory, or a prefix in a bucket.
type Store interface {
	// Put has write fill a file, which takes the name only once it is whole. It first clears
	// away what earlier calls left when they were killed.
	Put(ctx context.Context, name string, write func(io.Writer) error) error
	Open(ctx context.Context, name string) (io.ReadCloser, error)
	Files(ctx context.Context) ([]File, error)
	Remove(ctx context.Context, name string) error
	// Path returns what users call a file.
	Path(name string) string
}

// A File is a file in a Store.
type File struct {
	Name    string
	Written time.Time // by the store's clock
}

// Find returns the store that a path or a URL names, and the file in it, if it names one.
func Find(path string, addressing Addressing) (s Store, file string, err error) {
	if strings.HasPrefix(path, "s3://") {
		transport, err := newTransport()
		if err != nil {
			return nil, "", err
		}
		return findBucket(path, addressing, transport)
	} else if info, err := os.Stat(path); err == nil && info.IsDir() && path != Stdio {
		return Directory(path), "", nil
	}
	return Directory(""), path, nil
}
