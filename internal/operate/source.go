package operate

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/backupstore"
	"github.com/zraft/zraft/snapshot"
)

// A source is a backup that is read several times: to check it, and then for each shard.
type source struct {
	path string
	open func() (io.ReadCloser, error)

	first *fingerprint // of the first reading, or nil
}

type fingerprint struct {
	size int64
	sum  uint32
}

func (f *fingerprint) Write(p []byte) (int, error) {
	f.size, f.sum = f.size+int64(len(p)), crc32.Update(f.sum, crc32.IEEETable, p)
	return len(p), nil
}

// findSource holds a backup in memory only if it comes from a pipe.
func findSource(ctx context.Context, from Location, slots fsm.Slots) (*source, error) {
	if info, err := os.Stat(from.Path); from.Path == backupstore.Stdio || err == nil && !info.IsDir() && !info.Mode().IsRegular() {
		data, err := backupstore.ReadFile(from.Path)
		return &source{path: from.Path, open: func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(data)), nil }}, err
	}
	store, name, err := backupstore.Find(from.Path, from.Addressing)
	if err == nil && name == "" {
		var passedOver []string
		name, passedOver, err = backupstore.Newest(ctx, store, slots)
		for _, other := range passedOver {
			note("Passing over %s, which is dated in the future and was written before %s.", store.Path(other), name)
		}
	}
	if err != nil {
		return nil, err
	}
	return &source{path: store.Path(name), open: func() (io.ReadCloser, error) { return store.Open(ctx, name) }}, nil
}

// read has use read all of the backup, and fails if that is not what it was the first time.
func (s *source) read(use func(io.Reader) error) error {
	file, err := s.open()
	if err != nil {
		return err
	}
	defer file.Close()
	seen := new(fingerprint)
	switch err := use(io.TeeReader(file, seen)); {
	case errors.Is(err, snapshot.ErrCorrupt) || errors.Is(err, snapshot.ErrVersion):
		return fmt.Errorf("%s is not a usable backup: %w", s.path, err)
	case err != nil:
		return err
	case s.first != nil && *seen != *s.first:
		return fmt.Errorf("%s has changed since it was checked", s.path)
	}
	s.first = seen
	return nil
}

// piped returns what write writes, as it is read. Closing it waits for write to end.
func piped(write func(io.Writer) error) io.ReadCloser {
	r, w := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.CloseWithError(write(w))
	}()
	return pipeEnd{r, done}
}

type pipeEnd struct {
	*io.PipeReader
	done <-chan struct{}
}

func (p pipeEnd) Close() error {
	err := p.PipeReader.Close()
	<-p.done
	return err
}
