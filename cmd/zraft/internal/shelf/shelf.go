// Package shelf keeps dated backups, in a directory or under a prefix in S3.
package shelf

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"time"
)

// A Shelf is a place for files.
type Shelf interface {
	// Put has write fill a file, which takes the name only once it is whole.
	Put(ctx context.Context, name string, write func(io.Writer) error) error
	Open(ctx context.Context, name string) (io.ReadCloser, error)
	Names(ctx context.Context) ([]string, error)
	Remove(ctx context.Context, name string) error
	// Path returns what users call a file.
	Path(name string) string
}

var datedName = regexp.MustCompile(`^zraft-\d{8}T\d{6}\.\d{3}Z\.backup$`)

// NewName returns a name for a backup that is made now. Later ones sort after it.
func NewName() string { return time.Now().UTC().Format("zraft-20060102T150405.000Z.backup") }

func dated(ctx context.Context, s Shelf) ([]string, error) {
	names, err := s.Names(ctx)
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool { return !datedName.MatchString(name) }), err
}

// Newest returns the name of the latest backup.
func Newest(ctx context.Context, s Shelf) (string, error) {
	names, err := dated(ctx, s)
	if err != nil {
		return "", err
	} else if len(names) == 0 {
		return "", fmt.Errorf("there is no backup named by its time in %s", s.Path(""))
	}
	return names[len(names)-1], nil
}

// Prune removes all but so many backups, and no other file.
func Prune(ctx context.Context, s Shelf, keep int) error {
	names, err := dated(ctx, s)
	if err != nil {
		return err
	}
	for _, old := range names[:max(len(names)-keep, 0)] {
		err = errors.Join(err, s.Remove(ctx, old))
	}
	return err
}
