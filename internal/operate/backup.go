package operate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/backupstore"
	"github.com/zraft/zraft/snapshot"
)

// A Location is where a backup is, or is to go.
type Location struct {
	Path       string // a file, a directory or a URL in S3
	Addressing backupstore.Addressing
}

// Backup saves the data as each shard has it at one moment. Given a directory or a prefix in S3, it
// names the file by the time, and keeps only so many such files, unless keep is zero.
func (c *Client) Backup(ctx context.Context, to Location, keep int) error {
	store, name, err := backupstore.Find(to.Path, to.Addressing)
	if err != nil {
		return err
	} else if name != "" && keep > 0 {
		return fmt.Errorf("--keep needs a directory that exists, and %s is not one", to.Path)
	}
	name = cmp.Or(name, backupstore.NewName())
	source, bar := &backupReader{ctx: ctx, client: c}, progress("Backing up", -1, true)
	err = store.Put(ctx, name, func(w io.Writer) error { return snapshot.Verify(io.TeeReader(source, io.MultiWriter(w, bar))) })
	if _ = bar.Finish(); err != nil {
		return err
	}
	if to.Path != backupstore.Stdio {
		say("Saved %s to %s.", humanize.IBytes(source.total), store.Path(name))
	}
	if keep == 0 {
		return nil
	}
	shards, err := c.shards(ctx)
	if err != nil {
		return fmt.Errorf("the backup is saved, but older ones remain: %w", err)
	}
	var empty []fsm.Slots
	for _, s := range shards {
		if s.Keys == 0 && len(shards) > 1 {
			empty = append(empty, s.Slots)
		}
	}
	later, err := backupstore.Prune(ctx, store, name, keep, empty)
	for _, name := range later {
		note("%s is dated after this backup, so --keep leaves it alone. Check the clocks, and delete it if it is not wanted.", store.Path(name))
	}
	if err != nil {
		return fmt.Errorf("the backup is saved, but older ones remain: %w", err)
	}
	return nil
}

type backupReader struct {
	ctx    context.Context
	client *Client
	piece  string
	total  uint64
}

func (r *backupReader) Read(p []byte) (n int, err error) {
	if r.piece == "" {
		if r.piece, err = r.client.zraft(r.ctx, "BACKUP"); errors.Is(err, redis.Nil) {
			return 0, io.EOF
		} else if err != nil {
			return 0, errors.New("the backup was not completed: " + err.Error()) // which, wrapped, could pass for its end
		}
	}
	n = copy(p, r.piece)
	r.piece, r.total = r.piece[n:], r.total+uint64(n)
	return n, nil
}
